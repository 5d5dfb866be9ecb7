"""The data, the calibrated simulator, the corrected prediction and the discrepancy along slices through the controls.

A ``Slice`` varies one control and holds the others. ``trace`` predicts along it, and ``Curves`` draws the result. A
measurement that was taken off the slice is drawn as a partial residual: the slice's prediction plus its own residual.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchppk_emulators.shared.arrays import like

from ...problem.rows import RowError
from ...simulators.row_policies import WholeSeries
from ..subject import position
from .canvas import BLUE, GREY, INK, ORANGE, ControlAxis, Panel, literal, spaced
from .data_plots import Measured, Predicted, dot_size, emulated, ring_outliers

__all__ = ["Curves", "Slice", "choose_slices", "slice_at", "trace"]


_POINTS = (32, 80)  # the fewest and the most along a slice
_VALUES = 1000  # points times responses: a band is computed for every response at once
_MOST_LEVELS = 400
_SAME = 1e-9  # of a control's range
_MOST_SLICES = 9  # of one response
_LEAST_ON_A_CURVE = 3  # the data count as a few curves if each has so many settings, on average
_TITLE_LETTERS = 44  # on a line
_TITLE_LINES = 2
_LONGEST_WORD = 20  # characters of a name or a label in a title


@dataclass(frozen=True)
class Slice:
    response: int
    control: int
    base: np.ndarray | None
    """(d,), the setting at which the other controls are held. With None, the slice follows the measured rows."""
    shown: np.ndarray
    """The indices of the measurements that are drawn."""

    def through(self, values: np.ndarray) -> np.ndarray:
        """Return the settings (n, d) at which the control has these ``values``."""
        assert self.base is not None
        x = np.tile(self.base, (len(values), 1))
        x[:, self.control] = values
        return x

    def holds(self, measured: Measured) -> np.ndarray:
        """Whether each of the measurements shown was taken on the slice."""
        x = measured.x[self.shown]
        if self.base is None:
            return np.ones(len(x), dtype=bool)
        return _agree(x, self.through(x[:, self.control]), measured)

    def settings(self, measured: Measured) -> np.ndarray:
        """Return the settings (n, d) to predict at, across the response's own domain and measurements."""
        if self.base is None:
            x = measured.x[self.shown]
            return x[np.argsort(x[:, self.control], kind="stable")]
        axis = measured.problem.span(self.response)[self.control]
        if axis.levels:
            return self.through(np.array(axis.levels)[spaced(len(axis.levels), _MOST_LEVELS)])
        points = np.clip(_VALUES // len(measured.data.names), *_POINTS)
        return self.through(axis.at(np.linspace(0, 1, points)))


def _agree(x: np.ndarray, other: np.ndarray, measured: Measured) -> np.ndarray:
    return (np.abs(x - other) <= _SAME * np.ptp(measured.x, axis=0)).all(1)


def _central(x: np.ndarray, control: int) -> np.ndarray:
    """Return the row of ``x`` that is nearest their middle in the other controls."""
    spread = np.ptp(x, axis=0)
    offsets = (x - x.mean(0)) / np.where(spread > 0, spread, 1.0)
    return x[np.square(np.delete(offsets, control, axis=1)).sum(1).argmin()].copy()


def _is_series(measured: Measured) -> bool:
    return isinstance(measured.problem.simulator.row_policy, WholeSeries)


def slice_at(measured: Measured, response: int, control: int, at: Mapping[Any, Any] | None = None) -> Slice:
    """Make a slice that shows all the response's measurements. Controls not in ``at`` are held at a central one."""
    data, shown = measured.data, measured.of(response)
    if _is_series(measured):
        if at:
            raise ValueError("The simulator's rows depend on each other, so no control can be held. Leave out at.")
        return Slice(response, control, None, shown)
    x = measured.x[shown]
    moved = x.copy()
    columns = [position(name, data.controls, "A key of at") for name in at or {}]
    for column, value in zip(columns, (at or {}).values(), strict=True):
        moved[:, column] = data.read_value(column, value, "at")
    matches = _agree(x, moved, measured)
    return Slice(response, control, _central(moved[matches] if matches.any() else moved, control), shown)


def _curve_control(measured: Measured, response: int) -> int:
    """Find the control along which the data may be curves: an emulator's grid, or else that with the most values."""
    source = emulated(measured.problem, response)
    if source is not None and source.curve_control is not None:
        return source.curve_control
    x, axes = measured.x[measured.of(response)], measured.problem.span(response)
    return max(range(len(axes)), key=lambda i: (not axes[i].levels, len(np.unique(x[:, i]))))


def _measured_curves(measured: Measured, response: int) -> list[Slice]:
    """Make a slice for each setting of the other controls, if there are few and the data lie on curves at them."""
    control, shown = _curve_control(measured, response), measured.of(response)
    x = measured.x[shown]
    others = np.where(np.arange(x.shape[1]) == control, 0.0, x)
    bases, curve = np.unique(others, axis=0, return_inverse=True)
    if len(bases) > _MOST_SLICES or len(np.unique(x, axis=0)) < _LEAST_ON_A_CURVE * len(bases):
        return []
    return [Slice(response, control, base, shown[curve.ravel() == i]) for i, base in enumerate(bases)]


def choose_slices(measured: Measured, response: int) -> list[Slice]:
    """Choose the slices that show a response best: its measured curves, or else one along each control that varies."""
    axes = measured.problem.span(response)
    if measured.data.numbered:
        return [slice_at(measured, response, len(axes) - 1)]
    if _is_series(measured):
        return [slice_at(measured, response, _curve_control(measured, response))]
    varied = [i for i, axis in enumerate(axes) if axis.low < axis.high][:_MOST_SLICES]
    return _measured_curves(measured, response) or [slice_at(measured, response, i) for i in varied or [0]]


def trace(measured: Measured, slices: Sequence[Slice]) -> list[Curves]:
    """Predict along all the ``slices`` at once, since a band costs hundreds of calls of the simulator."""
    try:
        predicted, rows = _predict_along(measured, slices)
    except RowError:  # the measured rows can always be served
        slices = [replace(one, base=None) for one in slices]
        predicted, rows = _predict_along(measured, slices)
    return [Curves(measured, one, predicted, own) for one, own in zip(slices, rows, strict=True)]


def _predict_along(measured: Measured, slices: Sequence[Slice]) -> tuple[Predicted, list[np.ndarray]]:
    lines = [one.settings(measured) for one in slices]
    x, place = np.unique(np.concatenate(lines), axis=0, return_inverse=True)
    rows = np.split(place.ravel(), np.cumsum([len(line) for line in lines[:-1]], dtype=int))
    return Predicted(measured.solution, like(x, measured.data.x)), rows


class Curves:
    """The panels of one slice, whose settings are the ``rows`` of a prediction that other slices share."""

    def __init__(self, measured: Measured, slice: Slice, predicted: Predicted, rows: np.ndarray) -> None:
        self.measured, self.slice, self.predicted, self.rows = measured, slice, predicted, rows
        self.with_draws = measured.solution.formula.targets_l2  # whether to draw the bands that need the draws of θ*
        self.response, self.control = slice.response, slice.control
        self.x = slice.settings(measured)
        self.name = measured.data.names[self.response]
        self.axis = ControlAxis(measured.problem, self.control, self.response)
        self.along = self.x[:, self.control]
        self.is_line = not self.axis.is_discrete and bool((np.diff(self.along) > 0).all())
        self.on_slice = self.slice.holds(measured)
        self.at_dots = self._predict_at_dots()

    def _predict_at_dots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the discrepancy on the slice, at each measurement's value of the control."""
        measured, shown = self.measured, self.slice.shown
        predicted, rows = measured.predicted, shown
        if not self.on_slice.all():
            x = self.slice.through(measured.x[shown, self.control])
            predicted, rows = Predicted(measured.solution, like(x, measured.data.x)), np.arange(len(x))
        return predicted.mean[rows, self.response], predicted.discrepancy[rows, self.response]

    def fit_panel(self) -> Panel:
        return Panel(f"{self.name} along {self.axis.name}", self._draw_fit)

    def discrepancy_panel(self) -> Panel:
        return Panel(f"The discrepancy of {self.name} along {self.axis.name}", self._draw_discrepancy)

    def _draw_fit(self, ax: Axes) -> None:
        self._draw_curve(ax, self.predicted.simulator, "calibrated simulator", ORANGE, "--")
        if self.with_draws:
            self._draw_band(ax, "simulator", ORANGE)
        self._draw_curve(ax, self.predicted.mean, "corrected prediction", BLUE, "-")
        self._draw_band(ax, "reality", BLUE)
        self._draw_runs(ax)
        self._draw_dots(ax, self.at_dots[0], "measured")
        self._finish(ax, literal(self.name))

    def _draw_discrepancy(self, ax: Axes) -> None:
        ax.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
        self._draw_curve(ax, self.predicted.discrepancy, "discrepancy", BLUE, "-")
        if self.with_draws:
            self._draw_band(ax, "discrepancy", BLUE)
        self._draw_dots(ax, self.at_dots[1], "measured − simulator")
        self._finish(ax, f"discrepancy of {literal(self.name)}")

    def _draw_curve(self, ax: Axes, values: np.ndarray, label: str, colour: str, style: str) -> None:
        heights = values[self.rows, self.response]
        layer = 2.1 if style == "--" else 2.0  # dashes go on top, so that both curves show where they coincide
        form = style if self.is_line else "D"
        ax.plot(self.axis.place(self.along), heights, form, color=colour, zorder=layer, label=label)

    def _draw_band(self, ax: Axes, of: str, colour: str) -> None:
        low, high = self.predicted.band(of)[:, self.rows, self.response]
        if self.is_line:
            ax.fill_between(self.axis.place(self.along), low, high, color=colour, alpha=0.18, linewidth=0)
        else:
            ax.vlines(self.axis.place(self.along), low, high, color=colour, alpha=0.3, linewidth=9)

    def _draw_runs(self, ax: Axes) -> None:
        """Draw an emulator's runs over the slice's own range, since they may reach far past the data."""
        source = emulated(self.measured.problem, self.response)
        if self.slice.base is None or source is None:
            return
        if source.adapter.controls.index(self.control) not in source.emulator.along_columns:
            return
        grid, curves, label = source.runs_along(self.control, self.x)
        ends = self.along[[0, -1]].clip(grid[0], grid[-1])
        along = np.union1d(ends, grid[(ends[0] < grid) & (grid < ends[1])])
        places = ax.convert_xunits(self.axis.place(along))
        lines = [np.column_stack([places, np.interp(along, grid, values)]) for values in curves]
        ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.7, zorder=0.5, label=label))

    def _draw_dots(self, ax: Axes, fitted: np.ndarray, label: str) -> None:
        """Draw each measurement as ``fitted`` on the slice plus its own residual."""
        measured, shown = self.measured, self.slice.shown
        residuals = (measured.y - measured.predicted.mean)[shown, self.response]
        places, heights = self.axis.place(measured.x[shown, self.control]), fitted + residuals
        ring_outliers(ax, places, heights, measured.outlying[shown, self.response])
        style: dict[str, Any] = {"s": dot_size(len(shown)), "linewidths": 0.7, "zorder": 3}
        moved, here = ~self.on_slice, self.on_slice
        if moved.any():
            label_moved = f"{label}, moved here"
            ax.scatter(places[moved], heights[moved], facecolors="none", edgecolors=GREY, label=label_moved, **style)
        if here.any():
            ax.scatter(places[here], heights[here], color=INK, label=label, **style)

    def _finish(self, ax: Axes, ylabel: str) -> None:
        self.axis.finish(ax)
        ax.set_ylabel(ylabel)
        ax.set_title(self._title(), fontsize="small")

    def _title(self) -> str:
        """Say where the other controls are held."""
        data, base = self.measured.data, self.slice.base
        if base is None:
            return "at the measured rows"
        lines: list[list[str]] = []
        for i, (name, coding) in enumerate(zip(data.controls, data.codings, strict=True)):
            if i == self.control:
                continue
            value = f"{base[i]:.4g}" if coding.meaning() is None else coding.text(float(base[i]))
            held = f"{literal(name, _LONGEST_WORD)} = {literal(value, _LONGEST_WORD)}"
            if not lines or len(", ".join([*lines[-1], held])) > _TITLE_LETTERS:
                lines.append([])
            lines[-1].append(held)
        if not lines:
            return ""
        text = ",\n".join(", ".join(line) for line in lines[:_TITLE_LINES])
        return f"at {text}, ..." if len(lines) > _TITLE_LINES else f"at {text}"
