"""Slices through the controls: the settings along one of them, with the others held."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchppk_emulators.shared.arrays import like

from ...problem.rows import RowError
from ...problem.simulator.arrangement import Series
from ..choices import position
from .canvas import spaced
from .measured import Measured, Predicted
from .runs import emulated

__all__ = ["Slice", "Trace", "choose_slices", "slice_at", "trace"]

_POINTS = (32, 80)  # the fewest and the most along a slice
_VALUES = 1000  # points times responses: a band is computed for every response at once
_MOST_LEVELS = 400
_SAME = 1e-9  # of a control's range
_MOST_SLICES = 9  # of one response
_LEAST_ON_A_CURVE = 3  # settings, on average, for the data to count as a few curves


@dataclass(frozen=True)
class Slice:
    response: int
    control: int
    base: np.ndarray | None
    """(d,), the setting at which the other controls are held. With None, the slice follows the measured rows."""
    shown: np.ndarray
    """The places of the measurements that are drawn."""

    def through(self, values: np.ndarray) -> np.ndarray:
        """(n, d): the settings at which the control has these ``values``."""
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
        """(n, d), along the response's own domain and measurements."""
        if self.base is None:
            x = measured.x[self.shown]
            return x[np.argsort(x[:, self.control], kind="stable")]
        axis = measured.problem.span(self.response)[self.control]
        if axis.levels:
            return self.through(np.array(axis.levels)[spaced(len(axis.levels), _MOST_LEVELS)])
        points = np.clip(_VALUES // len(measured.data.names), *_POINTS)
        return self.through(axis.at(np.linspace(0, 1, points)))


class Trace(NamedTuple):
    """A slice with the prediction along it."""

    slice: Slice
    x: np.ndarray
    """(n, d)."""
    predicted: Predicted
    rows: np.ndarray
    """(n,), the places of ``x`` in ``predicted``, which other traces share."""


def _agree(x: np.ndarray, other: np.ndarray, measured: Measured) -> np.ndarray:
    return (np.abs(x - other) <= _SAME * np.ptp(measured.x, axis=0)).all(1)


def _central(x: np.ndarray, control: int) -> np.ndarray:
    """The row of ``x`` that is nearest their middle in the other controls."""
    spread = np.ptp(x, axis=0)
    offsets = (x - x.mean(0)) / np.where(spread > 0, spread, 1.0)
    return x[np.square(np.delete(offsets, control, axis=1)).sum(1).argmin()].copy()


def _is_series(measured: Measured) -> bool:
    return isinstance(measured.problem.simulator.arrangement, Series)


def slice_at(measured: Measured, response: int, control: int, at: Mapping[Any, Any] | None = None) -> Slice:
    """With all the response's measurements. Controls that ``at`` leaves out are those of a central one."""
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
    """The control along which the data may be curves: an emulator's grid, or else that with the most values."""
    source = emulated(measured.problem, response)
    if source is not None and source.curve_control is not None:
        return source.curve_control
    x, axes = measured.x[measured.of(response)], measured.problem.span(response)
    return max(range(len(axes)), key=lambda i: (not axes[i].levels, len(np.unique(x[:, i]))))


def _measured_curves(measured: Measured, response: int) -> list[Slice]:
    """A slice for each setting of the other controls, if there are few and the data lie on curves at them."""
    control, shown = _curve_control(measured, response), measured.of(response)
    x = measured.x[shown]
    others = np.where(np.arange(x.shape[1]) == control, 0.0, x)
    bases, curve = np.unique(others, axis=0, return_inverse=True)
    if len(bases) > _MOST_SLICES or len(np.unique(x, axis=0)) < _LEAST_ON_A_CURVE * len(bases):
        return []
    return [Slice(response, control, base, shown[curve.ravel() == i]) for i, base in enumerate(bases)]


def choose_slices(measured: Measured, response: int) -> list[Slice]:
    """Those that show a response best: its measured curves, or else one along each control that varies."""
    axes = measured.problem.span(response)
    if measured.data.numbered:
        return [slice_at(measured, response, len(axes) - 1)]
    if _is_series(measured):
        return [slice_at(measured, response, _curve_control(measured, response))]
    varied = [i for i, axis in enumerate(axes) if axis.low < axis.high][:_MOST_SLICES]
    return _measured_curves(measured, response) or [slice_at(measured, response, i) for i in varied or [0]]


def trace(measured: Measured, slices: Sequence[Slice]) -> list[Trace]:
    """One prediction serves all the ``slices``, since a band costs hundreds of calls of the simulator."""
    try:
        return _trace(measured, slices)
    except RowError:  # the measured rows can always be served
        return _trace(measured, [replace(one, base=None) for one in slices])


def _trace(measured: Measured, slices: Sequence[Slice]) -> list[Trace]:
    lines = [one.settings(measured) for one in slices]
    x, place = np.unique(np.concatenate(lines), axis=0, return_inverse=True)
    predicted = Predicted(measured.solution, like(x, measured.data.x))
    rows = np.split(place.ravel(), np.cumsum([len(line) for line in lines[:-1]], dtype=int))
    return [Trace(one, line, predicted, own) for one, line, own in zip(slices, lines, rows, strict=True)]
