"""The PK loss beside the PPK loss, over the bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..estimation.solution import Solution
from ..losses.base import loss_units
from ..losses.ppk import PPK
from ..problem.simulator.derivatives import computing
from ..search.marquardt import Marquardt
from .canvas import BLUE, INK, ORANGE, array, literal, some_axes

__all__ = ["plot_landscape"]


class _Landscapes:
    def __init__(self, solution: Solution) -> None:
        own = solution.formula.settings() if isinstance(solution.formula, PPK) else {}
        self.loss = PPK(solution.model, eta=own.get("eta", 1.0), penalty=own.get("penalty", "smoothed"))
        self.point, self.space, self.landscape = solution.point, self.loss.problem.space, self.loss.landscape()
        self.mix = like([[1.0, 0.0], [1.0, self.loss.eta]], self.point)
        self.labels = ["PK", f"PPK, η = {self.loss.eta:.3g}"]
        self.estimate = self.user(self.point)
        span = solution.linearisation.span
        self.lowest = torch.minimum(self.space.clamp(self.point - span / 2), self.space.upper - span)
        self.span = span

    def user(self, unit: Tensor) -> np.ndarray:
        return array(self.space.free_values(unit))

    def line(self, i: int, fine: int, coarse: int) -> Tensor:
        """Values of one parameter across its span, and the estimate's."""
        shares = like(np.linspace(0, 1, fine if self.landscape.cheap else coarse), self.point)
        return torch.cat([self.lowest[i] + self.span[i] * shares, self.point[i, None]]).sort().values

    def values(self, points: Tensor) -> np.ndarray:
        """(2, B): PK and PPK."""
        return array(
            self.mix @ by_rows(self.loss.terms, points, width=self.landscape.width).T * loss_units(self.loss.problem)
        )

    def profile(self, i: int, line: Tensor) -> np.ndarray:
        """(2, len(line)): each loss minimised over the other parameters, from the estimate."""
        start = self.point.repeat(len(line), 1)
        start[:, i] = line
        box = self.landscape.box.holding(torch.arange(len(self.point), device=line.device) == i, start)
        optimiser = Marquardt(8 if self.landscape.cheap else 3, rtol=1e-4, damping=1e-3)
        landscapes = self.loss.replace(eta=0.0).landscape(), self.landscape
        found = torch.cat([landscape.descend(start, optimiser, box).point for landscape in landscapes])
        values = self.values(found).reshape(2, 2, -1)  # each loss at both minimisers
        return np.fmin(values[:, 0], values[:, 1])

    def name(self, ax: Axes, i: int, side: str) -> None:
        settings = {f"{side}label": literal(self.space.free_names[i])}
        if self.space.logarithmic[self.space.free[i]]:
            settings[f"{side}scale"] = "log"
        ax.set(**settings)

    def curves(self, ax: Axes, i: int) -> None:
        alone = len(self.point) == 1
        line = self.line(i, 400, 100) if alone else self.line(i, 21, 7)
        values = self.values(line[:, None]) if alone else self.profile(i, line)
        theta = self.user(line[:, None].expand(-1, len(self.point)))[:, i]
        for row, label, colour, style in zip(values, self.labels, (ORANGE, BLUE), ("--", "-"), strict=True):
            ax.plot(theta, np.where(np.isfinite(row), row, np.nan), style, color=colour, label=label)
        ax.axvline(self.estimate[i], color=INK, linewidth=0.8, label="estimate")
        seen = values[np.isfinite(values)]
        steep = len(seen) and seen.max() > 20 * seen.min() > 0
        ax.set(ylabel="loss" if alone else "profile loss", yscale="log" if steep else "linear")
        self.name(ax, i, "x")
        if i == 0:
            ax.legend(fontsize="small")

    def contours(self, axes: list[Axes]) -> None:
        lines = self.line(0, 48, 18), self.line(1, 48, 18)
        points = torch.cartesian_prod(*lines)
        theta = self.user(points).T.reshape(2, len(lines[0]), -1)
        for ax, values, label in zip(axes, self.values(points), self.labels, strict=True):
            heights = np.ma.masked_invalid(np.log10(np.maximum(values, 1e-300))).reshape(theta[0].shape)
            shades = ax.contourf(*theta, heights, 14, cmap="Blues_r")
            ax.figure.colorbar(shades, ax=ax, label="log₁₀ loss")
            ax.plot(*self.estimate, "x", color=ORANGE, markersize=9, markeredgewidth=2, label="estimate")
            ax.set_title(label, fontsize="medium")
            self.name(ax, 0, "x")
            self.name(ax, 1, "y")
        axes[0].legend(fontsize="small")


def plot_landscape(solution: Solution, axes: Any) -> list[Axes]:
    drawn = some_axes(axes, len(solution.point))
    with computing():
        landscapes = _Landscapes(solution)
        if len(drawn) == 2:
            landscapes.contours(drawn)
        else:
            for i, ax in enumerate(drawn):
                landscapes.curves(ax, i)
    return drawn
