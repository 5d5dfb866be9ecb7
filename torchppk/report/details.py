"""The summary's rows on how a fit was made, and on its other minima. They stay few however large the problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from .results import Result
from .tables import Rows

__all__ = ["MOST_NAMED", "details"]

MOST_NAMED = 6
"""Responses or parameters that one row names."""

_FAINT = 1e-6  # nλ, the noise's variance as a share of the discrepancy's, below which it cannot be told apart
_NOISE_FORM = "noise form of "


def details(result: Result) -> Rows:
    rows = []
    if result["domain"]:
        rows.append(["domain", ", ".join(f"{name} in {axis}" for name, axis in result["domain"].items())])
    rows += [["noise sd", _noise(result)], *_validation(result)]
    rows += [["simulator", _simulator(result)], ["loss", _loss(result)]]
    rows += _remarks(result["remarks"])
    if result["runs"]:
        rows.append(["runs", ", ".join(f"{count} {kind}" for kind, count in result["runs"].items())])
    return [*rows, *_minima(result)]


def _by_response(values: dict[str, float]) -> str:
    """Of many, the least and the greatest."""
    texts = {name: f"{value:.3g}" for name, value in values.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    if len(values) <= MOST_NAMED:
        return ", ".join(f"{text} ({name})" for name, text in texts.items())
    least, *_, greatest = sorted(values, key=values.__getitem__)
    return f"{texts[least]} ({least}) to {texts[greatest]} ({greatest})"


def _noise(result: Result) -> str:
    sizes = _by_response(result["noise"])
    if result["domain"] and min(result["lam"].values()) * result["measurements"] < _FAINT:
        return f"{sizes} (too small to tell from the discrepancy)"
    return sizes


def _validation(result: Result) -> Rows:
    """How well the simulator and the corrected prediction do."""
    validation = result["validation"]
    if validation is None:
        return []
    columns = {
        title: {name: row[title] for name, row in validation.items()} for title in next(iter(validation.values()))
    }
    misfit = _by_response(columns["rmse_simulator"])
    if "chi2" in columns:
        misfit += f"; chi-squared {sum(columns['chi2'].values()):.4g} on {result['measurements']} measurements"
    rows = [["simulator RMSE", misfit]]
    if result["left_out"]:
        covers = sum(columns["covers"].values()) / len(validation)
        error = f"{_by_response(columns['rmse_left_out'])} on left-out {result['left_out']}"
        rows.append(["prediction RMSE", f"{error}, with {covers:.0%} of the measurements in their 95% band"])
    return rows


def _simulator(result: Result) -> str:
    source = f"an emulator of {result['emulator_runs']} runs" if result["emulator_runs"] else "called directly"
    return f"{source}; derivatives by {result['derivatives']}"


def _loss(result: Result) -> str:
    """With no controls there is nothing to smooth or to integrate over, so the loss has no settings worth a word."""
    if not result["domain"]:
        return f"{result['loss']:.4g}"
    settings = [f"lambda {_by_response(result['lam'])}"]
    if result["eta"] is not None:
        settings += [f"eta {result['eta']:.3g}", f"{result['penalty']} penalty"]
    settings.append(f"{result['nodes']} nodes")
    return f"{result['loss']:.4g} ({', '.join(settings)})"


def _remarks(remarks: dict[str, str]) -> Rows:
    """The responses' forms of noise are gathered if they are alike, or without their figures if they are many."""
    forms = {label: text for label, text in remarks.items() if label.startswith(_NOISE_FORM)}
    rows = [[label, text] for label, text in remarks.items() if label not in forms]
    if len(set(forms.values())) == 1:
        return [*rows, ["noise form", next(iter(forms.values()))]]
    if len(forms) <= MOST_NAMED:
        return [list(row) for row in remarks.items()]
    by_form = defaultdict(list)
    for label, text in forms.items():
        by_form[text.split(";")[0]].append(label.removeprefix(_NOISE_FORM))
    for form, names in sorted(by_form.items(), key=lambda item: -len(item[1])):
        owners = ", ".join(names) if len(names) <= MOST_NAMED else f"{len(names)} responses"
        rows.append(["noise form", f"{form} ({owners})"])
    return rows


def _minima(result: Result) -> Iterator[list[str]]:
    """Each place once, whether it is a minimum of the loss, a basin of the draws or both."""
    basins = list(result["basins"]) if len(result["basins"]) > 1 else []

    def take_share(theta: dict[str, float]) -> str | None:
        for basin in basins:
            if basin["theta"] == theta:
                basins.remove(basin)
                return _share(basin)
        return None

    own_share = take_share(result["theta"])
    if own_share:
        yield ["estimate's basin", own_share]
    for rival in result["rivals"]:
        facts = filter(None, [f"loss {rival['loss']:.4g}", take_share(rival["theta"])])
        yield ["rival minimum", f"{_where(rival['theta'], result)} ({', '.join(facts)})"]
    for basin in basins:
        yield ["basin", f"{_where(basin['theta'], result)} ({_share(basin)})"]


def _share(basin: Result) -> str:
    return f"{basin['share']:.0%} of the draws"


def _where(theta: dict[str, float], result: Result) -> str:
    """To the figures that warnings give. Of many parameters, those that differ most from the estimate."""
    free = [name for name, entry in result["bounds"].items() if isinstance(entry, list)]

    def change(name: str) -> float:
        estimate = result["theta"][name]
        return abs(theta[name] - estimate) / (abs(theta[name]) + abs(estimate) or 1.0)

    named = sorted(free, key=change, reverse=True)[:MOST_NAMED]
    parts = [f"{name} = {theta[name]:.5g}" for name in free if name in named]
    if len(named) < len(free):
        parts.append("...")
    return ", ".join(parts)
