"""A long series across the page: the measurements, the simulator and the prediction at the measured rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from torchppk_emulators.shared.codings import Times

from ...problem.domain import MeasuredDomain
from ...simulators.derivatives import no_graph
from .canvas import BLUE, GREY, INK, ORANGE, ControlAxis, Panel, array, literal
from .data_plots import Measured, dot_size, emulated, ring_outliers

__all__ = ["LongSeries", "is_long_series", "series_views"]

_LONG = 200  # with so many rows, a panel of the usual width has less than two pixels for each
_MOST_ROWS = 2500  # up to so many rows are all drawn, at two or three to a pixel
_STRETCHES = 250  # a longer series is cut into stretches of about four pixels, and only their extremes are drawn
_CLOSE_UP = 400  # rows, which can be told apart across the page
_COVERED = 0.9  # if the rows cover less than this share of the domain, a slice is drawn, to show the rest too
# Lines break at a step that is over so many typical ones, and over this share of the series, so that it would show.
_GAP_STEPS, _GAP_SHARE = 10, 0.01


def is_long_series(measured: Measured, response: int, control: int) -> bool:
    """Whether the response has hundreds of rows that follow each other along ``control``, one at each value.

    Where other controls vary too, that may be chance, unless the control is a time or only these rows are judged.
    """
    problem, data = measured.problem, measured.data
    x = array(data.x[~data.y[:, response].isnan()])
    along = x[:, control]
    if len(x) < _LONG or len(np.unique(along)) < len(x):
        return False
    is_alone = not np.ptp(np.delete(x, control, axis=1), axis=0).any()
    if not (is_alone or (np.diff(along) > 0).all() or (np.diff(along) < 0).all()):
        return False
    if isinstance(problem.domain, MeasuredDomain):
        return True
    fills_domain = np.ptp(problem.span(response)[control].share(along)) >= _COVERED
    has_runs = emulated(problem, response) is not None  # a slice draws them too
    return bool(fills_domain and not has_runs and (is_alone or isinstance(data.codings[control], Times)))


def series_views(measured: Measured, response: int) -> list[LongSeries]:
    """View the response as a long series, if it is one. A close-up is added if it is too long to draw whole."""
    for control in range(len(measured.data.controls)):
        if is_long_series(measured, response, control):
            whole = LongSeries(measured, response, control)
            return [whole, LongSeries(measured, response, control, close_up=True)] if whole.is_outline else [whole]
    return []


class LongSeries:
    """The panels of one response along ``control``, or of a ``close_up`` of its middle rows.

    Attributes:
        is_outline: Whether the rows are so many that only the least and greatest of each short stretch are drawn.
            Unlike a sample, those keep every peak.
        with_draws: Whether to draw the discrepancy's band, which needs the draws of θ*.
    """

    def __init__(self, measured: Measured, response: int, control: int, close_up: bool = False) -> None:
        self.response, self.name = response, measured.data.names[response]
        self.axis = ControlAxis(measured.problem, control, response)
        rows = np.flatnonzero(array(~measured.data.y[:, response].isnan()))
        along = array(measured.data.x[:, control])
        rows = rows[np.argsort(along[rows])]
        self.title = "at the measured rows"
        if close_up:
            rows = rows[(len(rows) - _CLOSE_UP) // 2 :][:_CLOSE_UP]
            self.title = f"a close-up of the middle {_CLOSE_UP} rows"
        self.is_outline = len(rows) > _MOST_ROWS
        if self.is_outline:
            self.title = f"the outline of {len(rows):,} rows"
            rows = rows[self._extremes(measured, rows, along[rows])]
        self.with_draws = measured.solution.formula.targets_l2 and not self.is_outline
        self.measured, self._along = Measured(measured.solution, measured.findings, rows), along[rows]

    def _extremes(self, measured: Measured, rows: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Find the outliers, and each stretch's least and greatest measurement, simulation and misfit."""
        data = measured.data
        with no_graph():
            at_settings = measured.problem.at_data(measured.solution.point[None])[0, :, self.response]
        simulated = array(at_settings[data.setting] * data.scale[self.response])[rows]
        y = array(data.y[:, self.response])[rows]
        stretches = self._by_stretch(np.column_stack([y, simulated, y - simulated]), along)
        outliers = np.flatnonzero(np.isin(rows, measured.rows[measured.outlying[:, self.response]]))
        return np.unique(np.r_[stretches.idxmin().to_numpy().ravel(), stretches.idxmax().to_numpy().ravel(), outliers])

    def _by_stretch(self, table: np.ndarray, along: np.ndarray) -> Any:
        """Group the rows of ``table`` by the stretch of the axis in which their values ``along`` it lie."""
        stretch = (self.axis.range.share(along) * _STRETCHES).astype(int).clip(max=_STRETCHES - 1)
        return pd.DataFrame(table).groupby(stretch)

    def fit_panel(self) -> Panel:
        return Panel(f"{self.name} along {self.axis.name}, {self.title}", self._draw_fit, is_wide=True)

    def discrepancy_panel(self) -> Panel:
        title = f"The discrepancy of {self.name} along {self.axis.name}, {self.title}"
        return Panel(title, self._draw_discrepancy, is_wide=True)

    def _draw_fit(self, ax: Axes) -> None:
        predicted = self.measured.predicted
        self._draw_measured(ax, self.measured.y, "measured")
        self._draw_line(ax, predicted.mean, "corrected prediction", BLUE)
        self._draw_line(ax, predicted.simulator, "calibrated simulator", ORANGE)
        if not self.is_outline:
            self._draw_band(ax, "reality")
        self._finish(ax, literal(self.name))

    def _draw_discrepancy(self, ax: Axes) -> None:
        predicted = self.measured.predicted
        self._draw_measured(ax, self.measured.y - predicted.simulator, "measured − simulator")
        self._draw_line(ax, predicted.discrepancy, "discrepancy", BLUE)
        ax.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
        if self.with_draws:
            self._draw_band(ax, "discrepancy")
        self._finish(ax, f"discrepancy of {literal(self.name)}")

    def _draw_measured(self, ax: Axes, values: np.ndarray, label: str) -> None:
        """Draw the measurements beneath the lines, which so many dots would hide."""
        places, heights = self.axis.place(self._along), values[:, self.response]
        if self.is_outline:
            stretches, (low, high) = self._broken_at_gaps(*self._outline(heights))
            ax.fill_between(stretches, low, high, color=GREY, alpha=0.6, label=label)
        else:
            ax.scatter(places, heights, dot_size(len(heights)), color=INK, linewidths=0, zorder=1.5, label=label)
        ring_outliers(ax, places, heights, self.measured.outlying[:, self.response])

    def _draw_line(self, ax: Axes, values: np.ndarray, label: str, colour: str) -> None:
        """An outline has two lines, a lower and an upper."""
        heights = values[:, self.response]
        along, curves = self._outline(heights) if self.is_outline else (self._along, heights[None])
        places, curves = self._broken_at_gaps(along, curves)
        ax.plot(places, curves.T, color=colour, linewidth=0.8)[0].set_label(label)

    def _draw_band(self, ax: Axes, of: str) -> None:
        places, (low, high) = self._broken_at_gaps(self._along, self.measured.predicted.band(of)[..., self.response])
        ax.fill_between(places, low, high, color=BLUE, alpha=0.18, linewidth=0)

    def _outline(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the middle (s,) of each stretch, and the least and greatest (2, s) of the ``heights`` in it."""
        stretches = self._by_stretch(np.column_stack([self._along, heights]), self._along)
        (first, low), (last, high) = stretches.min().to_numpy().T, stretches.max().to_numpy().T
        return (first + last) / 2, np.stack([low, high])

    def _broken_at_gaps(self, along: np.ndarray, curves: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the places for ``along`` (n,), and the ``curves`` (c, n) with NaN at each gap in the measurements."""
        steps = np.diff(self.axis.range.coordinate(along))
        after = np.flatnonzero(steps > max(_GAP_STEPS * np.median(steps), _GAP_SHARE * steps.sum())) + 1
        return self.axis.place(np.insert(along, after, along[after])), np.insert(curves, after, np.nan, axis=1)

    def _finish(self, ax: Axes, ylabel: str) -> None:
        ax.margins(x=0.01)
        ax.xaxis.set_major_locator(AutoLocator())  # there is room for more ticks than the page's small panels get
        self.axis.finish(ax)
        ax.set_ylabel(ylabel)
        ax.set_title(self.title, fontsize="small")
