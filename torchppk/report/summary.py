"""A fit or a comparison as plain data, as text, and as HTML tables."""

from __future__ import annotations

import math
from html import escape
from typing import Any

from torch import Tensor

from .. import __version__
from ..findings import Findings
from ..losses.methods import METHODS

__all__ = [
    "as_dict",
    "as_html",
    "as_text",
    "comparison_html",
    "comparison_text",
    "details",
    "headline",
    "html_table",
    "shared_warnings",
]

Result = dict[str, Any]
Rows = list[list[str]]

_LEAST_SHARE = 0.01  # of the draws: a basin with less has no part in a 95% interval
_MISFIT = "The misfit is the RMS distance from the calibrated simulator to one estimate of reality, over the domain."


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
        "method": findings.method,
        "loss": findings.loss,
        "rivals": [{"theta": named(theta), "loss": loss} for theta, loss in rivals],
        "basins": [{"theta": named(theta), "share": share} for theta, share in _shared_basins(findings)],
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


def _shared_basins(findings: Findings) -> list[tuple[Tensor, float]]:
    """The basins that hold some of the draws, the fullest first."""
    if findings.basins is None or findings.shares is None:
        return []
    pairs = zip(findings.basins, findings.shares.tolist(), strict=True)
    return sorted((pair for pair in pairs if pair[1] >= _LEAST_SHARE), key=lambda pair: -pair[1])


def _without_infinity(entry: Any) -> Any:
    """JSON has none, so an open end is None, as ``bounds`` also takes it."""
    return [None if end in (-math.inf, math.inf) else end for end in entry] if isinstance(entry, list) else entry


def _figures(value: float, *others: float) -> list[str]:
    """The numbers with four significant figures, or as many more as tell them apart."""
    spread, size = max(value, *others) - min(value, *others), max(map(abs, (value, *others)))
    digits = min(max(4, math.ceil(math.log10(size / spread)) + 2), 12) if spread > 0 else 6
    return [f"{number:.{digits}g}" for number in (value, *others)]


def _estimate(result: Result, name: str) -> list[str]:
    """The estimate and its interval."""
    value = result["theta"][name]
    if result["interval"] is None:
        return [f"{value:.6g}", "not valid"]
    estimate, low, high = _figures(value, *result["interval"][name])
    return [estimate, f"{low} to {high}"]


def _parameters(result: Result) -> Rows:
    rows = [["parameter", "estimate", "95% interval", "bounds"]]
    for name, entry in result["bounds"].items():
        if isinstance(entry, list):
            rows.append([name, *_estimate(result, name), _span(*entry)])
        else:
            rows.append([name, f"{entry:.10g}", "", "fixed"])
    if result["priors"]:
        priors = ["prior", *(result["priors"].get(name, "") for name in result["bounds"])]
        rows = [[*row, prior] for row, prior in zip(rows, priors, strict=True)]
    return rows


def _span(low: float | None, high: float | None, scale: str | None = None) -> str:
    ends = f"{-math.inf if low is None else low:.10g} to {math.inf if high is None else high:.10g}"
    return f"{ends}, log scale" if scale else ends


def headline(result: Result) -> str:
    return (
        f"{METHODS[result['method']].title} calibration of {', '.join(result['noise'])}: "
        f"{result['measurements']} measurements at {result['settings']} settings"
    )


def details(result: Result) -> Rows:
    def each(values: dict[str, float]) -> str:
        return ", ".join(f"{value:.3g}" + f" ({name})" * (len(values) > 1) for name, value in values.items())

    eta = "" if result["eta"] is None else f", eta {result['eta']:.3g}, {result['penalty']} penalty"
    faint = min(result["lam"].values()) * result["measurements"] < 1e-6
    source = f"an emulator of {result['emulator_runs']} runs" if result["emulator_runs"] else "called directly"
    rows = [
        ["domain", ", ".join(f"{name} in {axis}" for name, axis in result["domain"].items())],
        ["noise sd", each(result["noise"]) + " (too small to tell from the discrepancy)" * faint],
        ["simulator", f"{source}; derivatives by {result['derivatives']}"],
        ["loss", f"{result['loss']:.4g} (lambda {each(result['lam'])}{eta}, {result['nodes']} nodes)"],
    ]
    rows += [[label, text] for label, text in result["remarks"].items()]
    if result["runs"]:
        rows.append(["runs", ", ".join(f"{count} {kind}" for kind, count in result["runs"].items())])
    free = [name for name, entry in result["bounds"].items() if isinstance(entry, list)]

    def where(theta: dict[str, float]) -> str:
        return ", ".join(f"{name} = {theta[name]:.5g}" for name in free)

    rows += [["rival minimum", f"{where(rival['theta'])} (loss {rival['loss']:.4g})"] for rival in result["rivals"]]
    if len(result["basins"]) > 1:
        rows += [
            ["basin", f"{where(basin['theta'])} holds {basin['share']:.0%} of the draws"] for basin in result["basins"]
        ]
    return rows


def _text_table(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, header: bool = True) -> str:
    lines = []
    for i, row in enumerate(rows):
        tag = "th" if header and i == 0 else "td"
        lines.append("<tr>" + "".join(f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in row) + "</tr>")
    return "<table>\n" + "\n".join(lines) + "\n</table>"


def _html_warnings(sentences: list[str]) -> str:
    items = "".join(f"<li><strong>Warning.</strong> {escape(sentence)}</li>" for sentence in sentences)
    return f'<ul class="warnings">{items}</ul>' if items else '<p class="clear">No warnings.</p>'


def as_text(result: Result) -> str:
    doubts = "\n".join(f"Warning: {sentence}" for sentence in result["warnings"]) or "No warnings."
    return "\n\n".join([headline(result), _text_table(_parameters(result)), _text_table(details(result)), doubts])


def as_html(result: Result, with_details: bool = True) -> str:
    parts = [f"<p>{escape(headline(result))}</p>", html_table(_parameters(result)), _html_warnings(result["warnings"])]
    return "\n".join(parts + [html_table(details(result), header=False)] * with_details)


def shared_warnings(by_method: dict[str, list[str]]) -> list[str]:
    """Each sentence once, after the methods that it concerns."""
    sentences = dict.fromkeys(sentence for own in by_method.values() for sentence in own)
    return [f"({', '.join(m for m, own in by_method.items() if s in own)}) {s}" for s in sentences]


def _comparison(results: dict[str, Result]) -> tuple[Rows, list[str]]:
    names = next(iter(results.values()))["theta"]
    rows = [["method", *(cell for name in names for cell in (name, "95% interval")), "misfit"]]
    for method, result in results.items():
        cells = [cell for name in names for cell in _estimate(result, name)]
        rows.append([f"{METHODS[method].title} ({method})", *cells, f"{result['misfit']:.4g}"])
    return rows, shared_warnings({method: result["warnings"] for method, result in results.items()})


def comparison_text(results: dict[str, Result]) -> str:
    rows, sentences = _comparison(results)
    return "\n".join([_text_table(rows), "", _MISFIT, *(f"Warning: {sentence}" for sentence in sentences)])


def comparison_html(results: dict[str, Result]) -> str:
    rows, sentences = _comparison(results)
    return f"{html_table(rows)}\n<p>{_MISFIT}</p>\n{_html_warnings(sentences)}"
