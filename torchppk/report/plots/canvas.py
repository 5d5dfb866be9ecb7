"""What the plots share: panels, axes, colours, a legend clear of the data, and users' names as plain text."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from torch import Tensor

__all__ = [
    "BLUE",
    "GREY",
    "INK",
    "ORANGE",
    "PANEL_HEIGHT",
    "PURPLE",
    "Panel",
    "add_legend",
    "array",
    "draw_panels",
    "legend_entries",
    "literal",
    "some_axes",
    "spaced",
]

BLUE, ORANGE, PURPLE, GREY, INK = "#0072b2", "#d55e00", "#b0308c", "#999999", "#222222"

PANEL_HEIGHT = 1.9
"""In inches, of the axes alone."""

_LONGEST_NAME = 40  # characters, about the width of a panel
_FIGURE_WIDTH = (6.4, 9.6)  # inches, for one panel and for several
_WIDE_FIGURE = 12.0  # inches, for a panel that goes across the page
_ROW_MARGIN = 1.5  # inches, for a row's ticks, labels, title and legend
_LETTER_WIDTH = 0.55  # of the font's size, on average
_HANDLE_WIDTH = 4.0  # likewise: a legend's sample and the gaps beside it
_LEGEND_ROW = 1.65  # likewise


class Panel(NamedTuple):
    title: str
    """For a reader who cannot see it."""
    draw: Callable[[Axes], None]
    height: float = PANEL_HEIGHT
    is_wide: bool = False
    """Whether it goes across the page."""


def literal(name: str, longest: int = _LONGEST_NAME) -> str:
    """``name`` on one line, cut in the middle if it is too long, and so that matplotlib reads no mathematics in it."""
    name = " ".join(name.split())
    if len(name) > longest:
        half = (longest - 1) // 2
        name = f"{name[:half]}…{name[-half:]}"
    return name.replace("$", r"\$")


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def spaced(count: int, most: int) -> np.ndarray:
    """At most ``most`` of the places below ``count``, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def some_axes(axes: Any, count: int, height: float = PANEL_HEIGHT, is_wide: bool = False) -> list[Axes]:
    """The user's axes, or new ones on a pyplot figure."""
    if axes is None:
        return _new_axes(count, height, is_wide)
    given = list(np.ravel(axes))
    if len(given) < count:
        raise ValueError(f"This plot needs {count} axes, but it was given {len(given)}.")
    return given[:count]


def _new_axes(count: int, height: float, is_wide: bool) -> list[Axes]:
    from matplotlib import pyplot  # importing it chooses a back end, which the page does not need

    columns = min(count, 2 if count in (2, 4) else 3)
    rows = math.ceil(count / columns)
    size = _WIDE_FIGURE if is_wide else _FIGURE_WIDTH[count > 1], max(rows * (height + _ROW_MARGIN), 4.0)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def draw_panels(panels: Sequence[Panel], axes: Any) -> list[Axes]:
    """On the user's axes or on new ones, with one legend for them all."""
    height, is_wide = max(panel.height for panel in panels), any(panel.is_wide for panel in panels)
    drawn = some_axes(axes, len(panels), height, is_wide)
    for ax, panel in zip(drawn, panels, strict=True):
        panel.draw(ax)
    add_legend(drawn[0], legend_entries(drawn))
    return drawn


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """A handle for each label."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def add_legend(ax: Axes, entries: dict[str, Any]) -> None:
    """Above the axes, where it covers no data, and below their title."""
    if not entries:
        return
    size = FontProperties(size="small").get_size_in_points()
    entry_width = size * (_LETTER_WIDTH * max(map(len, entries)) + _HANDLE_WIDTH)
    axes_width = 72 * ax.bbox.width / ax.figure.dpi
    columns = int(np.clip(axes_width // entry_width, 1, len(entries)))
    legend_height = _LEGEND_ROW * size * math.ceil(len(entries) / columns)
    _make_room(ax, legend_height)
    ax.legend(
        list(entries.values()),
        list(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize=size,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.0,
    )
    ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), pad=rcParams["axes.titlepad"] + legend_height)


def _make_room(ax: Axes, points: float) -> None:
    """Lower the top of the axes, as a colour bar takes its room, unless a layout engine will see to it."""
    if ax.figure.get_layout_engine() is not None or ax.get_legend() is not None:
        return
    box, was_in_layout = ax.get_position(), ax.get_in_layout()
    share = min(points / 72 * ax.figure.dpi / ax.bbox.height, 0.5)
    ax.set_position((box.x0, box.y0, box.width, box.height * (1 - share)))
    ax.set_in_layout(was_in_layout)  # so that a later tight_layout() still places it
