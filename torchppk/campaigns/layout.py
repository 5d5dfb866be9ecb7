"""What one run takes and gives: which controls it fixes, along which it gives a curve, and its responses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchppk_emulators.grids.spacing import MAX_COORDINATES
from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import hint, match_names

from ..problem.domain import Axis
from ..problem.specification import Specification
from .grids import choose_grid, read_grid
from .outcomes import Failure, Outcome, Output, Run

__all__ = ["Layout", "read_along", "read_layout"]

# A solver's grid may stop short of the ends of a range, as the centres of cells do by half a step.
_SHORT_STEPS = 0.6
_LEAST_SHORT, _MOST_SHORT = 0.02, 0.1  # as shares of the range, however fine or coarse the grid
_REPEATED = 0.25  # the share of a curve's points that may come twice, as they do at a solver's events and restarts


@dataclass(frozen=True)
class Layout:
    controls: list[str]
    """All of them, in the order of x."""
    axes: list[Axis]
    """For each control, the values that the runs must serve."""
    codings: list[Coding]
    along: list[int]
    """The places among ``controls`` of those along which a run gives a curve."""
    grid: np.ndarray | None
    """(g, along) the points at which a function is asked for its curve."""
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
        """The x and θ with which a function makes this run."""
        x = np.empty((1 if self.grid is None else len(self.grid), len(self.controls)))
        x[:, self.fixed] = run[: len(self.fixed)]
        if self.grid is not None:
            x[:, self.along] = self.grid
        return x, np.array(run[len(self.fixed) :])

    def judge(self, output: Output, folder: str | None = None) -> Outcome:
        """``output`` if an emulator can learn from it, and otherwise a failure."""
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
        """A phrase if a curve on this grid does not span the measurements and the domain."""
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
    """The names that the argument ``along`` gives, each with its points or None."""
    if along is None:
        return {}
    if isinstance(along, str):
        return {along: None}
    if isinstance(along, Mapping) or hasattr(along, "columns"):
        return {str(name): along[name] for name in along}
    if isinstance(along, Sequence) and all(isinstance(name, str) for name in along):
        return dict.fromkeys(along)
    raise TypeError(f"along must be a control's name, a list of names, or a dict of names and points, not {along!r}.")


def read_layout(specification: Specification, along: Any, is_function: bool) -> Layout:
    """``along`` is the user's argument. A function is told where to give its curve, but a program chooses."""
    data = specification.data
    _check_bounds(specification)
    settings = data.settings.cpu().numpy()
    axes = [_covering(axis, column) for axis, column in zip(specification.domain.axes, settings.T, strict=True)]
    points = read_along(along)
    controls = list(data.controls)
    if not data.named and len(points) == len(controls) == 1:  # the only control has no name but this
        controls = list(points)
    places = [_place(name, controls) for name in points]
    layout = Layout(controls, axes, list(data.codings), places, None, specification.space.names, data.names)
    if is_function and specification.extent.is_measured and controls:
        layout = _as_series(layout, data.x.cpu().numpy())
    elif any(values is not None for values in points.values()):
        layout = replace(layout, grid=read_grid(points, [data.codings[i] for i in places]))
    elif is_function and places:
        layout = replace(layout, grid=choose_grid(settings[:, places], [axes[i] for i in places], specification.seed))
    _check_along(layout)
    return layout


def _as_series(layout: Layout, x: np.ndarray) -> Layout:
    """With ``domain="measured"`` a function sees x whole and in order, so each run goes along all the controls."""
    if len(np.unique(x, axis=0)) < len(x):
        raise ValueError(
            'With domain="measured", an Expensive function needs rows of x that all differ. Add a column that '
            "numbers them, or their time."
        )
    varying = np.flatnonzero(np.ptp(x, axis=0)).tolist()
    return replace(layout, along=varying, grid=x[:, varying], is_series=True)


def _check_along(layout: Layout) -> None:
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
    """The emulator must serve the measured settings as well as the domain."""
    values = sorted({*axis.levels, *measured.tolist()})
    return Axis(min(axis.low, values[0]), max(axis.high, values[-1]), tuple(values) if axis.levels else ())


def _place(name: str, controls: list[str]) -> int:
    if not controls:
        raise ValueError(f"along names {name!r}, but the problem has no controls. Without along, a run gives a vector.")
    places = match_names(controls, [name], "along")
    if places is None:
        raise ValueError(f"along names {name!r}, which is not a control. {hint(name, controls)}")
    return places[0]
