"""What all the plots share: panels, colours and legends, and axes in the user's own terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from torch import Tensor

from torchppk_emulators.shared.codings import Labels, Times

from ...model.posing import Problem

__all__ = [
    "BLUE",
    "GREY",
    "INK",
    "ORANGE",
    "PANEL_HEIGHT",
    "PURPLE",
    "ControlAxis",
    "Panel",
    "add_legend",
    "array",
    "draw_panels",
    "few_ticks",
    "given_axes",
    "legend_entries",
    "literal",
    "log_scale",
    "name_rows",
    "rows_height",
    "spaced",
]


BLUE, ORANGE, PURPLE, GREY, INK = "#0072b2", "#d55e00", "#b0308c", "#999999", "#222222"

PANEL_HEIGHT = 1.9
"""The height of the axes alone, in inches."""

_LONGEST_NAME = 40  # characters, about the width of a panel
_FIGURE_WIDTH = (6.4, 9.6)  # inches, for one panel and for several
_WIDE_FIGURE = 12.0  # inches, for a panel that goes across the page
_ROW_MARGIN = 1.5  # inches, for a row's ticks, labels, title and legend
_LETTER_WIDTH = 0.55  # of the font's size, on average
_HANDLE_WIDTH = 4.0  # in font sizes: a legend's sample and the gaps beside it
_LEGEND_ROW = 1.65  # in font sizes


class Panel(NamedTuple):
    title: str
    """The alternative text, for a reader who cannot see the panel."""
    draw: Callable[[Axes], None]
    height: float = PANEL_HEIGHT
    is_wide: bool = False
    """Whether it goes across the page."""


def literal(name: str, longest: int = _LONGEST_NAME) -> str:
    """Put ``name`` on one line, cut its middle if it is too long, and keep matplotlib from reading it as a formula."""
    name = " ".join(name.split())
    if len(name) > longest:
        half = (longest - 1) // 2
        name = f"{name[:half]}…{name[-half:]}"
    return name.replace("$", r"\$")


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def spaced(count: int, most: int) -> np.ndarray:
    """Return at most ``most`` evenly spaced indices below ``count``, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def given_axes(axes: Any, count: int) -> list[Axes]:
    """Return the first ``count`` of the user's axes."""
    given = list(np.ravel(axes))
    if len(given) < count:
        raise ValueError(f"This plot needs {count} axes, but it was given {len(given)}.")
    return given[:count]


def _new_axes(panels: Sequence[Panel]) -> list[Axes]:
    from matplotlib import pyplot

    count, height = len(panels), max(panel.height for panel in panels)
    columns = min(count, 2 if count in (2, 4) else 3)
    rows = math.ceil(count / columns)
    width = _WIDE_FIGURE if any(panel.is_wide for panel in panels) else _FIGURE_WIDTH[count > 1]
    figure = pyplot.figure(figsize=(width, max(rows * (height + _ROW_MARGIN), 4.0)), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def draw_panels(panels: Sequence[Panel], axes: Any) -> list[Axes]:
    """Draw on the user's axes or on new ones, with one legend for them all."""
    drawn = _new_axes(panels) if axes is None else given_axes(axes, len(panels))
    for ax, panel in zip(drawn, panels, strict=True):
        panel.draw(ax)
    add_legend(drawn[0], legend_entries(drawn))
    return drawn


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """Collect one handle for each label."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def add_legend(ax: Axes, entries: dict[str, Any]) -> None:
    """Put the legend above the axes, where it covers no data, and below their title."""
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


# Axes in the user's terms: a control's levels, labels or dates, a parameter's scale, and rows of names.

_MOST_LEVELS = 12  # levels that get a tick
_UPRIGHT_LETTERS = 36  # so many letters, in all the ticks together, fit side by side under a panel
_LONGEST_TICK = 18  # characters
_ROW_HEIGHT = 0.17  # inches, for one name
_ROUND_STEPS = (1, 2, 5, 10)
_FEW_DECADES = 2.1  # over fewer, the powers of ten alone are too few to read a value by


class ControlAxis:
    """One control along the horizontal axis. Dates are drawn as dates, so that the user can add their own."""

    def __init__(self, problem: Problem, control: int, response: int | None = None) -> None:
        self.name, self.coding = problem.data.controls[control], problem.data.codings[control]
        self.range = problem.span(response)[control]
        self.has_dates = isinstance(self.coding, Times) and self.coding.origin is not None
        levels = self.range.levels
        self.is_discrete = bool(levels) and (isinstance(self.coding, Labels) or len(levels) <= _MOST_LEVELS)

    def place(self, numbers: Any) -> Any:
        """Return the places on the axis at which these values of the control are drawn."""
        return self.coding.decode(numbers).to_pydatetime() if self.has_dates else np.asarray(numbers)

    def finish(self, ax: Axes) -> None:
        unit = ""
        if isinstance(self.coding, Times) and not self.has_dates:
            unit = f" ({self.coding.unit})"
        ax.set_xlabel(literal(self.name) + unit)
        if self.range.log and not self.has_dates:
            log_scale(ax, "x")
        if self.is_discrete:
            self._mark_levels(ax)
        elif self.has_dates:
            zone = self.place([0.0])[0].tzinfo
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=6)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))

    def _mark_levels(self, ax: Axes) -> None:
        levels = np.array(self.range.levels)
        marked = levels[spaced(len(levels), _MOST_LEVELS)]
        texts = [literal(self.coding.text(level), _LONGEST_TICK) for level in marked.tolist()]
        ax.set_xticks(self.place(marked), texts)
        if len(levels) > 1:
            gap = np.diff(self.range.share(marked)).min()
            ax.set_xlim(*self.place(self.range.at(np.array([-gap / 2, 1 + gap / 2]))))
            room = _UPRIGHT_LETTERS * gap / (1 + gap)
            if max(map(len, texts)) > room:
                for text in ax.get_xticklabels():
                    text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def few_ticks(ax: Axes) -> None:
    """Use few ticks, so that long numbers fit under a small panel. Ticks also take much of a drawing's time."""
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=_ROUND_STEPS, min_n_ticks=3))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=_ROUND_STEPS, min_n_ticks=3))


def log_scale(ax: Axes, side: str) -> None:
    """Put the axis "x" or "y" on a log scale, after drawing. Its ticks are plain numbers, which are fast to typeset."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    if decades < 1:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=_ROUND_STEPS))
    elif decades < _FEW_DECADES:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=6))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def rows_height(count: int) -> float:
    """Return the height in inches of axes with so many named rows."""
    return _ROW_HEIGHT * max(count, 4)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, _LONGEST_TICK) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)
