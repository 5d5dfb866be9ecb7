"""Plots at the measurements and the runs: residuals, rows of responses, and an emulator's leave-one-out errors.

``Measured`` and ``Predicted`` hold the data and the prediction for all the plots, as NumPy arrays in the user's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchppk_emulators import GPEmulator
from torchppk_emulators.selection import LeaveOneOut, accuracy
from torchppk_emulators.shared.arrays import like

from ...findings import Findings
from ...inference.estimate import Solution
from ...inference.prediction import Prediction
from ...model.posing import Problem
from ...simulators.derivatives import no_graph
from ...simulators.emulated import EmulatorAdapter
from .canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    ControlAxis,
    Panel,
    array,
    literal,
    log_scale,
    name_rows,
    rows_height,
    spaced,
)

__all__ = [
    "Measured",
    "Predicted",
    "ResidualPanels",
    "ResponseRows",
    "dot_size",
    "emulated",
    "left_out",
    "ring_outliers",
]


_MOST_DOTS = 2000  # dots of one response; more only darken a plot
_MOST_RUNS = 60  # more curves only darken a panel
_SAME = 1e-6  # a share of a control's value, which may have been through float32
_CROWD = 300  # more dots than this are drawn small
_MOST_POOLED = 10_000  # dots in a panel of several responses' residuals
_MOST_NUMBERED = 8  # outliers that are numbered, as in their warning
_MOST_DOTS_A_ROW = 100
_WIDE = 100.0  # responses whose sizes differ by a greater factor need a log scale
_MARGIN = 0.05  # a share of an axis
_MOST_LEFT_OUT_DOTS = 1000
_MOST_LEFT_OUT_RUNS = 100  # runs whose errors are drawn as curves


class Predicted:
    """A prediction at ``x`` (n, d) as arrays (n, k). Each band is computed once, on first use."""

    def __init__(self, solution: Solution, x: Tensor) -> None:
        self._prediction, self._data = Prediction(solution, x, 0.95), solution.problem.data
        self.x = x
        self._bands: dict[str, np.ndarray] = {}
        self.simulator = self._table(self._prediction.simulator)
        self.discrepancy = self._table(self._prediction.discrepancy)
        self.mean = self.simulator + self.discrepancy

    def _table(self, values: Tensor) -> np.ndarray:
        return array(self._data.as_table(values))

    def band(self, of: str) -> np.ndarray:
        """Return the lower and upper ends of the band, as (2, n, k)."""
        if of not in self._bands:
            self._bands[of] = np.stack([self._table(end) for end in self._prediction.band(of)])
        return self._bands[of]


class Measured:
    """The rows that are drawn: all, or a sample of many that holds the outliers, unless other ``rows`` are given.

    Attributes:
        rows: (n,), their positions in y as given.
        x, y: (n, d) and (n, k), with NaN for a gap.
        outlying: (n, k), whether each measurement is an outlier.
        noise: (k,), the standard deviation of a typical measurement.
    """

    def __init__(self, solution: Solution, findings: Findings, rows: np.ndarray | None = None) -> None:
        self.solution, self.problem, self.data = solution, solution.problem, solution.problem.data
        if rows is None:
            rows = np.union1d(array(self.data.sample_rows(_MOST_DOTS)), findings.outliers).astype(int)
        self.rows, self.findings = rows, findings
        self._index = torch.as_tensor(self.rows, device=self.data.x.device)
        self.x, self.y = array(self.data.x[self._index]), array(self.data.y[self._index])
        outlying = np.zeros(self.data.y.shape, dtype=bool)
        for row, response in findings.outlying_cells:
            outlying[row, response] = True
        self.outlying = outlying[rows]
        self.noise = np.array(findings.noise)
        self.is_sample = len(self.rows) < int((~self.data.y.isnan()).any(1).sum())

    def of(self, response: int) -> np.ndarray:
        """Return the indices among the rows at which ``response`` was measured."""
        return np.flatnonzero(~np.isnan(self.y[:, response]))

    @cached_property
    def predicted(self) -> Predicted:
        """The prediction at the rows. With no controls it has one row, which serves them all."""
        return Predicted(self.solution, self.data.x[self._index] if self.data.controls else self.data.settings)

    @cached_property
    def misfit(self) -> np.ndarray:
        """The root mean square (k,) of the measurements less the calibrated simulator."""
        return np.sqrt(np.nanmean(np.square(self.y - self.predicted.simulator), axis=0))

    def ranked(self) -> list[int]:
        """Order the responses by their misfit relative to their noise, the largest first."""
        return np.argsort(-self.misfit / self.noise, kind="stable").tolist()


class Emulated(NamedTuple):
    """Where one of the problem's responses comes from."""

    adapter: EmulatorAdapter
    column: int
    """The response's position among the emulator's responses."""

    @property
    def emulator(self) -> GPEmulator:
        return self.adapter.function

    @property
    def curve_control(self) -> int | None:
        """The problem's control along which each run gives a curve. A field has none."""
        along = self.emulator.along_columns
        return self.adapter.controls[along[0]] if len(along) == 1 else None

    def pick(self, outputs: np.ndarray) -> np.ndarray:
        """Take the response's part, (runs, points), of an array that is shaped as the emulator's outputs."""
        return outputs.reshape(len(outputs), -1, self.emulator.responses)[..., self.column]

    def outputs(self) -> np.ndarray:
        return self.pick(array(self.emulator.outputs))

    def sorted_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a curve's grid in rising order, and the indices that sort it."""
        assert self.emulator.grid is not None
        grid = array(self.emulator.grid[:, 0])
        order = np.argsort(grid)
        return grid[order], order

    def runs_along(self, control: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
        """Return values (n,) of ``control``, the runs' curves (runs, n) on the slice ``x``, and a label for them."""
        emulator, settings = self.emulator, x[:, self.adapter.controls]
        held = settings[0, emulator.run_columns]
        made_here = np.flatnonzero(np.isclose(array(emulator.run_controls), held, rtol=_SAME, atol=0).all(1))
        if len(made_here) and self.curve_control is not None:
            runs = made_here[spaced(len(made_here), _MOST_RUNS)]
            grid, order = self.sorted_grid()
            return grid, self.outputs()[runs][:, order], "runs"
        theta = array(emulator.runs)[spaced(emulator.run_count, _MOST_RUNS), len(emulator.run_columns) :]
        with no_graph():
            mean = emulator.at(like(settings, emulator.runs))(like(theta, emulator.runs))
        return x[:, control], self.pick(array(mean)), "runs, emulated here"


def emulated(problem: Problem, response: int) -> Emulated | None:
    for first, adapter in problem.simulator.emulators.items():
        if first <= response < first + adapter.outputs:
            return Emulated(adapter, adapter.selected[response - first])
    return None


def dot_size(count: int) -> float:
    return 12.0 if count <= _CROWD else 3.0


def ring_outliers(ax: Axes, places: Any, heights: np.ndarray, outlying: np.ndarray) -> None:
    if outlying.any():
        style: dict[str, Any] = {"s": 70, "facecolors": "none", "edgecolors": PURPLE, "linewidths": 1.4, "zorder": 4}
        ax.scatter(places[outlying], heights[outlying], label="outlier", **style)


class ResidualPanels:
    """Residuals from the corrected prediction: against each control, against that prediction, and in row order.

    One response is shown in its own units, and several ``responses`` together in units of their noise.
    """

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
        # Of many residuals only a sample is drawn, with all the outliers.
        is_present = ~np.isnan(residuals)
        is_sampled = np.random.default_rng(0).random(residuals.shape) * is_present.sum() < _MOST_POOLED
        self.rows, columns = np.nonzero(is_present & (is_sampled | outlying))
        self.residuals, self.predicted = residuals[self.rows, columns], predicted[self.rows, columns]
        self.outlying = outlying[self.rows, columns]

    def panels(self, most_controls: int | None = None) -> list[Panel]:
        data = self.measured.data
        controls = data.controls[: len(data.controls) - data.numbered][:most_controls]
        title = f"Residuals of {self.name}"
        return [
            *(Panel(f"{title} against {name}", partial(self._against_control, i)) for i, name in enumerate(controls)),
            Panel(f"{title} against the prediction", self._against_prediction),
            Panel(f"{title} in order", self._in_order),
        ]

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
    """Rescale each column to run from 0 at its least to 1 at its greatest."""
    least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)
    return (values - least) / np.where(greatest > least, greatest - least, 1.0)


class ResponseRows:
    """A row for each of the ``responses``, with the calibrated simulator against its measurements.

    ``with_draws`` says whether to draw the simulator's band, which needs the draws of θ*.
    """

    def __init__(self, measured: Measured, responses: Sequence[int], with_draws: bool) -> None:
        self.measured, self.responses = measured, responses
        self.names = [measured.data.names[response] for response in responses]
        self.has_band = with_draws and measured.solution.formula.targets_l2 and not measured.data.controls

    def fit_panel(self) -> Panel:
        """Make the panel of the values themselves, for a problem with no controls."""
        return Panel(f"{self.names[0]} to {self.names[-1]}", self._draw_fit, rows_height(len(self.names)))

    def discrepancy_panel(self) -> Panel:
        title = f"The misfit of {self.names[0]} to {self.names[-1]}"
        return Panel(title, self._draw_misfit, rows_height(len(self.names)))

    def _draw_fit(self, ax: Axes) -> None:
        measured, rows = self.measured, np.arange(len(self.names))
        self._draw_runs(ax)
        if self.has_band:
            self._draw_band(ax, measured.predicted.band("simulator")[:, 0, self.responses])
        simulated = measured.predicted.simulator[0, self.responses]
        ax.plot(simulated, rows, "|", color=ORANGE, markersize=9, markeredgewidth=2, label="calibrated simulator")
        self._draw_dots(ax, measured.y)
        least, greatest = ax.dataLim.intervalx
        if 0 < _WIDE * least < greatest:
            log_scale(ax, "x")
        ax.set_xlabel("value")

    def _draw_runs(self, ax: Axes) -> None:
        sources = [emulated(self.measured.problem, response) for response in self.responses]
        outputs = {row: source.outputs() for row, source in enumerate(sources) if source is not None}
        if outputs:
            least, greatest = zip(*((np.nanmin(values), np.nanmax(values)) for values in outputs.values()), strict=True)
            ax.hlines(list(outputs), least, greatest, color=GREY, linewidth=1.5, zorder=1, label="range of the runs")

    def _draw_misfit(self, ax: Axes) -> None:
        """Draw the misfit on the scale of all the responses, so that panels can be compared."""
        measured, simulated = self.measured, self.measured.predicted.simulator
        scores = (measured.y - simulated) / measured.noise
        reach = max(np.nanmax(np.abs(scores)), 2.0)
        ax.axvline(0, color=ORANGE, linestyle="--", linewidth=1, label="calibrated simulator")
        if self.has_band:
            band = (measured.predicted.band("simulator") - simulated)[:, 0] / measured.noise
            self._draw_band(ax, band[:, self.responses])
            reach = max(reach, np.nanmax(np.abs(band)))
        self._draw_dots(ax, scores)
        ax.set_xlim(-reach * (1 + 2 * _MARGIN), reach * (1 + 2 * _MARGIN))
        ax.set_xlabel("measured − simulator, in noise sd")

    def _draw_band(self, ax: Axes, ends: np.ndarray) -> None:
        ax.hlines(np.arange(ends.shape[1]), *ends, color=ORANGE, alpha=0.3, linewidth=7, label="simulator's 95% band")

    def _draw_dots(self, ax: Axes, values: np.ndarray) -> None:
        """Draw the measurements. Of many, take those at evenly spaced ranks, which include the extremes."""
        dots, rows = [], []
        for row, response in enumerate(self.responses):
            present = self.measured.of(response)
            shown = present[np.argsort(values[present, response])[spaced(len(present), _MOST_DOTS_A_ROW)]]
            dots.append(values[shown, response])
            rows.append(np.full(len(shown), row))
        ax.scatter(np.concatenate(dots), np.concatenate(rows), 10, color=INK, linewidths=0, zorder=3, label="measured")
        name_rows(ax, self.names)


class LeftOut:
    """One response's part of an emulator's leave-one-out ``check``. Arrays are (runs, points)."""

    def __init__(self, problem: Problem, response: int, source: Emulated, check: LeaveOneOut) -> None:
        self.problem, self.response, self.source = problem, response, source
        self.name = problem.data.names[response]
        self.observed, self.mean, self.sd = (source.pick(array(part)) for part in check[:3])
        observed, mean = torch.from_numpy(self.observed), torch.from_numpy(self.mean)
        squared, r2 = accuracy((observed - mean)[..., None], observed)
        self.rmse, self.r2 = float(squared.sqrt()), float(r2)

    def panels(self) -> list[Panel]:
        """Curves get a second panel, since the first shows mostly the shape that the runs share."""
        panels = [Panel(f"{self.name}, as emulated and as simulated", self._draw_pairs)]
        if self.source.curve_control is not None:
            panels.append(Panel(f"The emulator's error along each curve of {self.name}", self._draw_errors))
        return panels

    def _draw_pairs(self, ax: Axes) -> None:
        known = np.flatnonzero(~np.isnan(self.observed))
        shown = np.sort(np.random.default_rng(0).choice(known, min(len(known), _MOST_LEFT_OUT_DOTS), replace=False))
        observed, mean, sd = (part.ravel()[shown] for part in (self.observed, self.mean, self.sd))
        ends = [observed.min(), observed.max()]
        ax.plot(ends, ends, "--", color=ORANGE, linewidth=1, zorder=3, label="perfect")
        ax.errorbar(observed, mean, 2 * sd, fmt="o", color=BLUE, ms=2.5, linewidth=0.7, label="run left out, ±2 sd")
        ax.set(xlabel=f"{literal(self.name)}, as simulated", ylabel=f"{literal(self.name)}, as emulated")
        ax.set_title(f"leave-one-out RMSE {self.rmse:.3g}, R² {self.r2:.3f}", fontsize="small")

    def _draw_errors(self, ax: Axes) -> None:
        control = self.source.curve_control
        assert control is not None
        axis = ControlAxis(self.problem, control, self.response)
        grid, order = self.source.sorted_grid()
        places = axis.place(grid)
        reach = 2 * np.sqrt(np.nanmean(np.square(self.sd), 0))[order]
        ax.fill_between(places, -reach, reach, color=ORANGE, alpha=0.2, linewidth=0, label="±2 sd, on average")
        errors = (self.mean - self.observed)[spaced(len(self.mean), _MOST_LEFT_OUT_RUNS)][:, order]
        lines = [np.column_stack([ax.convert_xunits(places), error]) for error in errors]
        ax.add_collection(LineCollection(lines, colors=BLUE, linewidths=0.5, alpha=0.6, label="error of a run"))
        ax.autoscale_view()
        axis.finish(ax)
        ax.set_ylabel(f"error in {literal(self.name)}")


def left_out(problem: Problem, responses: list[int]) -> list[LeftOut]:
    """Return the leave-one-out check of each of the ``responses`` that is emulated."""
    check = cache(lambda adapter: adapter.function.leave_one_out())  # one emulator may serve many responses
    sources = {response: emulated(problem, response) for response in responses}
    return [LeftOut(problem, j, source, check(source.adapter)) for j, source in sources.items() if source is not None]
