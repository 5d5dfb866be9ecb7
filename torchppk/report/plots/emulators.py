"""Each run of the simulator against its prediction from the other runs."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchppk_emulators.validation import LeaveOneOut

from ...problem.problem import Problem
from .canvas import BLUE, ORANGE, Panel, array, literal, spaced
from .runs import Emulated, emulated
from .ticks import ControlAxis

__all__ = ["LeftOut", "left_out"]

_MOST_DOTS = 1000
_MOST_RUNS = 100  # drawn as curves


class LeftOut:
    """One response's part of an emulator's leave-one-out ``check``. Arrays are (runs, points)."""

    def __init__(self, problem: Problem, response: int, source: Emulated, check: LeaveOneOut) -> None:
        self.problem, self.response, self.source = problem, response, source
        self.name = problem.data.names[response]
        self.observed, self.mean, self.sd = (source.pick(array(part)) for part in check[:3])
        squared, between_runs = np.square(self.mean - self.observed).mean(), self.observed.var(0).mean()
        self.rmse = float(np.sqrt(squared))
        self.r2 = float(1 - squared / between_runs) if np.ptp(self.observed, axis=0).any() else 1.0

    def panels(self) -> list[Panel]:
        """For curves there is a second, since the first shows mostly the shape that the runs share."""
        panels = [Panel(f"{self.name}, as emulated and as simulated", self._draw_pairs)]
        if self.source.curve_control is not None:
            panels.append(Panel(f"The emulator's error along each curve of {self.name}", self._draw_errors))
        return panels

    def _draw_pairs(self, ax: Axes) -> None:
        count = self.observed.size
        shown = np.sort(np.random.default_rng(0).choice(count, min(count, _MOST_DOTS), replace=False))
        observed, mean, sd = (part.ravel()[shown] for part in (self.observed, self.mean, self.sd))
        ends = [observed.min(), observed.max()]
        ax.plot(ends, ends, "--", color=ORANGE, linewidth=1, zorder=3, label="perfect")
        ax.errorbar(observed, mean, 2 * sd, fmt="o", color=BLUE, ms=2.5, linewidth=0.7, label="run left out, ±2 sd")
        ax.set(xlabel=f"{literal(self.name)}, as simulated", ylabel=f"{literal(self.name)}, as emulated")
        ax.set_title(f"leave-one-out RMSE {self.rmse:.3g}, R² {self.r2:.3f}", fontsize="small")

    def _draw_errors(self, ax: Axes) -> None:
        emulator, control = self.source.emulator, self.source.curve_control
        assert emulator.grid is not None and control is not None
        axis = ControlAxis(self.problem, control, self.response)
        grid = array(emulator.grid[:, 0])
        order = np.argsort(grid)
        places = axis.place(grid[order])
        reach = 2 * np.sqrt(np.square(self.sd).mean(0))[order]
        ax.fill_between(places, -reach, reach, color=ORANGE, alpha=0.2, linewidth=0, label="±2 sd, on average")
        errors = (self.mean - self.observed)[spaced(len(self.mean), _MOST_RUNS)][:, order]
        lines = [np.column_stack([ax.convert_xunits(places), error]) for error in errors]
        ax.add_collection(LineCollection(lines, colors=BLUE, linewidths=0.5, alpha=0.6, label="error of a run"))
        ax.autoscale_view()
        axis.finish(ax)
        ax.set_ylabel(f"error in {literal(self.name)}")


def left_out(problem: Problem, responses: list[int]) -> list[LeftOut]:
    """For those of the ``responses`` that are emulated."""
    checks: dict[int, LeaveOneOut] = {}
    found = []
    for response in responses:
        source = emulated(problem, response)
        if source is None:
            continue
        if id(source.caller) not in checks:
            checks[id(source.caller)] = source.emulator.leave_one_out()
        found.append(LeftOut(problem, response, source, checks[id(source.caller)]))
    return found
