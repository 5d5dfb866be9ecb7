"""What every report's page is made of: its frame and style, its sections, and panels drawn as embedded images."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from html import escape
from typing import Any

import numpy as np
from matplotlib import image, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .plots.canvas import PANEL_HEIGHT, Panel, few_ticks, legend_entries
from .summary import Result, answer_html, details, headline, html_table

__all__ = ["document", "folded", "pictures", "plot_style", "provenance", "section"]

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


def document(result: Result, target: str, sections: Sequence[str]) -> str:
    """Make the page: the answer, the warnings, a sentence on the estimate's ``target``, and the ``sections``."""
    answer = f'<section id="answer"><h1>Calibration report</h1>\n{answer_html(result)}\n'
    answer += f'<p class="aside">{target}</p></section>'
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(headline(result))}</title>\n<style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join([answer, *sections]) + "\n</body></html>\n"
    )


def section(title: str, sentences: Sequence[str], *parts: str) -> str:
    """Make a section from ``sentences`` of plain text and ``parts`` of HTML."""
    aside = f'<p class="aside">{escape(" ".join(sentences))}</p>'
    return "\n".join([f"<section><h2>{escape(title)}</h2>", aside, *parts, "</section>"])


def folded(table: str) -> str:
    """Fold a long table away, so that it opens on a click."""
    return f"<details><summary>As a table</summary>{table}</details>"


def provenance(result: Result) -> Iterator[str]:
    made = f"torchppk {result['version']}, seed {result['seed']}."
    yield section("How it was computed", [made], html_table(details(result), header=False))
    if "roles" in result:
        rows = [["column", "role"], *map(list, result["roles"].items())]
        yield section("The tables", result["notes"] or ["No row was left out as faulty."], html_table(rows))


# Panels as images.

_DPI = 180
_CSS_DPI = 100  # so that an image has enough pixels for a dense screen
_AXES_WIDTH = 2.55  # inches: three panels fit across the page, and one across a telephone
_FEW = 2  # so few panels are drawn larger
_LARGE_AXES = (3.9, 2.4)  # inches
_WIDE_AXES = (9.8, 2.2)  # inches: with its ticks and labels, the width of the page
_LEFT, _RIGHT, _BELOW, _ABOVE = 1.6, 0.9, 1.1, 0.5  # inches, for the longest ticks and labels
_ENTRY_SIZE = (3.0, 0.22)  # inches, for one entry of a legend
_WHITE = 255
_PLOT_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "axes.titley": 1.0,  # which spares a search for the title's place
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
}


def plot_style() -> AbstractContextManager[None]:
    """Meanwhile plots are drawn in the page's style, whatever the user's own is."""
    return style.context(_PLOT_STYLE, after_reset=True)


def pictures(panels: Sequence[Panel]) -> str:
    """Return HTML for one legend and the ``panels``, which are cropped alike so that they line up.

    Each panel is an image of its own, so that the browser wraps them to its width and their text keeps its size. It
    is drawn once, with wide margins that are then cropped: matplotlib's layout engines would draw it twice.
    """
    axes, drawings = [], []
    for panel in panels:
        figure = _figure(panel, is_large=len(panels) <= _FEW)
        axes += figure.axes
        drawings.append(_pixels(figure))
    images = [_image(pixels, panel.title) for pixels, panel in zip(_trimmed(drawings), panels, strict=True)]
    legend = [_image(_legend_entry(label, handle), label) for label, handle in legend_entries(axes).items()]
    return f'<div class="legend">{"".join(legend)}</div>\n<div class="panels">{"".join(images)}</div>'


def _figure(panel: Panel, is_large: bool) -> Figure:
    width, height = _AXES_WIDTH, panel.height
    if panel.is_wide:
        width, height = _WIDE_AXES
    elif is_large:
        width = _LARGE_AXES[0]
        height = _LARGE_AXES[1] if height == PANEL_HEIGHT else height
    size = np.array([_LEFT + width + _RIGHT, _BELOW + height + _ABOVE])
    figure = Figure(tuple(size), _DPI)
    ax = figure.add_axes((*([_LEFT, _BELOW] / size), *([width, height] / size)))
    few_ticks(ax)
    panel.draw(ax)
    return figure


def _legend_entry(label: str, handle: Any) -> np.ndarray:
    figure = Figure(_ENTRY_SIZE, _DPI)
    if isinstance(handle, PolyCollection):  # matplotlib 3.9 lets a band serve only in its own figure's legend
        handle = Patch(facecolor=np.ravel(handle.get_facecolor()).tolist(), linewidth=0)
    figure.legend(
        [handle], [label], loc="center left", frameon=False, borderaxespad=0, handletextpad=0.5, markerscale=1.3
    )
    pixels = _pixels(figure)
    *_, right = _margins(pixels)
    return pixels[:, :right]


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def _margins(pixels: np.ndarray) -> tuple[int, int, int, int]:
    """Return the top, bottom, left and right limits of the pixels that are not white."""
    is_inked = pixels[..., 1] < _WHITE
    rows, columns = np.flatnonzero(is_inked.any(1)), np.flatnonzero(is_inked.any(0))
    return int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1


def _trimmed(drawings: list[np.ndarray]) -> list[np.ndarray]:
    """Crop the margins that all the drawings leave white, and each one's own white space below."""
    tops, bottoms, lefts, rights = zip(*map(_margins, drawings), strict=True)
    top, left = min(tops), min(lefts)
    spare = min(pixels.shape[1] - right for pixels, right in zip(drawings, rights, strict=True))
    return [
        pixels[top:bottom, left : pixels.shape[1] - spare] for pixels, bottom in zip(drawings, bottoms, strict=True)
    ]


def _image(pixels: np.ndarray, description: str) -> str:
    buffer = io.BytesIO()
    image.imsave(buffer, np.ascontiguousarray(pixels), format="png", metadata={"Software": "torchppk"})
    width = round(pixels.shape[1] * _CSS_DPI / _DPI)
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{content}">'
