"""A fit or a comparison in brief, as plain data, as text and as HTML.

``as_dict`` turns the findings into plain data, from which every summary is made. The rows of a summary stay few,
however many responses and parameters there are.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from html import escape
from typing import Any

from torch import Tensor

from .. import __version__
from ..findings import Findings
from ..losses.methods import METHODS

__all__ = [
    "MOST_NAMED",
    "Result",
    "answer_html",
    "as_dict",
    "as_html",
    "as_text",
    "comparison_html",
    "comparison_text",
    "details",
    "headline",
    "html_table",
    "html_warnings",
    "shared_basins",
    "shared_warnings",
    "specimen_rows",
]


Rows = list[list[str]]
Result = dict[str, Any]

MOST_NAMED = 6
"""The most responses or parameters that one row names."""

_LEAST_SHARE = 0.01  # a basin with a smaller share of the draws has no part in a 95% interval
_FAINT = 1e-6  # nλ, the noise's variance as a share of the discrepancy's, below which it cannot be told apart
_NOISE_FORM = "noise form of "
_OWN_BASIN = "estimate's basin"
_MOST_RIVALS = 2  # rows


def _printable(text: str) -> str:
    """Spell out line breaks and a terminal's control codes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _text_table(rows: Rows) -> str:
    rows = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, header: bool = True) -> str:
    """Make a table of escaped text. If it is too wide for the window, it scrolls by itself."""
    lines = []
    for i, row in enumerate(rows):
        tag = "th" if header and i == 0 else "td"
        cells = "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{cells}</tr>")
    return "\n".join(['<div style="overflow-x:auto"><table>', *lines, "</table></div>"])


def html_warnings(sentences: list[str]) -> str:
    items = "".join(f"<li><strong>Warning.</strong> {escape(sentence)}</li>" for sentence in sentences)
    return f'<ul class="warnings">{items}</ul>' if items else '<p class="clear">No warnings.</p>'


def as_dict(findings: Findings, interval: Tensor | None) -> Result:
    def named(values: Tensor) -> dict[str, Any]:
        return dict(zip(findings.bounds, values.tolist(), strict=True))

    rivals = zip(findings.rivals, findings.rival_losses, strict=True)
    return {
        "theta": named(findings.theta),
        "interval": None if interval is None else named(interval),
        "level": 0.95,
        "warnings": list(findings.warnings),
        "outliers": list(findings.outliers),
        "validation": _validation(findings),
        "left_out": findings.left_out,
        "method": findings.method,
        "loss": findings.loss,
        "rivals": [{"theta": named(theta), "loss": loss} for theta, loss in rivals],
        "basins": [{"theta": named(theta), "share": share} for theta, share in shared_basins(findings)],
        "bounds": {name: _without_infinity(entry) for name, entry in findings.bounds.items()},
        "priors": dict(findings.priors),
        "domain": findings.domain,
        "measurements": findings.measurements,
        "settings": findings.settings,
        "noise": dict(zip(findings.responses, findings.noise, strict=True)),
        "lam": dict(zip(findings.responses, findings.lam, strict=True)),
        "eta": findings.eta,
        "penalty": findings.penalty,
        "nodes": findings.nodes,
        "derivatives": findings.derivatives,
        "emulator_runs": findings.emulator_runs,
        "runs": findings.runs,
        "remarks": dict(findings.remarks),
        "seed": findings.seed,
        "version": __version__,
    }


def _validation(findings: Findings) -> dict[str, dict[str, float | None]] | None:
    """Return each response's row of ``Fit.validation``."""
    if findings.validation is None:
        return None
    columns = findings.validation.items()
    return {name: {title: column[j] for title, column in columns} for j, name in enumerate(findings.responses)}


def shared_basins(findings: Findings) -> list[tuple[Tensor, float]]:
    """List the basins that hold some of the draws, the fullest first."""
    if findings.basins is None or findings.shares is None:
        return []
    pairs = zip(findings.basins, findings.shares.tolist(), strict=True)
    return sorted((pair for pair in pairs if pair[1] >= _LEAST_SHARE), key=lambda pair: -pair[1])


def _without_infinity(entry: Any) -> Any:
    """Replace an open end by None, since JSON has no infinity. ``bounds`` accepts that form too."""
    if not isinstance(entry, list):
        return entry
    return [None if end in (-math.inf, math.inf) else end for end in entry]


# The rows on how a fit was made, and on its other minima.


def details(result: Result) -> Rows:
    rows = []
    if result["domain"]:
        rows.append(["domain", ", ".join(f"{name} in {axis}" for name, axis in result["domain"].items())])
    rows += [["noise sd", _noise(result)], *_validation_rows(result)]
    source = f"an emulator of {result['emulator_runs']} runs" if result["emulator_runs"] else "called directly"
    rows += [["simulator", f"{source}; derivatives by {result['derivatives']}"], ["loss", _loss(result)]]
    rows += _remarks(result["remarks"])
    if result["runs"]:
        rows.append(["runs", ", ".join(f"{count} {kind}" for kind, count in result["runs"].items())])
    return [*rows, *_few_minima(result)]


def _by_response(values: dict[str, float]) -> str:
    """List a value for each response, or only the least and the greatest if there are many."""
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


def _validation_rows(result: Result) -> Rows:
    """Say how well the simulator and the corrected prediction do."""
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


def _few_minima(result: Result) -> Rows:
    """If there are more other minima than a line or two, keep the best and count the rest."""
    rows = list(_minima(result))
    own, others = ([row for row in rows if (row[0] == _OWN_BASIN) == is_own] for is_own in (True, False))
    if len(others) > _MOST_RIVALS:
        others[1:] = [["other minima", f"{len(others) - 1} more, under rivals and basins in to_dict() and the JSON"]]
    return own + others


def _minima(result: Result) -> Iterator[list[str]]:
    """Yield one row for each other point, whether it is a minimum of the loss, a basin of the draws or both."""
    basins = list(result["basins"]) if len(result["basins"]) > 1 else []

    def take_share(theta: dict[str, float]) -> str | None:
        for basin in basins:
            if basin["theta"] == theta:
                basins.remove(basin)
                return _share(basin)
        return None

    own_share = take_share(result["theta"])
    if own_share:
        yield [_OWN_BASIN, own_share]
    for rival in result["rivals"]:
        facts = filter(None, [f"loss {rival['loss']:.4g}", take_share(rival["theta"])])
        yield ["rival minimum", f"{_where(rival['theta'], result)} ({', '.join(facts)})"]
    for basin in basins:
        yield ["basin", f"{_where(basin['theta'], result)} ({_share(basin)})"]


def _share(basin: Result) -> str:
    return f"{basin['share']:.0%} of the draws"


def _where(theta: dict[str, float], result: Result) -> str:
    """Format θ as the warnings do. Of many parameters, show those that differ most from the estimate."""
    free = [name for name, entry in result["bounds"].items() if isinstance(entry, list)]

    def change(name: str) -> float:
        estimate = result["theta"][name]
        return abs(theta[name] - estimate) / (abs(theta[name]) + abs(estimate) or 1.0)

    named = sorted(free, key=change, reverse=True)[:MOST_NAMED]
    parts = [f"{name} = {theta[name]:.5g}" for name in free if name in named]
    if len(named) < len(free):
        parts.append("...")
    return ", ".join(parts)


# The estimates, and whole summaries.

_FEWEST_FIGURES, _MOST_FIGURES = 4, 12
_FIGURES_ALONE = 6  # significant figures of a number that has no interval
_NARROW = 1e-3  # six figures would hardly tell apart bounds whose relative difference is smaller
_SIDE_BY_SIDE = 3  # parameters that fit across a comparison; with more, each gets a row
_LONG_TABLE = 12  # parameters
_MISFIT = "The misfit is the RMS distance from the calibrated simulator to one estimate of reality, over the domain."


def _figures(*numbers: float) -> list[str]:
    """Format the numbers with enough significant figures to give their spread to two."""
    spread, size = max(numbers) - min(numbers), max(map(abs, numbers))
    figures = _FIGURES_ALONE
    if 0 < spread < math.inf:
        figures = math.ceil(math.log10(size / spread)) + 2
        figures = min(max(figures, _FEWEST_FIGURES), _MOST_FIGURES)
    return [f"{number:.{figures}g}" for number in numbers]


def _estimate(result: Result, name: str) -> list[str]:
    """Format the estimate and its interval."""
    value = result["theta"][name]
    if result["interval"] is None:
        return [*_figures(value), "not valid"]
    estimate, low, high = _figures(value, *result["interval"][name])
    return [estimate, f"{low} to {high}"]


def _bounds(low: float | None, high: float | None, scale: str | None = None) -> str:
    """Show bounds in full if the user typed them, and to six figures if they come from a table of runs."""
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    texts = [f"{end:.10g}" for end in (low, high)]
    is_typed = [float(text) for text in texts] == [low, high]
    if not is_typed and high - low > _NARROW * max(abs(low), abs(high)):
        texts = [f"{end:g}" for end in (low, high)]
    ends = " to ".join(texts)
    return f"{ends}, log scale" if scale else ends


def _parameters(result: Result) -> Rows:
    rows = [["parameter", "estimate", "95% interval", "bounds"]]
    for name, entry in result["bounds"].items():
        if isinstance(entry, list):
            rows.append([name, *_estimate(result, name), _bounds(*entry)])
        else:
            rows.append([name, f"{entry:.10g}", "", "fixed"])
    if result["priors"]:
        priors = ["prior", *(result["priors"].get(name, "") for name in result["bounds"])]
        rows = [[*row, prior] for row, prior in zip(rows, priors, strict=True)]
    return rows


def _interval_cells(row: dict[str, float], title: str) -> list[str]:
    estimate, low, high = _figures(row[title], row[f"{title}_low"], row[f"{title}_high"])
    return [estimate, f"{low} to {high}"]


def specimen_rows(result: Result) -> Rows:
    """Tabulate each specimen's own parameters."""
    specimens, names = result["specimens"], list(result["population"])
    rows = [[specimens["column"], *(cell for name in names for cell in (name, "95% interval"))]]
    for label in specimens["labels"]:
        rows.append([label, *(cell for name in names for cell in _estimate(result, f"{name}[{label}]"))])
    return rows


def _estimate_tables(result: Result) -> list[Rows]:
    """With specimens, the population leads. The shared parameters follow, and then the specimens if they are few."""
    if "population" not in result:
        return [_parameters(result)]
    labels, population = result["specimens"]["labels"], [["population", "mean", "95% interval", "sd", "95% interval"]]
    for name, row in result["population"].items():
        title = f"{name} (sd of its log)" if "log" in result["bounds"][f"{name}[{labels[0]}]"] else name
        population.append([title, *_interval_cells(row, "mean"), *_interval_cells(row, "sd")])
    own = {f"{name}[{label}]" for name in result["population"] for label in labels}
    shared = {name: entry for name, entry in result["bounds"].items() if name not in own}
    tables = [population, _parameters(result | {"bounds": shared})] if shared else [population]
    return [*tables, specimen_rows(result)] if len(labels) <= _LONG_TABLE else tables


def headline(result: Result) -> str:
    responses = list(result["noise"])
    subject = ", ".join(responses) if len(responses) <= MOST_NAMED else f"{len(responses)} responses"
    where = f" at {result['settings']} settings" if result["domain"] else ", with no controls"
    if "specimens" in result:
        where = f" of {len(result['specimens']['labels'])} specimens, by {result['specimens']['column']}"
    return f"{METHODS[result['method']].title} calibration of {subject}: {result['measurements']} measurements{where}"


def _warning_lines(sentences: list[str]) -> list[str]:
    return [f"Warning: {_printable(sentence)}" for sentence in sentences]


def as_text(result: Result) -> str:
    doubts = "\n".join(_warning_lines(result["warnings"])) or "No warnings."
    tables = map(_text_table, [*_estimate_tables(result), details(result)])
    return "\n\n".join([_printable(headline(result)), *tables, doubts])


def answer_html(result: Result) -> str:
    """Show the estimates and the warnings, which a long table must not push out of sight."""
    tables = _estimate_tables(result)
    parts = ["\n".join(map(html_table, tables)), html_warnings(result["warnings"])]
    if len(tables[0]) - 1 > _LONG_TABLE:
        parts.reverse()
    return "\n".join([f"<p>{escape(headline(result))}</p>", *parts])


def as_html(result: Result) -> str:
    return f"{answer_html(result)}\n{html_table(details(result), header=False)}"


def shared_warnings(by_method: dict[str, list[str]]) -> list[str]:
    """List each warning once, after the methods that it concerns."""
    concerned: dict[str, list[str]] = {}
    for method, sentences in by_method.items():
        for sentence in dict.fromkeys(sentences):
            concerned.setdefault(sentence, []).append(method)
    return [f"({', '.join(methods)}) {sentence}" for sentence, methods in concerned.items()]


def _comparison(results: dict[str, Result]) -> tuple[Rows, list[str]]:
    names = list(next(iter(results.values()))["theta"])
    is_wide = len(names) > _SIDE_BY_SIDE
    rows = [["method", *(cell for name in names for cell in (name, "95% interval")), "misfit"]]
    for method, result in results.items():
        title = method if is_wide else f"{METHODS[method].title} ({method})"
        cells = [cell for name in names for cell in _estimate(result, name)]
        rows.append([title, *cells, f"{result['misfit']:.4g}"])
    if is_wide:
        rows = [list(column) for column in zip(*rows, strict=True)]
    return rows, shared_warnings({method: result["warnings"] for method, result in results.items()})


def comparison_text(results: dict[str, Result]) -> str:
    rows, sentences = _comparison(results)
    return "\n".join([_text_table(rows), "", _MISFIT, *_warning_lines(sentences)])


def comparison_html(results: dict[str, Result]) -> str:
    rows, sentences = _comparison(results)
    return f"{html_table(rows)}\n<p>{_MISFIT}</p>\n{html_warnings(sentences)}"
