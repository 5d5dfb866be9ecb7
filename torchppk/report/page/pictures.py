"""Panels as images in the page.

Each panel is an image of its own, so that the browser wraps them to its width and their text keeps its size. It is
drawn once, on a canvas with wide margins which are then cut off: matplotlib's layout engines would draw it twice.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from html import escape
from typing import Any

import numpy as np
from matplotlib import image, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..plots.canvas import PANEL_HEIGHT, Panel, legend_entries
from ..plots.ticks import few_ticks

__all__ = ["house_style", "pictures"]

_DPI = 180
_CSS_DPI = 100  # so that an image has enough pixels for a dense screen
_AXES_WIDTH = 2.55  # inches: three panels fit across the page, and one across a telephone
_FEW = 2  # panels, which are drawn larger
_LARGE_AXES = (3.9, 2.4)  # inches
_WIDE_AXES = (9.8, 2.2)  # inches: with its ticks and labels, the width of the page
_LEFT, _RIGHT, _BELOW, _ABOVE = 1.6, 0.9, 1.1, 0.5  # inches, for the longest ticks and labels
_ENTRY_SIZE = (3.0, 0.22)  # inches, for one entry of a legend
_WHITE = 255
_STYLE: dict[Any, Any] = {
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


def house_style() -> AbstractContextManager[None]:
    """The page looks the same whatever style the user has chosen, and theirs is put back."""
    return style.context(_STYLE, after_reset=True)


def pictures(panels: Sequence[Panel]) -> str:
    """HTML: one legend, and the ``panels``, cut alike so that they line up."""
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
    """Where the ink begins and ends, down and across."""
    is_inked = pixels[..., 1] < _WHITE
    rows, columns = np.flatnonzero(is_inked.any(1)), np.flatnonzero(is_inked.any(0))
    return int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1


def _trimmed(drawings: list[np.ndarray]) -> list[np.ndarray]:
    """Without the margins that all of them leave white, nor any below."""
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
