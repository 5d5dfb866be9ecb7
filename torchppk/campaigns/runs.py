"""One run of an expensive simulator: what it takes, what it gives, and the interface of whatever makes it.

``RunLayout`` says which controls a run fixes and along which it gives a curve. A function is asked for its curve on a
grid that is chosen here. A program chooses its own, so its runs are interpolated onto a common grid afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator

from torchppk_emulators.interpolation import MAX_COORDINATES
from torchppk_emulators.own_steps import interpolate_curve
from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import hint, match_names

from ..problem.axes import Axis
from ..problem.quadrature import from_unit, sobol_points
from ..problem.specification import Specification

__all__ = [
    "STDERR",
    "Abandoned",
    "Failure",
    "Outcome",
    "Output",
    "Run",
    "RunLayout",
    "Runner",
    "Wanted",
    "always",
    "on_one_grid",
    "read_along",
    "read_layout",
]


STDERR = "stderr.txt"
"""The file in a run's folder that holds the program's standard error."""

Run = tuple[float, ...]
"""The controls that are fixed during a run, then the parameters."""

Wanted = Callable[[], bool]
"""Whether the calibration still waits for a run. Whatever watches over a solver asks it often."""


@dataclass(frozen=True)
class Output:
    """What a finished run gave."""

    values: np.ndarray
    """The k responses, as (k,), or as (g, k) along a grid."""
    grid: np.ndarray | None = None
    """The points (g, a) of a curve or a field."""
    convention: int = 0
    """Which way of calling a function gave it."""


@dataclass(frozen=True)
class Failure:
    """Why a run gave nothing."""

    reason: str
    folder: str | None = None
    """Where a program left its files."""

    @classmethod
    def of(cls, error: BaseException, folder: str | None = None) -> Failure:
        return cls(f"{type(error).__name__}: {error}", folder)


Outcome = Output | Failure


class Abandoned(Exception):
    """A run was stopped because it is no longer wanted. It has not failed, and is made again on resuming."""


def always() -> bool:
    return True


class Runner(Protocol):
    """Makes runs. It is pickled for other processes, and called from several threads at once."""

    description: str
    """What the journal calls it."""
    own_process: bool
    """Whether each run has a process of its own, which can crash or be stopped by itself."""
    isolate: bool
    """Whether a worker in another process should make the runs in a child of its own."""
    identity: str
    """What tells it from the runner of another calibration."""
    settled: bool
    """Whether it is known how to call the simulator, so that a run costs one call."""

    def __call__(self, run: Run, wanted: Wanted = always) -> Outcome:
        """Make the run. With a process of its own, it raises ``Abandoned`` once the run is not ``wanted``."""

    def learn(self, output: Output) -> None:
        """Take note of a run that a copy of this runner may have made."""

    def doubts(self) -> list[str]:
        """Return sentences on what may be wrong with the way that it is set up."""


# The grids of curves and fields.

_MOST_MEASURED = 10_000  # points of a grid: more would swell the journal and add nothing
_SERIES = 20  # so many evenly spaced measurements trace a curve without help
_EVEN = 0.15  # steps that differ by less than this share are even, as months are
_STEPS = 100  # across a curve's range, at the least, where points are added
_FIELD_POINTS = 512  # points spread over a field's domain, besides the measured ones
_NEIGHBOURS = 32  # points from which a field is interpolated onto another mesh


def _read_grid(points: Mapping[str, Any], codings: Sequence[Coding]) -> np.ndarray:
    """Read the user's own grid, as (g, a)."""
    columns = []
    for (name, values), coding in zip(points.items(), codings, strict=True):
        values = values.tolist() if hasattr(values, "device") else values
        if np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(f"along[{name!r}] must list the value of {name} at each point of the grid.")
        columns.append(coding.encode(pd.Series(values), f"along[{name!r}]").to_numpy(float, na_value=np.nan))
    if len({len(column) for column in columns}) > 1 or not np.isfinite(columns).all():
        raise ValueError("The entries of along must be equally long and finite: one value for each point of the grid.")
    return np.stack(columns, 1)


def choose_grid(measured: np.ndarray, axes: Sequence[Axis], seed: int) -> np.ndarray:
    """Return the ``measured`` points (n, a) in rising order, and enough others to interpolate over the domain."""
    measured = np.unique(measured, axis=0)
    if len(measured) > _MOST_MEASURED:
        measured = measured[np.linspace(0, len(measured) - 1, _MOST_MEASURED).round().astype(int)]
    if len(axes) == 1:
        return _line_grid(measured[:, 0], axes[0])[:, None]
    corners = np.array(list(np.ndindex(*[2] * len(axes))), dtype=float)
    spread = sobol_points(_FIELD_POINTS, len(axes), np.random.default_rng(seed))
    return np.unique(np.concatenate([measured, from_unit(corners, axes), from_unit(spread, axes)]), axis=0)


def _line_grid(measured: np.ndarray, axis: Axis) -> np.ndarray:
    """Fill in points along one axis. An even series is left as it is: its simulator may take one step a row."""
    if axis.levels:
        return np.array(axis.levels)
    knots = np.unique([axis.low, *measured, axis.high])
    steps = np.diff(knots)
    if len(knots) >= _SERIES and steps.max() <= (1 + _EVEN) * steps.min():
        return knots
    widest = (axis.high - axis.low) / _STEPS
    pieces = [np.linspace(a, b, int(np.ceil((b - a) / widest)), endpoint=False) for a, b in pairwise(knots)]
    return np.concatenate([*pieces, knots[-1:]])


def on_one_grid(outputs: Sequence[Output]) -> tuple[np.ndarray, np.ndarray]:
    """Return one grid (g, a) and the m runs' values on it (m, g, k). A solver that adapts its steps has many grids."""
    curves = [_distinct(output) for output in outputs]
    grid = max((points for points, _ in curves), key=len)
    if grid.shape[1] == 1:  # some runs may go on for longer than others
        first = max(points.min() for points, _ in curves)
        last = min(points.max() for points, _ in curves)
        grid = np.unique(grid.clip(first, last))[:, None]
    return grid, np.stack([_interpolate(points, values, grid) for points, values in curves])


def _distinct(output: Output) -> tuple[np.ndarray, np.ndarray]:
    """Return the points in rising order, and their values. A point that is listed twice has the later value."""
    assert output.grid is not None
    points, rows = np.unique(output.grid[::-1], axis=0, return_index=True)
    return points, output.values[::-1][rows]


def _interpolate(points: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    if np.array_equal(points, grid):
        return values
    if grid.shape[1] == 1:
        return np.stack([interpolate_curve(points[:, 0], curve, grid[:, 0]) for curve in values.T], 1)
    span = np.ptp(grid, axis=0)
    return RBFInterpolator(points / span, values, neighbors=_NEIGHBOURS)(grid / span)


# The layout of a run.

# A solver's grid may stop short of the ends of a range, as the centres of cells do by half a step.
_SHORT_STEPS = 0.6
_LEAST_SHORT, _MOST_SHORT = 0.02, 0.1  # as shares of the range, however fine or coarse the grid
_REPEATED = 0.25  # the share of a curve's points that may come twice, as they do at a solver's events and restarts


@dataclass(frozen=True)
class RunLayout:
    controls: list[str]
    """The names of all the controls, in the order of x."""
    axes: list[Axis]
    """For each control, the values that the runs must serve."""
    codings: list[Coding]
    along: list[int]
    """The positions of the controls along which a run gives a curve."""
    grid: np.ndarray | None
    """The points (g, along) at which a function is asked for its curve."""
    parameters: list[str]
    responses: list[str]
    is_series: bool = False
    """Whether a row's output may depend on the rows before it, so that no other grid will do."""

    @property
    def fixed(self) -> list[int]:
        """The places of the controls that have one value in a run."""
        return [i for i in range(len(self.controls)) if i not in self.along]

    @property
    def fixed_axes(self) -> list[Axis]:
        return [self.axes[i] for i in self.fixed]

    @property
    def inputs(self) -> list[str]:
        """The names of a run's entries."""
        return [self.controls[i] for i in self.fixed] + self.parameters

    @property
    def along_names(self) -> list[str]:
        return [self.controls[i] for i in self.along]

    def arguments(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and θ with which a function makes this run."""
        x = np.empty((1 if self.grid is None else len(self.grid), len(self.controls)))
        x[:, self.fixed] = run[: len(self.fixed)]
        if self.grid is not None:
            x[:, self.along] = self.grid
        return x, np.array(run[len(self.fixed) :])

    def judge(self, output: Output, folder: str | None = None) -> Outcome:
        """Return ``output`` if an emulator can learn from it, and otherwise a failure."""
        fault = self._fault(output)
        return output if fault is None else Failure(fault, folder)

    def _fault(self, output: Output) -> str | None:
        count = output.values.shape[-1]
        if count != len(self.responses):
            return f"it gave {count} value(s), but y has {len(self.responses)} column(s)"
        if not np.isfinite(output.values).all():
            return "it returned NaN or an infinite value"
        if output.grid is None:
            return None
        if not np.isfinite(output.grid).all():
            return f"its values of {', '.join(self.along_names)} are not all finite"
        points = len(np.unique(output.grid, axis=0))
        rows = len(np.unique(np.hstack([output.grid, output.values]), axis=0))
        if rows > (1 + _REPEATED) * points:
            return f"it gave several outputs at the same {', '.join(self.along_names)}; does along lack a control?"
        return self.shortfall(output.grid)

    def shortfall(self, grid: np.ndarray) -> str | None:
        """Say how a curve on this grid fails to span the measurements and the domain, or return None."""
        if self.is_series:
            return None if np.array_equal(grid, np.asarray(self.grid)) else "its output belongs to other rows of x"
        step = len(grid) ** (-1 / len(self.along))
        share = np.clip(_SHORT_STEPS * step, _LEAST_SHORT, _MOST_SHORT)
        for place, column in zip(self.along, grid.T, strict=True):
            low, high = self.axes[place].low, self.axes[place].high
            slack = share * (high - low)
            if column.min() > low + slack or column.max() < high - slack:
                return (
                    f"its output covers {self.controls[place]} from {column.min():g} to {column.max():g}, but the "
                    f"measurements and the domain need {low:g} to {high:g}"
                )
        return None


def read_along(along: Any) -> dict[str, Any]:
    """Map each name that the argument ``along`` gives to its points, or to None."""
    if along is None:
        return {}
    if isinstance(along, str):
        return {along: None}
    if isinstance(along, Mapping) or hasattr(along, "columns"):
        return {str(name): along[name] for name in along}
    if isinstance(along, Sequence) and all(isinstance(name, str) for name in along):
        return dict.fromkeys(along)
    raise TypeError(f"along must be a control's name, a list of names, or a dict of names and points, not {along!r}.")


def read_layout(specification: Specification, along: Any, is_function: bool) -> RunLayout:
    """Lay out the runs, given the user's ``along``. A function is told its curve's grid, but a program chooses."""
    data = specification.data
    _check_bounds(specification)
    settings = data.settings.cpu().numpy()
    axes = [_covering(axis, column) for axis, column in zip(specification.domain.axes, settings.T, strict=True)]
    points = read_along(along)
    controls = list(data.controls)
    if not data.named and len(points) == len(controls) == 1:  # the only control has no name but this
        controls = list(points)
    places = [_place(name, controls) for name in points]
    layout = RunLayout(controls, axes, list(data.codings), places, None, specification.space.names, data.names)
    if is_function and specification.extent.is_measured and controls:
        layout = _as_series(layout, data.x.cpu().numpy())
    elif any(values is not None for values in points.values()):
        layout = replace(layout, grid=_read_grid(points, [data.codings[i] for i in places]))
    elif is_function and places:
        layout = replace(layout, grid=choose_grid(settings[:, places], [axes[i] for i in places], specification.seed))
    _check_along(layout)
    return layout


def _as_series(layout: RunLayout, x: np.ndarray) -> RunLayout:
    """With ``domain="measured"`` a function sees x whole and in order, so each run goes along all the controls."""
    if len(np.unique(x, axis=0)) < len(x):
        raise ValueError(
            'With domain="measured", an Expensive function needs rows of x that all differ. Add a column that '
            "numbers them, or their time."
        )
    varying = np.flatnonzero(np.ptp(x, axis=0)).tolist()
    return replace(layout, along=varying, grid=x[:, varying], is_series=True)


def _check_along(layout: RunLayout) -> None:
    """What the emulator would refuse must be refused before the budget is spent."""
    if len(layout.along) > MAX_COORDINATES:
        raise ValueError(
            f"A run would go along {', '.join(layout.along_names)}, but an emulator takes at most {MAX_COORDINATES} "
            "such controls. Keep in x only those that tell the rows apart, and let the simulator look up the rest."
        )
    for place in layout.along:
        if layout.axes[place].low == layout.axes[place].high:
            raise ValueError(f"along names {layout.controls[place]!r}, which has only one value. Give it a domain.")
    shortfall = None if layout.grid is None else layout.shortfall(layout.grid)
    if shortfall:
        raise ValueError(f"The points in along do not let the simulator go far enough: {shortfall}.")


def _check_bounds(specification: Specification) -> None:
    space = specification.space
    for name, (low, high, logarithmic) in zip(space.names, space.entries, strict=True):
        if not (math.isfinite(low) and math.isfinite(high)) or (logarithmic and low <= 0):
            raise ValueError(
                f"An Expensive simulator is run all over the bounds, so each parameter needs finite ones, but {name!r} "
                f"has ({low:g}, {high:g}). Give the range in which it can lie."
            )


def _covering(axis: Axis, measured: np.ndarray) -> Axis:
    """Widen the domain's ``axis`` to take in the measured settings, since the emulator must serve both."""
    values = sorted({*axis.levels, *measured.tolist()})
    return Axis(min(axis.low, values[0]), max(axis.high, values[-1]), tuple(values) if axis.levels else ())


def _place(name: str, controls: list[str]) -> int:
    if not controls:
        raise ValueError(f"along names {name!r}, but the problem has no controls. Without along, a run gives a vector.")
    places = match_names(controls, [name], "along")
    if places is None:
        raise ValueError(f"along names {name!r}, which is not a control. {hint(name, controls)}")
    return places[0]
