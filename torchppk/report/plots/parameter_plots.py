"""Plots over the parameters: the draws of θ* beside the prior, Sobol indices, and the PK and PPK losses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ...findings import Findings
from ...inference.estimate import Solution
from ...inference.sobol import plausible_box
from ...losses.batch_loss import PriorTerm
from ...losses.module import loss_units
from ...losses.ppk import PPK
from ...problem.priors import Prior
from ...search.marquardt import Marquardt
from ...simulators.derivatives import no_graph
from ..summary import shared_basins
from .canvas import (
    BLUE,
    INK,
    ORANGE,
    Panel,
    add_legend,
    array,
    few_ticks,
    given_axes,
    legend_entries,
    literal,
    log_scale,
    name_rows,
    rows_height,
)

__all__ = ["COARSE", "Draws", "Landscapes", "draw_pairs", "indices_panel"]


_BINS = 40
_DOTS = 1000
_CURVE_POINTS = 200
_LOG_RATIO = 5.0  # a parameter on a log scale is drawn on one if the ends of its view differ by this factor
_PRIOR_REACH = 4.0  # a view grows by at most this factor to take in the prior, so that the draws keep their shape
_MARGIN = 0.04  # a share of the view
_CELL = 2.2  # inches, for each axes of a matrix of pairs
_MOST_PAIRED = 6  # parameters in that matrix, by default


def _name_axis(ax: Axes, side: str, name: str, is_log: bool) -> None:
    """Label the axis ``side``, "x" or "y", and give it the parameter's scale."""
    ax.set(**{f"{side}label": literal(name)})
    if is_log:
        log_scale(ax, side)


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
        """Return the prior's density, truncated to the bounds. A joint prior's margin is a KDE of its sample."""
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
        _name_axis(ax, side, self.name, self.is_log)


class Draws:
    """Histograms and scatter plots of the draws in ``findings``. Parameters are counted among the free ones."""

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
        """List all the pairs, the most correlated first."""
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
        """Return draws from the prior, or values spread over the view if it is flat. Those out of bounds are NaN."""
        assert self._prior_draws is not None
        values = self._prior_draws[:, marginal.column]
        if marginal.prior_sample is None:
            values = self._rng.permutation(marginal.evenly(marginal.view, len(values)))
        return np.where((marginal.bounds[0] <= values) & (values <= marginal.bounds[1]), values, np.nan)


def draw_pairs(draws: Draws, axes: Any, chosen: Sequence[int] | None) -> list[Axes]:
    """Draw a scatter plot matrix, with histograms on its diagonal and nothing above. Return its axes row by row."""
    if chosen is None:
        by_correlation = dict.fromkeys(i for pair in draws.strongest_pairs() for i in pair)
        chosen = sorted(list(by_correlation)[:_MOST_PAIRED]) or [0]
    size = len(chosen)
    if axes is None:
        from matplotlib import pyplot

        side = _CELL * max(size, 3)
        axes = pyplot.figure(figsize=(side, side), layout="constrained").subplots(size, size)
    square = given_axes(axes, size * size)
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


def indices_panel(table: pd.DataFrame) -> Panel:
    def draw(ax: Axes) -> None:
        rows = np.arange(len(table))
        ax.barh(rows, table["first_order"], 0.7, color=BLUE, zorder=2, label="first-order")
        ax.barh(rows, table["total_order"], 0.7, color=BLUE, alpha=0.3, label="total")
        name_rows(ax, list(table.index))
        ax.set(xlim=(0, 1), xlabel="share of the simulator's variance")

    return Panel("The Sobol indices of each parameter", draw, rows_height(len(table)))


# The PK loss beside the PPK loss, over the bounds.

_CONTOURS = 14
_STEEP = 20.0  # a loss that varies by a greater factor is drawn on a log scale
_LEAST_LOSS = 1e-300  # in place of 0, which has no logarithm
_STEP_COST = 3  # values of the loss that cost as much as a step of the optimiser, with its gradient


class Resolution(NamedTuple):
    """How finely the losses are drawn."""

    curve: int  # points along the only parameter
    contour: int  # points along each of two parameters
    profile: int  # points along each of more parameters
    steps: int  # the optimiser's steps at each point of a profile


_FINE, COARSE = Resolution(400, 40, 20, 8), Resolution(100, 18, 7, 3)


class Landscapes:
    """Curves, contours or profiles of the PK and PPK losses, which include any prior's term, as the search's does.

    By default the resolution is fine if the loss is cheap, and otherwise coarse.
    """

    def __init__(self, solution: Solution, resolution: Resolution | None = None) -> None:
        own = solution.formula.settings() if isinstance(solution.formula, PPK) else {}
        self.point, self.space = solution.point, solution.problem.space
        with no_graph():
            self.loss = PPK(solution.model, eta=own.get("eta", 1.0), penalty=own.get("penalty", "smoothed"))
            self.lower, self.upper = plausible_box(solution.linearisation, self.point)
        self.objective = self.loss.objective()
        self.resolution = resolution or (_FINE if self.objective.budget.is_cheap else COARSE)
        self.prior_term = PriorTerm(self.space, solution.model.temperature)
        self.labels = ["PK", f"PPK, η = {self.loss.eta:.3g}"]
        self.estimate = array(self.space.free_values(self.point))

    def panels(self) -> list[Panel]:
        """Make a panel for each free parameter. With two parameters, each panel has the contours of one loss."""
        if self.space.size == 2:
            return [Panel(label, partial(self._draw_contours, i)) for i, label in enumerate(self.labels)]
        names = self.space.free_names
        return [Panel(f"The loss along {name}", partial(self._draw_curves, i)) for i, name in enumerate(names)]

    @property
    def values_a_panel(self) -> int:
        """The cost of one panel, in evaluations of the loss."""
        if self.space.size == 1:
            return self.resolution.curve
        if self.space.size == 2:
            return self.resolution.contour**2 // 2
        return len(self.labels) * self.resolution.profile * (self.resolution.steps + 1) * _STEP_COST

    def values(self, points: Tensor) -> np.ndarray:
        """Return the PK and PPK losses at ``points``, as (2, B)."""
        with no_graph():
            projected, penalty = by_rows(self.loss.terms, points, width=self.objective.width).T
            losses = torch.stack([projected, projected + self.loss.eta * penalty]) + self.prior_term(points)
        return array(losses * loss_units(self.loss.problem))

    def _line(self, i: int, count: int) -> Tensor:
        """Return ``count`` values of coordinate ``i`` across the box, with the estimate's own value added."""
        across = torch.lerp(self.lower[i], self.upper[i], like(np.linspace(0, 1, count), self.point))
        return torch.cat([across, self.point[i, None]]).sort().values

    def _profile(self, i: int, starts: Tensor) -> np.ndarray:
        """Minimise each loss from ``starts`` over the parameters other than ``i``, and return the minima (2, B)."""
        is_held = torch.arange(self.space.size, device=starts.device) == i
        box = self.objective.box.holding(is_held, starts)
        optimiser = Marquardt(self.resolution.steps, rtol=1e-4, damping=1e-3)
        with no_graph():
            objectives = self.loss.replace(eta=0.0).objective(), self.objective
            found = [objective.descend(starts, optimiser, box).point for objective in objectives]
        return np.fmin(*map(self.values, found))  # either loss may be lower at the other's minimiser

    def _draw_curves(self, i: int, ax: Axes) -> None:
        is_alone = self.space.size == 1
        line = self._line(i, self.resolution.curve if is_alone else self.resolution.profile)
        points = self.point.repeat(len(line), 1)
        points[:, i] = line
        values = self.values(points) if is_alone else self._profile(i, points)
        values[~np.isfinite(values)] = np.nan
        theta = array(self.space.free_values(points))[:, i]
        ax.plot(theta, values[0], "--", color=ORANGE, label=self.labels[0])
        ax.plot(theta, values[1], "-", color=BLUE, label=self.labels[1])
        ax.axvline(self.estimate[i], color=INK, linewidth=0.8, label="estimate")
        ax.set_ylabel("loss" if is_alone else "profile loss")
        if 0 < _STEEP * np.fmin.reduce(values, None) < np.fmax.reduce(values, None):
            log_scale(ax, "y")
        _name_axis(ax, "x", self.space.free_names[i], bool(self.space.in_logs[i]))

    @cached_property
    def _surfaces(self) -> tuple[np.ndarray, np.ndarray]:
        """Two parameters on a grid, and both losses there: each is (2, rows, columns)."""
        lines = [self._line(i, self.resolution.contour) for i in range(2)]
        points, shape = torch.cartesian_prod(*lines), (2, len(lines[0]), len(lines[1]))
        return array(self.space.free_values(points)).T.reshape(shape), self.values(points).reshape(shape)

    def _draw_contours(self, loss: int, ax: Axes) -> None:
        theta, values = self._surfaces
        heights = np.ma.masked_invalid(np.log10(np.maximum(values[loss], _LEAST_LOSS)))
        shades = ax.contourf(*theta, heights, _CONTOURS, cmap="Blues_r")
        ax.figure.colorbar(shades, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="log₁₀ loss", ticks=MaxNLocator(4))
        ax.plot(*self.estimate, "x", color=ORANGE, markersize=9, markeredgewidth=2, clip_on=False, label="estimate")
        ax.set_title(self.labels[loss], fontsize="medium")
        for i, side in enumerate("xy"):
            _name_axis(ax, side, self.space.free_names[i], bool(self.space.in_logs[i]))
