"""The draws of θ* beside the prior: each parameter alone, and the parameters in pairs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from torch import Tensor

from ...findings import Findings
from ...problem.prior.prior import Prior
from ..results import shared_basins
from .canvas import BLUE, INK, ORANGE, Panel, add_legend, array, legend_entries, some_axes
from .ticks import few_ticks, name_parameter

__all__ = ["Draws", "plot_pairs"]

_BINS = 40
_DOTS = 1000
_CURVE_POINTS = 200
_LOG_RATIO = 5.0  # of the ends of a view, above which a parameter on a log scale is drawn on one
_PRIOR_REACH = 4.0  # a view grows by at most this factor to take in the prior, so that the draws keep their shape
_MARGIN = 0.04  # of a view
_CELL = 2.2  # inches, for each axes of a matrix of pairs
_MOST_PAIRED = 6  # parameters in that matrix, by default


class _Marginal:
    """One free parameter. ``ends`` hold its draws but for a few far ones, and ``view`` also its prior if it can."""

    def __init__(self, findings: Findings, column: int, interval: Tensor, prior: Prior | None) -> None:
        assert findings.draws is not None
        self.column, self.prior = column, prior
        self.name, self.bounds = list(findings.bounds.items())[column]
        self.values, self.estimate = array(findings.draws[:, column]), float(findings.theta[column])
        self.low, self.high = interval[column].tolist()
        self.prior_sample = None if prior is None else prior.sample_of(column)
        self.ends = self._ends()
        self.view = self._view()
        self.is_log = len(self.bounds) == 3 and 0 < _LOG_RATIO * self.view[0] < self.view[1]

    def _ends(self) -> tuple[float, float]:
        margin = self.high - self.low or 1e-6 * (abs(self.estimate) or 1.0)
        low, high = max(self.values.min(), self.low - margin), min(self.values.max(), self.high + margin)
        if high - low < margin / 100:  # the draws coincide
            return max(self.low - margin, self.bounds[0]), min(self.high + margin, self.bounds[1])
        return min(low, self.low), max(high, self.high)

    def _view(self) -> tuple[float, float]:
        low, high = self.ends
        if self.prior_sample is None:
            return low, high
        least, most = np.quantile(self.prior_sample, [0.01, 0.99]).clip(*self.bounds[:2])
        reach = (_PRIOR_REACH - 1) / 2 * (high - low)
        return float(np.clip(least, low - reach, low)), float(np.clip(most, high, high + reach))

    def evenly(self, ends: tuple[float, float], count: int) -> np.ndarray:
        return np.geomspace(*ends, count) if self.is_log else np.linspace(*ends, count)

    def prior_density(self, values: np.ndarray) -> np.ndarray:
        """Of the prior within the bounds. A joint prior's margin is smoothed from its sample."""
        assert self.prior is not None and self.prior_sample is not None
        columns, density = next(factor for factor in self.prior.factors if self.column in factor.columns)
        if len(columns) == 1:
            heights = np.exp(density.log(values[:, None]))
        else:
            heights = stats.gaussian_kde(self.prior_sample)(values)
        low, high = self.bounds[:2]
        inside = np.count_nonzero((low <= self.prior_sample) & (self.prior_sample <= high))
        within = (low <= values) & (values <= high)
        return np.where(within, heights, np.nan) * len(self.prior_sample) / max(inside, 1)

    def name_axis(self, ax: Axes, side: str) -> None:
        low, high = np.log(self.view) if self.is_log else self.view
        limits = np.array([low, high]) + _MARGIN * (high - low) * np.array([-1, 1])
        ax.set(**{f"{side}lim": np.exp(limits) if self.is_log else limits})
        name_parameter(ax, side, self.name, self.is_log)


class Draws:
    """The panels, for ``findings`` that hold the draws. Parameters are counted among the free ones."""

    def __init__(self, findings: Findings, interval: Tensor, prior: Prior | None) -> None:
        assert findings.draws is not None
        free = [i for i, entry in enumerate(findings.bounds.values()) if isinstance(entry, list)]
        self.marginals = [_Marginal(findings, column, interval, prior) for column in free]
        self.names = [marginal.name for marginal in self.marginals]
        others = [array(theta) for theta, _ in shared_basins(findings) if not theta.equal(findings.theta)]
        self._basins = np.reshape(others if len(shared_basins(findings)) > 1 else [], (-1, len(findings.theta)))
        self._rng = np.random.default_rng(0)
        self._prior_draws = None if prior is None else array(prior.draw_into(findings.draws[:_DOTS], self._rng))
        ranks = stats.rankdata(array(findings.draws)[:, free], axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):  # draws on a bound may all be equal
            self.correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(ranks.T)))

    def histogram(self, i: int) -> Panel:
        return Panel(f"The draws of {self.names[i]}", partial(self._draw_histogram, self.marginals[i]))

    def pair(self, i: int, j: int) -> Panel:
        return Panel(f"The draws of {self.names[i]} and {self.names[j]}", partial(self._draw_pair, i, j))

    def strongest_pairs(self) -> list[tuple[int, int]]:
        """All the pairs, from the most correlated."""
        return sorted(combinations(range(len(self.names)), 2), key=lambda pair: -abs(self.correlation[pair]))

    def _draw_histogram(self, marginal: _Marginal, ax: Axes) -> None:
        edges = marginal.evenly(marginal.ends, _BINS + 1)
        ax.axvspan(marginal.low, marginal.high, color=BLUE, alpha=0.12, linewidth=0, label="95% interval")
        ax.hist(marginal.values, edges.tolist(), color=BLUE)
        ax.axvline(marginal.estimate, color=INK, linewidth=1, label="estimate")
        for basin in self._basins:
            ax.axvline(basin[marginal.column], color=INK, linewidth=1, linestyle=":", label="other basin")
        if marginal.prior_sample is not None:
            values = marginal.evenly(marginal.view, _CURVE_POINTS)
            bin_width = values * np.log(edges[1] / edges[0]) if marginal.is_log else edges[1] - edges[0]
            expected = len(marginal.values) * bin_width * marginal.prior_density(values)
            tallest = ax.get_ylim()[1]
            ax.plot(values, expected, color=ORANGE, label="prior")
            ax.set_ylim(0, min(ax.get_ylim()[1], 2 * tallest))  # a density may be infinite at an end
        marginal.name_axis(ax, "x")
        ax.set_ylabel("draws")

    def _draw_pair(self, i: int, j: int, ax: Axes) -> None:
        first, second = self.marginals[i], self.marginals[j]
        if first.prior_sample is not None or second.prior_sample is not None:
            ax.scatter(self._under_prior(first), self._under_prior(second), 5, ORANGE, alpha=0.2, lw=0, label="prior")
        ax.scatter(first.values[:_DOTS], second.values[:_DOTS], 5, BLUE, alpha=0.5, lw=0, label="draws")
        ax.plot(first.estimate, second.estimate, "x", color=INK, markersize=7, markeredgewidth=1.6, label="estimate")
        first.name_axis(ax, "x")
        second.name_axis(ax, "y")
        ax.set_title(f"rank correlation {self.correlation[i, j]:z.2f}", fontsize="small")

    def _under_prior(self, marginal: _Marginal) -> np.ndarray:
        """Draws from the prior, or spread over the view if it is flat. Those out of bounds are NaN."""
        assert self._prior_draws is not None
        values = self._prior_draws[:, marginal.column]
        if marginal.prior_sample is None:
            values = self._rng.permutation(marginal.evenly(marginal.view, len(values)))
        return np.where((marginal.bounds[0] <= values) & (values <= marginal.bounds[1]), values, np.nan)


def _most_correlated(draws: Draws) -> list[int]:
    in_turn = dict.fromkeys(i for pair in draws.strongest_pairs() for i in pair)
    return sorted(list(in_turn)[:_MOST_PAIRED]) or [0]


def plot_pairs(draws: Draws, axes: Any, chosen: Sequence[int] | None) -> list[Axes]:
    """A square of axes, row by row: histograms on its diagonal, pairs below it, and nothing above."""
    chosen = chosen or _most_correlated(draws)
    size = len(chosen)
    if axes is None:
        from matplotlib import pyplot

        side = _CELL * max(size, 3)
        axes = pyplot.figure(figsize=(side, side), layout="constrained").subplots(size, size)
    square = some_axes(axes, size * size)
    for place, ax in enumerate(square):
        row, column = divmod(place, size)
        few_ticks(ax)
        ax.tick_params(labelsize="small")
        if column > row:
            ax.set_axis_off()
        elif column == row:
            draws.histogram(chosen[row]).draw(ax)
        else:
            draws.pair(chosen[column], chosen[row]).draw(ax)
    entries = legend_entries(square)
    if size == 1:
        add_legend(square[0], entries)
    else:
        square[size - 1].legend(list(entries.values()), list(entries), loc="center", fontsize="small", frameon=False)
    return square
