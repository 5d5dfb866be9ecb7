"""One self-contained HTML page that leads with the answer and the warnings."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from . import checks, landscapes, slices, summary
from .canvas import grid
from .subject import Subject

__all__ = ["render"]

_MOST_CONTROLS = 9
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: 0; } h2 { margin: 2rem 0 .3rem; font-size: 1.2rem; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { border-bottom: 1px solid #ddd; padding: .3rem 1.6rem .3rem 0; vertical-align: top; overflow-wrap: break-word; }
#answer table { font-size: 1.15rem; } #answer td:nth-child(2) { font-weight: 700; }
.warnings { list-style: none; padding: 0; }
.warnings li { background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem; margin: .4rem 0; }
.clear { background: #eaf6ee; border-left: 4px solid #2e7d4f; padding: .5rem .8rem; }
section { break-inside: avoid; overflow-x: auto; } img { max-width: 100%; height: auto; }
.aside { color: #555; margin: .2rem 0; }
"""
_TARGET = (
    "The estimate is of the parameters at which the simulator is closest to reality, in mean square over the "
    "domain. Where the simulator is imperfect these need not be the physical values."
)
_OTHER_TARGET = "This method does not aim at the parameters that fit reality best, so it has no valid interval."


def _section(title: str, aside: str, body: str) -> str:
    return f'<section><h2>{escape(title)}</h2>\n<p class="aside">{escape(aside)}</p>\n{body}</section>'


def _picture(title: str, aside: str, count: int, draw: Callable[[Any], object]) -> str:
    figure, buffer = Figure(), io.BytesIO()
    draw(grid(figure, count))
    figure.savefig(buffer, format="png", dpi=150)
    data, width = base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())
    return _section(title, aside, f'<img alt="{escape(title)}" width="{width}" src="data:image/png;base64,{data}">')


def _pictures(subject: Subject) -> Iterator[str]:
    solution, problem = subject.solution, subject.solution.problem
    varied = [i for i, axis in enumerate(problem.domain.axes) if axis.low < axis.high][:_MOST_CONTROLS] or [0]

    def along_each(plot: Callable[..., object], response: int, axes: list[Any]) -> None:
        for ax, i in zip(axes, varied, strict=True):
            plot(solution, ax, i, None, response)

    moved = " Hollow points were measured elsewhere and are moved here by the prediction." * (len(varied) > 1)
    for j, name in enumerate(problem.data.names):
        aside = "Shading is a pointwise 95% band." + moved
        yield _picture(f"Data and prediction: {name}", aside, len(varied), partial(along_each, slices.plot_fit, j))
        aside = "What the calibrated simulator misses. A band that excludes 0 shows a real fault of the simulator."
        yield _picture(f"Discrepancy: {name}", aside, len(varied), partial(along_each, slices.plot_discrepancy, j))
    if subject.interval is not None:
        plot_draws = partial(checks.plot_draws, subject.findings, subject.findings.draws, subject.interval)
        aside = "Each draw is the best fit to one reality that the data allow."
        yield _picture("Uncertainty of the parameters", aside, problem.space.size, plot_draws)
    aside = "PK has a minimum wherever the misfit is stationary. PPK's penalty lifts the false ones."
    yield _picture("Loss landscape", aside, problem.space.size, partial(landscapes.plot_landscape, solution))
    for j in problem.simulator.emulators:
        aside = "Each run of the simulator, predicted from the others."
        yield _picture(
            f"Emulator: {problem.data.names[j]}", aside, 1, partial(checks.plot_emulator, problem, response=j)
        )


def render(subject: Subject) -> str:
    result = subject.result
    parts = [
        f'<section id="answer"><h1>Calibration report</h1>\n{summary.as_html(result, with_details=False)}',
        f'<p class="aside">{_OTHER_TARGET if subject.interval is None else _TARGET}</p></section>',
    ]
    if "comparison" in result:
        parts.append(_section("Other methods", "On the same data.", summary.comparison_html(result["comparison"])))
    parts += _pictures(subject)
    made = f"torchppk {result['version']}, seed {result['seed']}."
    parts.append(_section("How it was computed", made, summary.html_table(summary.details(result), header=False)))
    if "roles" in result:
        rows = [["column", "role"], *map(list, result["roles"].items())]
        parts.append(
            _section(
                "The tables", " ".join(result["notes"]) or "No row was left out as faulty.", summary.html_table(rows)
            )
        )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(summary.headline(result))}</title>\n<style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )
