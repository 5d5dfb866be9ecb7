"""Axes in the user's terms: a control's levels, labels or dates, a parameter's scale, and rows of names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from torchppk_emulators.shared.codings import Labels, Times

from ...problem.problem import Problem
from .canvas import literal, spaced

__all__ = ["ControlAxis", "few_ticks", "mark_logarithms", "name_parameter", "name_rows", "rows_height"]

_MOST_LEVELS = 12  # that get a tick
_UPRIGHT_LETTERS = 36  # of all the ticks together, which fit side by side under a panel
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
        """Where these values of the control are drawn."""
        return self.coding.decode(numbers).to_pydatetime() if self.has_dates else np.asarray(numbers)

    def finish(self, ax: Axes) -> None:
        unit = ""
        if isinstance(self.coding, Times) and not self.has_dates:
            unit = f" ({self.coding.unit})"
        ax.set_xlabel(literal(self.name) + unit)
        if self.range.log and not self.has_dates:
            ax.set_xscale("log")
            mark_logarithms(ax.xaxis)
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
    """Long numbers then fit under a small panel. Ticks also take much of the time that a drawing does."""
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=_ROUND_STEPS, min_n_ticks=3))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=_ROUND_STEPS, min_n_ticks=3))


def mark_logarithms(axis: Axis) -> None:
    """Ticks for a log scale, once its data are drawn. They are plain numbers: mathematics is slow to typeset."""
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


def name_parameter(ax: Axes, side: str, name: str, is_log: bool) -> None:
    """On the ``side`` "x" or "y"."""
    ax.set(**{f"{side}label": literal(name)})
    if is_log:
        ax.set(**{f"{side}scale": "log"})
        mark_logarithms(ax.xaxis if side == "x" else ax.yaxis)


def rows_height(count: int) -> float:
    """In inches, of axes with so many named rows."""
    return _ROW_HEIGHT * max(count, 4)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """The rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, _LONGEST_TICK) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)
