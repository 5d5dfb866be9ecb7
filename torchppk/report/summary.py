"""A fit or a comparison in brief, as text and as HTML."""

from __future__ import annotations

import math
from html import escape

from ..losses.methods import METHODS
from .details import MOST_NAMED, details
from .results import Result
from .tables import Rows, html_table, html_warnings, printable, text_table

__all__ = ["answer_html", "as_html", "as_text", "comparison_html", "comparison_text", "headline", "shared_warnings"]

_FEWEST_FIGURES, _MOST_FIGURES = 4, 12
_FIGURES_ALONE = 6  # of a number that has no interval
_NARROW = 1e-3  # of their size: six figures would hardly tell such bounds apart
_SIDE_BY_SIDE = 3  # parameters that fit across a comparison; with more, each gets a row
_LONG_TABLE = 12  # parameters
_MISFIT = "The misfit is the RMS distance from the calibrated simulator to one estimate of reality, over the domain."


def _figures(*numbers: float) -> list[str]:
    """With enough figures to give their spread to two."""
    spread, size = max(numbers) - min(numbers), max(map(abs, numbers))
    figures = _FIGURES_ALONE
    if 0 < spread < math.inf:
        figures = math.ceil(math.log10(size / spread)) + 2
        figures = min(max(figures, _FEWEST_FIGURES), _MOST_FIGURES)
    return [f"{number:.{figures}g}" for number in numbers]


def _estimate(result: Result, name: str) -> list[str]:
    """The estimate and its interval."""
    value = result["theta"][name]
    if result["interval"] is None:
        return [*_figures(value), "not valid"]
    estimate, low, high = _figures(value, *result["interval"][name])
    return [estimate, f"{low} to {high}"]


def _bounds(low: float | None, high: float | None, scale: str | None = None) -> str:
    """In full as the user typed them. Those taken from a table of runs get the six figures that warnings give."""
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


def headline(result: Result) -> str:
    responses = list(result["noise"])
    subject = ", ".join(responses) if len(responses) <= MOST_NAMED else f"{len(responses)} responses"
    where = f" at {result['settings']} settings" if result["domain"] else ", with no controls"
    return f"{METHODS[result['method']].title} calibration of {subject}: {result['measurements']} measurements{where}"


def _warning_lines(sentences: list[str]) -> list[str]:
    return [f"Warning: {printable(sentence)}" for sentence in sentences]


def as_text(result: Result) -> str:
    doubts = "\n".join(_warning_lines(result["warnings"])) or "No warnings."
    return "\n\n".join(
        [printable(headline(result)), text_table(_parameters(result)), text_table(details(result)), doubts]
    )


def answer_html(result: Result) -> str:
    """The estimates and the warnings, which a long table must not push out of sight."""
    parts = [html_table(_parameters(result)), html_warnings(result["warnings"])]
    if len(result["theta"]) > _LONG_TABLE:
        parts.reverse()
    return "\n".join([f"<p>{escape(headline(result))}</p>", *parts])


def as_html(result: Result) -> str:
    return f"{answer_html(result)}\n{html_table(details(result), header=False)}"


def shared_warnings(by_method: dict[str, list[str]]) -> list[str]:
    """Each sentence once, after the methods that it concerns."""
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
    return "\n".join([text_table(rows), "", _MISFIT, *_warning_lines(sentences)])


def comparison_html(results: dict[str, Result]) -> str:
    rows, sentences = _comparison(results)
    return f"{html_table(rows)}\n<p>{_MISFIT}</p>\n{html_warnings(sentences)}"
