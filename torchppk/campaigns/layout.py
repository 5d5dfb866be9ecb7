"""What one run takes and gives: which controls it fixes, along which it gives a curve, and its responses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import hint, match_names

from ..problem.domain import Axis
from ..problem.specification import Specification
from .grids import choose_grid, read_grid
from .outcomes import Failure, Outcome, Output, Run

__all__ = ["Layout", "read_along", "read_layout"]

_SHORTFALL = 0.02  # of a range: how far a solver's grid may stop short of an end, as the centres of cells do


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
        return self.shortfall(output.grid)

    def shortfall(self, grid: np.ndarray) -> str | None:
        """A phrase if a curve on this grid does not span the measurements and the domain."""
        for place, column in zip(self.along, grid.T, strict=True):
            low, high, _ = self.axes[place]
            slack = _SHORTFALL * (high - low)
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


def read_layout(specification: Specification, along: Any) -> Layout:
    data, space = specification.data, specification.space
    _check_bounds(specification)
    settings = data.settings.cpu().numpy()
    axes = [_covering(axis, column) for axis, column in zip(specification.domain.axes, settings.T, strict=True)]
    codings = list(getattr(data, "codings", None) or [Coding()] * len(axes))
    points = read_along(along)
    controls = list(data.controls)
    if not data.named and len(points) == len(controls) == 1:  # the only control has no name but this
        controls = list(points)
    places = [_place(name, controls) for name in points]
    grid = None
    if any(values is not None for values in points.values()):
        grid = read_grid(points, [codings[i] for i in places])
    elif places:
        grid = choose_grid(settings[:, places], [axes[i] for i in places], specification.seed)
    layout = Layout(controls, axes, codings, places, grid, list(space.names), list(data.names))
    if grid is not None and (shortfall := layout.shortfall(grid)):
        raise ValueError(f"The points given in along are too few for the simulator: {shortfall}.")
    return layout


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
