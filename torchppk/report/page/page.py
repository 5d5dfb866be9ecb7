"""The page as a whole, which leads with the answer and the warnings."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

from .. import summary
from ..details import MOST_NAMED, details
from ..results import Result
from ..subject import Subject
from ..tables import html_table
from .data import data_sections, emulator_sections
from .parameters import parameter_sections
from .pictures import house_style
from .section import folded, section

__all__ = ["render"]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; overflow-wrap: break-word; }
body { max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: 0; } h2 { margin: 2rem 0 .3rem; font-size: 1.2rem; break-after: avoid; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { border-bottom: 1px solid #ddd; padding: .25rem 1.6rem .25rem 0; vertical-align: top; }
#answer td:nth-child(2) { font-weight: 700; }
.warnings { list-style: none; padding: 0; }
.warnings li { background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem; margin: .4rem 0; }
.clear { background: #eaf6ee; border-left: 4px solid #2e7d4f; padding: .5rem .8rem; }
.aside { color: #555; margin: .2rem 0; }
.legend, .panels { display: flex; flex-wrap: wrap; align-items: flex-start; gap: 0 1rem; margin: .5rem 0; }
.panels { gap: 1rem; } img { max-width: 100%; height: auto; break-inside: avoid; }
summary { cursor: pointer; color: #0072b2; }
@media (max-width: 40rem) { body { margin: 1rem auto; } table { font-size: .85rem; } th, td { padding-right: .7rem; } }
"""
_TARGET = (
    "The estimate is of the parameters at which the simulator is closest to reality, {measure}. Where the simulator "
    "is imperfect these need not be the physical values."
)
_COLUMNS = {
    "rmse_simulator": ("simulator's RMSE", ".4g"),
    "rmse_left_out": ("prediction's RMSE", ".4g"),
    "covers": ("within the 95% band", ".0%"),
    "chi2": ("χ²", ".4g"),
}
"""The title and the format of each column of the validation."""
_OTHER_TARGET = "This method does not aim at the parameters that fit reality best, so it has no valid interval."


def _answer(subject: Subject) -> str:
    measure = "in mean square over the domain" if subject.result["domain"] else "over all the responses"
    target = _OTHER_TARGET if subject.interval is None else _TARGET.format(measure=measure)
    return (
        f'<section id="answer"><h1>Calibration report</h1>\n{summary.answer_html(subject.result)}\n'
        f'<p class="aside">{target}</p></section>'
    )


def _validation(result: Result) -> Iterator[str]:
    if result["validation"] is None:
        return
    sentences = ["The simulator's error is that of the calibrated simulator at the measurements."]
    if result["left_out"]:
        sentences.append(f"The prediction's is that of the corrected prediction on left-out {result['left_out']}.")
    figures = {name: {t: v for t, v in row.items() if v is not None} for name, row in result["validation"].items()}
    titles = list(next(iter(figures.values())))
    rows = [["response", *(_COLUMNS[title][0] for title in titles)]]
    rows += [[name, *(format(row[title], _COLUMNS[title][1]) for title in titles)] for name, row in figures.items()]
    table = html_table(rows)
    yield section("How well it fits", sentences, table if len(figures) <= MOST_NAMED else folded(table))


def _provenance(result: Result) -> Iterator[str]:
    made = f"torchppk {result['version']}, seed {result['seed']}."
    yield section("How it was computed", [made], html_table(details(result), header=False))
    if "roles" in result:
        rows = [["column", "role"], *map(list, result["roles"].items())]
        yield section("The tables", result["notes"] or ["No row was left out as faulty."], html_table(rows))


def render(subject: Subject) -> str:
    result = subject.result
    parts = [_answer(subject), *_validation(result)]
    if "comparison" in result:
        parts.append(section("Other methods", ["On the same data."], summary.comparison_html(result["comparison"])))
    with house_style():
        parts += [*data_sections(subject), *parameter_sections(subject), *emulator_sections(subject)]
    parts += _provenance(result)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(summary.headline(result))}</title>\n<style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
