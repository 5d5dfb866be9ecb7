"""The data, the calibrated simulator and the corrected prediction along a slice, and the discrepancy along it."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchppk_emulators.shared.arrays import like

from .canvas import BLUE, GREY, INK, ORANGE, Panel, literal
from .measured import Measured, Predicted
from .residuals import dot_size, ring_outliers
from .runs import run_curves
from .slices import Trace
from .ticks import ControlAxis

__all__ = ["Curves"]

_TITLE_LETTERS = 44  # on a line
_TITLE_LINES = 2
_LONGEST_WORD = 20  # characters of a name or a label in a title


class Curves:
    """The panels of one trace. ``with_draws`` says whether to draw the bands that need the draws of θ*."""

    def __init__(self, measured: Measured, trace: Trace, with_draws: bool) -> None:
        self.measured, self.trace, self.slice = measured, trace, trace.slice
        self.with_draws = with_draws and measured.solution.formula.targets_l2
        self.response, self.control = trace.slice.response, trace.slice.control
        self.name = measured.data.names[self.response]
        self.axis = ControlAxis(measured.problem, self.control, self.response)
        self.along = trace.x[:, self.control]
        self.is_line = not self.axis.is_discrete and bool((np.diff(self.along) > 0).all())
        self.on_slice = self.slice.holds(measured)
        self.at_dots = self._predict_at_dots()

    def _predict_at_dots(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the discrepancy on the slice, at each measurement's value of the control."""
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
        predicted = self.trace.predicted
        self._draw_curve(ax, predicted.simulator, "calibrated simulator", ORANGE, "--")
        if self.with_draws:
            self._draw_band(ax, "simulator", ORANGE)
        self._draw_curve(ax, predicted.mean, "corrected prediction", BLUE, "-")
        self._draw_band(ax, "reality", BLUE)
        self._draw_runs(ax)
        self._draw_dots(ax, self.at_dots[0], "measured")
        self._finish(ax, literal(self.name))

    def _draw_discrepancy(self, ax: Axes) -> None:
        ax.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
        self._draw_curve(ax, self.trace.predicted.discrepancy, "discrepancy", BLUE, "-")
        if self.with_draws:
            self._draw_band(ax, "discrepancy", BLUE)
        self._draw_dots(ax, self.at_dots[1], "measured − simulator")
        self._finish(ax, f"discrepancy of {literal(self.name)}")

    def _draw_curve(self, ax: Axes, values: np.ndarray, label: str, colour: str, style: str) -> None:
        heights = values[self.trace.rows, self.response]
        layer = 2.1 if style == "--" else 2.0  # dashes go on top, so that both curves show where they coincide
        form = style if self.is_line else "D"
        ax.plot(self.axis.place(self.along), heights, form, color=colour, zorder=layer, label=label)

    def _draw_band(self, ax: Axes, of: str, colour: str) -> None:
        low, high = self.trace.predicted.band(of)[:, self.trace.rows, self.response]
        if self.is_line:
            ax.fill_between(self.axis.place(self.along), low, high, color=colour, alpha=0.18, linewidth=0)
        else:
            ax.vlines(self.axis.place(self.along), low, high, color=colour, alpha=0.3, linewidth=9)

    def _draw_runs(self, ax: Axes) -> None:
        """Over the slice's own range, since they may reach far past the data."""
        if self.slice.base is None:
            return
        runs = run_curves(self.measured.problem, self.response, self.control, self.trace.x)
        if runs is None:
            return
        ends = self.along[[0, -1]].clip(runs.along[0], runs.along[-1])
        along = np.union1d(ends, runs.along[(ends[0] < runs.along) & (runs.along < ends[1])])
        places = ax.convert_xunits(self.axis.place(along))
        lines = [np.column_stack([places, np.interp(along, runs.along, values)]) for values in runs.values]
        ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.7, zorder=0.5, label=runs.label))

    def _draw_dots(self, ax: Axes, fitted: np.ndarray, label: str) -> None:
        """Each measurement as ``fitted`` on the slice plus its own residual."""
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
        """Where the other controls are held."""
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
