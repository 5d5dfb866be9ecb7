"""The points of a curve: those at which a function is asked for it, and one grid for runs that each have their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator, RBFInterpolator

from torchppk_emulators.shared.codings import Coding

from ..problem.domain import Axis
from ..problem.quadrature import from_unit, sobol_points
from .outcomes import Output

__all__ = ["choose_grid", "on_one_grid", "read_grid"]

_MOST_MEASURED = 10_000  # points of a grid: more would swell the journal and add nothing
_SERIES = 20  # so many evenly spaced measurements trace a curve without help
_EVEN = 0.15  # steps that differ by less than this share are even, as months are
_STEPS = 100  # across a curve's range, at the least, where points are added
_FIELD_POINTS = 512  # spread over a field's domain, besides the measured points
_NEIGHBOURS = 32  # from which a field is carried over to another mesh


def read_grid(points: Mapping[str, Any], codings: Sequence[Coding]) -> np.ndarray:
    """The user's own grid, (g, a)."""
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
    """The ``measured`` points (n, a) in rising order, and enough others to interpolate over the domain."""
    measured = np.unique(measured, axis=0)
    if len(measured) > _MOST_MEASURED:
        measured = measured[np.linspace(0, len(measured) - 1, _MOST_MEASURED).round().astype(int)]
    if len(axes) == 1:
        return _line(measured[:, 0], axes[0])[:, None]
    corners = np.array(list(np.ndindex(*[2] * len(axes))), dtype=float)
    spread = sobol_points(_FIELD_POINTS, len(axes), np.random.default_rng(seed))
    return np.unique(np.concatenate([measured, from_unit(corners, axes), from_unit(spread, axes)]), axis=0)


def _line(measured: np.ndarray, axis: Axis) -> np.ndarray:
    """An even series is left as it is, since its simulator may take one step for each row."""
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
    """A grid (g, a), and the values of the m runs on it (m, g, k). A solver that adapts its steps has many grids."""
    curves = [_distinct(output) for output in outputs]
    grid = max((points for points, _ in curves), key=len)
    if grid.shape[1] == 1:  # some runs may go on for longer than others
        first = max(points.min() for points, _ in curves)
        last = min(points.max() for points, _ in curves)
        grid = np.unique(grid.clip(first, last))[:, None]
    return grid, np.stack([_carry_over(points, values, grid) for points, values in curves])


def _distinct(output: Output) -> tuple[np.ndarray, np.ndarray]:
    """The points in rising order, and their values. A point that is listed twice has the later value."""
    assert output.grid is not None
    points, rows = np.unique(output.grid[::-1], axis=0, return_index=True)
    return points, output.values[::-1][rows]


def _carry_over(points: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    if np.array_equal(points, grid):
        return values
    if grid.shape[1] == 1:
        return Akima1DInterpolator(points[:, 0], values, method="makima")(grid[:, 0])
    span = np.ptp(grid, axis=0)
    return RBFInterpolator(points / span, values, neighbors=_NEIGHBOURS)(grid / span)
