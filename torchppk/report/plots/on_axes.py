"""The plots that a fit draws on the user's axes. :class:`Fit` describes their arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from torch import Tensor

from ...findings import Findings
from ...inference.estimate import Solution
from ...problem.priors import Prior
from ..subject import position
from .canvas import draw_panels
from .curves import Curves, slice_at, trace
from .data_plots import Measured, ResidualPanels, ResponseRows, left_out
from .parameter_plots import Draws, Landscapes, draw_pairs
from .series import LongSeries, is_long_series

__all__ = [
    "plot_discrepancy",
    "plot_draws",
    "plot_emulator",
    "plot_fit",
    "plot_landscape",
    "plot_pairs",
    "plot_residuals",
]

Key = str | int


def _view(measured: Measured, along: Key, at: Any, response: Key) -> Curves | LongSeries | ResponseRows:
    data = measured.data
    if not data.controls:
        if along != 0 or at or response != 0:
            raise ValueError("With no controls the plot shows every response, so leave out along, at and response.")
        return ResponseRows(measured, range(len(data.names)), with_draws=True)
    control, column = position(along, data.controls, "along"), position(response, data.names, "response")
    if not at and is_long_series(measured, column, control):
        return LongSeries(measured, column, control)
    return trace(measured, [slice_at(measured, column, control, at)])[0]


def plot_fit(solution: Solution, findings: Findings, ax: Axes | None, along: Key, at: Any, response: Key) -> Axes:
    view = _view(Measured(solution, findings), along, at, response)
    return draw_panels([view.fit_panel()], ax)[0]


def plot_discrepancy(
    solution: Solution, findings: Findings, ax: Axes | None, along: Key, at: Any, response: Key
) -> Axes:
    view = _view(Measured(solution, findings), along, at, response)
    return draw_panels([view.discrepancy_panel()], ax)[0]


def plot_residuals(solution: Solution, findings: Findings, axes: Any, response: Key) -> list[Axes]:
    data = solution.problem.data
    if not data.controls:
        raise ValueError("With no controls, plot_discrepancy() shows what the simulator leaves of each response.")
    residuals = ResidualPanels(Measured(solution, findings), [position(response, data.names, "response")])
    return draw_panels(residuals.panels(), axes)


def plot_landscape(solution: Solution, axes: Any) -> list[Axes]:
    return draw_panels(Landscapes(solution).panels(), axes)


def plot_draws(findings: Findings, interval: Tensor, prior: Prior | None, axes: Any) -> list[Axes]:
    drawn = Draws(findings, interval, prior)
    return draw_panels([drawn.histogram(i) for i in range(len(drawn.names))], axes)


def plot_pairs(
    findings: Findings, interval: Tensor, prior: Prior | None, axes: Any, parameters: Sequence[Key] | None
) -> list[Axes]:
    drawn = Draws(findings, interval, prior)
    if parameters is None:
        return draw_pairs(drawn, axes, None)
    if isinstance(parameters, str | int) or not len(parameters):
        raise ValueError(f"parameters must be a list of names or positions, not {parameters!r}.")
    known = list(findings.bounds)
    names = [known[position(key, known, "An entry of parameters")] for key in parameters]
    fixed = [name for name in names if name not in drawn.names]
    if fixed:
        raise ValueError(f"{fixed[0]} is fixed by its bounds, so it has no draws to plot.")
    return draw_pairs(drawn, axes, [drawn.names.index(name) for name in names])


def plot_emulator(solution: Solution, ax: Axes | None, response: Key) -> Axes:
    problem = solution.problem
    checks = left_out(problem, [position(response, problem.data.names, "response")])
    if not checks:
        raise ValueError("This fit called the simulator directly, so it has no emulator to plot.")
    return draw_panels(checks[0].panels()[:1], ax)[0]
