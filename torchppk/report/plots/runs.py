"""The runs behind an emulator, as the plots draw them beside the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import like

from ...problem.problem import Problem
from ...problem.simulator.derivatives import computing
from ...problem.simulator.emulated import EmulatorCaller
from .canvas import array, spaced

__all__ = ["Emulated", "RunCurves", "emulated", "run_curves"]

_MOST_RUNS = 60  # more curves only darken a panel
_SAME = 1e-6  # of a control's value, which may have been through float32


class Emulated(NamedTuple):
    """Where one of the problem's responses comes from."""

    caller: EmulatorCaller
    column: int
    """Among the emulator's responses."""

    @property
    def emulator(self) -> GPEmulator:
        return self.caller.function

    @property
    def curve_control(self) -> int | None:
        """The problem's control along which each run gives a curve. A field has none."""
        along = self.emulator.along_columns
        return self.caller.controls[along[0]] if len(along) == 1 else None

    def pick(self, outputs: np.ndarray) -> np.ndarray:
        """(runs, points): the response's part of an array that is shaped as the emulator's outputs."""
        return outputs.reshape(len(outputs), -1, self.emulator.responses)[..., self.column]

    def outputs(self) -> np.ndarray:
        return self.pick(array(self.emulator.outputs))


class RunCurves(NamedTuple):
    along: np.ndarray
    """(n,)."""
    values: np.ndarray
    """(runs, n)."""
    label: str


def emulated(problem: Problem, response: int) -> Emulated | None:
    for first, caller in problem.simulator.emulators.items():
        if first <= response < first + caller.outputs:
            return Emulated(caller, caller.selected[response - first])
    return None


def run_curves(problem: Problem, response: int, control: int, x: np.ndarray) -> RunCurves | None:
    """The runs along the slice ``x`` (n, d), if each gives a curve in ``control``."""
    source = emulated(problem, response)
    if source is None:
        return None
    emulator, settings = source.emulator, x[:, source.caller.controls]
    if source.caller.controls.index(control) not in emulator.along_columns:
        return None
    held = settings[0, emulator.run_columns]
    made_here = np.flatnonzero(np.isclose(array(emulator.run_controls), held, rtol=_SAME, atol=0).all(1))
    if not len(made_here) or source.curve_control is None:
        return RunCurves(x[:, control], _emulated_runs(source, settings), "runs, emulated here")
    runs = made_here[spaced(len(made_here), _MOST_RUNS)]
    assert emulator.grid is not None
    grid = array(emulator.grid[:, 0])
    order = np.argsort(grid)
    return RunCurves(grid[order], source.outputs()[runs][:, order], "runs")


def _emulated_runs(source: Emulated, settings: np.ndarray) -> np.ndarray:
    """(runs, n): the emulator at each run's θ."""
    emulator = source.emulator
    theta = array(emulator.runs)[spaced(emulator.run_count, _MOST_RUNS), len(emulator.run_columns) :]
    with computing():
        mean = emulator.at(like(settings, emulator.runs))(like(theta, emulator.runs))
    return source.pick(array(mean))
