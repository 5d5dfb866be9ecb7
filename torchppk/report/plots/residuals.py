"""What the corrected prediction leaves: against each control, against that prediction, and in the order of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .canvas import BLUE, INK, PURPLE, Panel, literal
from .measured import Measured
from .ticks import ControlAxis

__all__ = ["Residuals", "dot_size", "ring_outliers"]

_CROWD = 300  # dots, past which they are drawn small
_MOST_POOLED = 10_000  # dots
_MOST_NUMBERED = 8  # outliers, as in their warning


def dot_size(count: int) -> float:
    return 12.0 if count <= _CROWD else 3.0


def ring_outliers(ax: Axes, places: Any, heights: np.ndarray, outlying: np.ndarray) -> None:
    if outlying.any():
        style: dict[str, Any] = {"s": 70, "facecolors": "none", "edgecolors": PURPLE, "linewidths": 1.4, "zorder": 4}
        ax.scatter(places[outlying], heights[outlying], label="outlier", **style)


class Residuals:
    """Of one response in its own units, or of several ``responses`` together in units of their noise."""

    def __init__(self, measured: Measured, responses: Sequence[int]) -> None:
        self.measured = measured
        residuals = (measured.y - measured.predicted.mean)[:, responses]
        predicted = np.where(np.isnan(residuals), np.nan, measured.predicted.mean[:, responses])
        self.response: int | None = None
        if len(responses) == 1:
            self.response, self.name = responses[0], measured.data.names[responses[0]]
            self.ylabel, self.xlabel = f"residual of {literal(self.name)}", f"predicted {literal(self.name)}"
        else:
            residuals, predicted = residuals / measured.noise[responses], _as_shares(predicted)
            self.name, self.ylabel = "all responses", "residual, in noise sd"
            self.xlabel = "predicted, as a share of each response's range"
        outlying = measured.outlying[:, responses]
        self.rows, columns = _drawn(residuals, outlying)
        self.residuals, self.predicted = residuals[self.rows, columns], predicted[self.rows, columns]
        self.outlying = outlying[self.rows, columns]

    def control_panels(self) -> list[Panel]:
        data = self.measured.data
        controls = range(len(data.controls) - data.numbered)
        return [self._panel(f"against {data.controls[i]}", partial(self._against_control, i)) for i in controls]

    def other_panels(self) -> list[Panel]:
        return [
            self._panel("against the prediction", self._against_prediction),
            self._panel("in order", self._in_order),
        ]

    def _panel(self, title: str, draw: Callable[[Axes], None]) -> Panel:
        return Panel(f"Residuals of {self.name} {title}", draw)

    def _draw(self, ax: Axes, places: Any) -> None:
        ax.scatter(places, self.residuals, dot_size(len(places)), color=INK, linewidths=0, zorder=3)
        ax.axhline(0, color=BLUE, linewidth=1)
        noise = 1.0 if self.response is None else self.measured.noise[self.response]
        ax.axhspan(-2 * noise, 2 * noise, color=BLUE, alpha=0.1, linewidth=0, label="±2 typical noise sd")
        ring_outliers(ax, places, self.residuals, self.outlying)
        ax.margins(y=0.1)
        ax.set_ylabel(self.ylabel)

    def _against_control(self, control: int, ax: Axes) -> None:
        axis = ControlAxis(self.measured.problem, control, self.response)
        self._draw(ax, axis.place(self.measured.x[self.rows, control]))
        axis.finish(ax)

    def _against_prediction(self, ax: Axes) -> None:
        self._draw(ax, self.predicted)
        ax.set_xlabel(self.xlabel)

    def _in_order(self, ax: Axes) -> None:
        positions = self.measured.rows[self.rows]
        self._draw(ax, positions)
        for i in np.flatnonzero(self.outlying)[:_MOST_NUMBERED]:
            where = positions[i], self.residuals[i]
            ax.annotate(str(positions[i]), where, (6, -3), textcoords="offset points", color=PURPLE, fontsize="small")
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10), integer=True))
        ax.set_xlabel("row, counting from 0")


def _as_shares(values: np.ndarray) -> np.ndarray:
    """Each column from 0 at its least to 1 at its greatest."""
    least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)
    return (values - least) / np.where(greatest > least, greatest - least, 1.0)


def _drawn(residuals: np.ndarray, outlying: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row and the column of each dot: all, or a sample of many that holds the outliers."""
    is_present = ~np.isnan(residuals)
    is_sampled = np.random.default_rng(0).random(residuals.shape) * is_present.sum() < _MOST_POOLED
    return np.nonzero(is_present & (is_sampled | outlying))
