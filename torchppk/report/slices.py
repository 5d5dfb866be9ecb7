"""The data and the predictions along one control, with the others held."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..estimation.prediction import Prediction
from ..estimation.solution import Solution
from .canvas import BLUE, INK, ORANGE, array, literal, position, some_axes

__all__ = ["plot_discrepancy", "plot_fit"]

_POINTS = 80
_MOST_DOTS = 2000


class _Slice:
    def __init__(
        self, solution: Solution, along: str | int, at: Mapping[Any, float] | None, response: str | int
    ) -> None:
        problem = solution.problem
        self.data = data = problem.data
        self.has_bands = solution.formula.targets_l2
        self.i, self.j = position(along, data.controls, "along"), position(response, data.names, "response")
        rows = (~data.y[:, self.j].isnan()).nonzero()[:, 0]
        rows = rows[:: -(-len(rows) // _MOST_DOTS)]
        x, self.y = data.x[rows], data.y[rows, self.j]
        spread = (x.amax(0) - x.amin(0)).clamp(min=1e-300)
        others = torch.arange(x.shape[1], device=x.device) != self.i
        self.base = x[((x - x.mean(0)) / spread * others).square().sum(1).argmin()].clone()
        for name, value in (at or {}).items():
            self.base[position(name, data.controls, "A key of at")] = float(value)
        self.dots, axis = x[:, self.i], problem.domain.axes[self.i]
        self.exact = (((x - self.base) * others).abs() <= 1e-9 * spread).all(1)
        low, high = min(axis.low, float(self.dots.min())), max(axis.high, float(self.dots.max()))
        self.line = (
            like(axis.levels, x) if axis.levels else torch.linspace(low, high, _POINTS, dtype=x.dtype, device=x.device)
        )
        self.discrete = bool(axis.levels)
        self.curve = Prediction(solution, self._on_slice(self.line), 0.95)
        self.at_data = self.moved = Prediction(solution, x, 0.95)
        if not self.exact.all():
            self.moved = Prediction(solution, self._on_slice(self.dots), 0.95)

    def _on_slice(self, values: Tensor) -> Tensor:
        x = self.base.repeat(len(values), 1)
        x[:, self.i] = values
        return x

    def column(self, values: Tensor) -> Tensor:
        return values if values.ndim == 1 else values[:, self.j]

    def draw(self, ax: Axes, values: Tensor, band: str | None, label: str, colour: str, style: str = "-") -> None:
        line = array(self.line)
        ax.plot(line, array(self.column(values)), "D" if self.discrete else style, color=colour, label=label)
        if band:
            low, high = (array(self.column(end)) for end in self.curve.band(band))
            if self.discrete:
                ax.vlines(line, low, high, color=colour, alpha=0.3, linewidth=9)
            else:
                ax.fill_between(line, low, high, color=colour, alpha=0.18, linewidth=0)

    def finish(self, ax: Axes, fitted: Tensor, label: str, ylabel: str) -> Axes:
        """Draw each measurement as ``fitted`` on the slice plus its own residual, and name everything."""
        heights = self.column(fitted) + self.y - self.column(self.at_data.mean)
        for rows, face, edge, text in (
            (~self.exact, "none", "#999999", f"{label}, moved here"),
            (self.exact, INK, INK, label),
        ):
            if rows.any():
                ax.scatter(
                    array(self.dots[rows]),
                    array(heights[rows]),
                    14,
                    facecolors=face,
                    edgecolors=edge,
                    linewidths=0.7,
                    label=text,
                )
        held = [f"{name} = {self.base[i]:.4g}" for i, name in enumerate(self.data.controls) if i != self.i]
        ax.set(xlabel=literal(self.data.controls[self.i]), ylabel=literal(ylabel))
        if held:
            ax.set_title(literal("at " + ", ".join(held[:4]) + ", ..." * (len(held) > 4)), fontsize="small")
        ax.legend(fontsize="small")
        return ax


def plot_fit(solution: Solution, ax: Axes | None, along: str | int, at: Any, response: str | int) -> Axes:
    view, (ax,) = _Slice(solution, along, at, response), some_axes(ax, 1)
    view.draw(ax, view.curve.simulator, "simulator" if view.has_bands else None, "calibrated simulator", ORANGE, "--")
    view.draw(ax, view.curve.mean, "reality", "corrected prediction", BLUE)
    return view.finish(ax, view.moved.mean, "measured", view.data.names[view.j])


def plot_discrepancy(solution: Solution, ax: Axes | None, along: str | int, at: Any, response: str | int) -> Axes:
    view, (ax,) = _Slice(solution, along, at, response), some_axes(ax, 1)
    ax.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
    view.draw(ax, view.curve.discrepancy, "discrepancy" if view.has_bands else None, "discrepancy", BLUE)
    return view.finish(ax, view.moved.discrepancy, "residual", f"{view.data.names[view.j]}: reality − simulator")
