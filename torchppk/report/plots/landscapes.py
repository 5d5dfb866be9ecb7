"""The PK loss beside the PPK loss, over the bounds."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ...estimation.solution import Solution
from ...losses.base import loss_units
from ...losses.ppk import PPK
from ...losses.prior_term import PriorTerm, temperature
from ...problem.simulator.derivatives import computing
from ...search.marquardt import Marquardt
from ...uncertainty.sensitivity import plausible_box
from .canvas import BLUE, INK, ORANGE, Panel, array
from .ticks import mark_logarithms, name_parameter

__all__ = ["COARSE", "Landscapes"]

_CONTOURS = 14
_STEEP = 20.0  # a loss that varies by a greater factor is drawn on a log scale
_LEAST_LOSS = 1e-300  # in place of 0, which has no logarithm
_STEP_COST = 3  # values of the loss that cost as much as a step of the optimiser, with its gradient


class Resolution(NamedTuple):
    curve: int
    """Points along the only parameter."""
    contour: int
    """Points along each of two."""
    profile: int
    """Points along each of more."""
    steps: int
    """Of the optimiser, at each point of a profile."""


_FINE, COARSE = Resolution(400, 40, 20, 8), Resolution(100, 18, 7, 3)


class Landscapes:
    """Both losses include the term of any prior, as the search's does. They are fine if the simulator is batched."""

    def __init__(self, solution: Solution, resolution: Resolution | None = None) -> None:
        own = solution.formula.settings() if isinstance(solution.formula, PPK) else {}
        self.point, self.space = solution.point, solution.problem.space
        with computing():
            self.loss = PPK(solution.model, eta=own.get("eta", 1.0), penalty=own.get("penalty", "smoothed"))
            self.lower, self.upper = plausible_box(solution.linearisation, self.point)
        self.landscape = self.loss.landscape()
        self.resolution = resolution or (_FINE if self.landscape.cheap else COARSE)
        self.prior_term = PriorTerm(self.space, temperature(solution.model))
        self.labels = ["PK", f"PPK, η = {self.loss.eta:.3g}"]
        self.estimate = self._in_users_units(self.point)

    def panels(self) -> list[Panel]:
        """One for each free parameter. For two, they are the contours of each loss."""
        if self.space.size == 2:
            return [Panel(label, partial(self._draw_contours, i)) for i, label in enumerate(self.labels)]
        names = self.space.free_names
        return [Panel(f"The loss along {name}", partial(self._draw_curves, i)) for i, name in enumerate(names)]

    @property
    def values_a_panel(self) -> int:
        """What a panel costs, in values of the loss."""
        if self.space.size == 1:
            return self.resolution.curve
        if self.space.size == 2:
            return self.resolution.contour**2 // 2
        return len(self.labels) * self.resolution.profile * (self.resolution.steps + 1) * _STEP_COST

    def values(self, points: Tensor) -> np.ndarray:
        """(2, B): PK and PPK."""
        with computing():
            projected, penalty = by_rows(self.loss.terms, points, width=self.landscape.width).T
            losses = torch.stack([projected, projected + self.loss.eta * penalty]) + self.prior_term(points)
        return array(losses * loss_units(self.loss.problem))

    def _in_users_units(self, points: Tensor) -> np.ndarray:
        return array(self.space.free_values(points))

    def _line(self, i: int, count: int) -> Tensor:
        """Values of one coordinate across the box, and the estimate's."""
        across = torch.lerp(self.lower[i], self.upper[i], like(np.linspace(0, 1, count), self.point))
        return torch.cat([across, self.point[i, None]]).sort().values

    def _profile(self, i: int, starts: Tensor) -> np.ndarray:
        """(2, B): each loss, minimised from ``starts`` over the parameters other than ``i``."""
        is_held = torch.arange(self.space.size, device=starts.device) == i
        box = self.landscape.box.holding(is_held, starts)
        optimiser = Marquardt(self.resolution.steps, rtol=1e-4, damping=1e-3)
        with computing():
            landscapes = self.loss.replace(eta=0.0).landscape(), self.landscape
            found = [landscape.descend(starts, optimiser, box).point for landscape in landscapes]
        return np.fmin(*map(self.values, found))  # either loss may be lower at the other's minimiser

    def _draw_curves(self, i: int, ax: Axes) -> None:
        is_alone = self.space.size == 1
        line = self._line(i, self.resolution.curve if is_alone else self.resolution.profile)
        points = self.point.repeat(len(line), 1)
        points[:, i] = line
        values = self.values(points) if is_alone else self._profile(i, points)
        values[~np.isfinite(values)] = np.nan
        theta = self._in_users_units(points)[:, i]
        ax.plot(theta, values[0], "--", color=ORANGE, label=self.labels[0])
        ax.plot(theta, values[1], "-", color=BLUE, label=self.labels[1])
        ax.axvline(self.estimate[i], color=INK, linewidth=0.8, label="estimate")
        ax.set_ylabel("loss" if is_alone else "profile loss")
        if 0 < _STEEP * np.fmin.reduce(values, None) < np.fmax.reduce(values, None):
            ax.set_yscale("log")
            mark_logarithms(ax.yaxis)
        self._name_axis(ax, i, "x")

    @cached_property
    def _surfaces(self) -> tuple[np.ndarray, np.ndarray]:
        """Two parameters on a grid, and both losses there: each is (2, rows, columns)."""
        lines = [self._line(i, self.resolution.contour) for i in range(2)]
        points, shape = torch.cartesian_prod(*lines), (2, len(lines[0]), len(lines[1]))
        return self._in_users_units(points).T.reshape(shape), self.values(points).reshape(shape)

    def _draw_contours(self, loss: int, ax: Axes) -> None:
        theta, values = self._surfaces
        heights = np.ma.masked_invalid(np.log10(np.maximum(values[loss], _LEAST_LOSS)))
        shades = ax.contourf(*theta, heights, _CONTOURS, cmap="Blues_r")
        ax.figure.colorbar(shades, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="log₁₀ loss", ticks=MaxNLocator(4))
        ax.plot(*self.estimate, "x", color=ORANGE, markersize=9, markeredgewidth=2, clip_on=False, label="estimate")
        ax.set_title(self.labels[loss], fontsize="medium")
        self._name_axis(ax, 0, "x")
        self._name_axis(ax, 1, "y")

    def _name_axis(self, ax: Axes, i: int, side: str) -> None:
        name_parameter(ax, side, self.space.free_names[i], bool(self.space.in_logs[i]))
