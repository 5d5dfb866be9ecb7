"""The grid that ``along=`` describes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..grids.spacing import MAX_COORDINATES
from ..shared.arrays import as_matrix
from ..shared.codings import Coding, choose_codings, encode
from ..shared.names import column_names

__all__ = ["Controls", "read_grid", "read_table"]


class Controls(NamedTuple):
    values: Tensor
    names: list[str] | None
    codings: list[Coding]


def read_table(table: Any, argument: str, device: torch.device) -> Controls:
    codings = choose_codings(table, argument)
    values = as_matrix(encode(table, codings, argument), argument, device)
    return Controls(values, column_names(table), codings or [Coding()] * values.shape[1])


def read_grid(along: Any, y: Tensor) -> tuple[Controls, Tensor]:
    """The grid (k, a), and ``y`` as (m, k, r)."""
    if isinstance(along, str | bool) or (isinstance(along, Mapping) and not along):
        raise ValueError(
            f"along must hold the grid's points, as in {{'t': times}}, not {along!r}. A long table needs no along."
        )
    if isinstance(along, Mapping):
        grid, y = _read_coordinates(along, y)
    else:
        grid = read_table(along, "along", y.device)
    _check_shapes(grid.values, y)
    return grid, y.reshape(len(y), len(grid.values), -1)


def _read_coordinates(along: Mapping[Any, Any], y: Tensor) -> tuple[Controls, Tensor]:
    """Each entry has a value for every point, or else is one axis of ``y``."""
    axes, codings = [], []
    for name, values in along.items():
        column = read_table(values, f"along[{name!r}]", y.device)
        if column.values.shape[1] != 1:
            raise ValueError(f"along[{name!r}] has several columns. Give each coordinate a name of its own.")
        axes.append(column.values[:, 0])
        codings += column.codings
    lengths = tuple(len(axis) for axis in axes)
    if len(axes) > 1 and y.shape[1 : 1 + len(axes)] == lengths:
        points, y = torch.cartesian_prod(*axes), y.flatten(1, len(axes))
    elif len(set(lengths)) == 1:
        points = torch.stack(axes, 1)
    else:
        raise ValueError(
            f"The entries of along have lengths {lengths}. Give each one value for every column of y, or give y "
            f"the shape (runs, {', '.join(map(str, lengths))})."
        )
    return Controls(points, [str(name) for name in along], codings), y


def _check_shapes(grid: Tensor, y: Tensor) -> None:
    points, axes = grid.shape
    if y.ndim not in (2, 3) or y.shape[1] != points:
        advice = " Transpose y." if y.ndim == 2 and len(y) == points else ""
        raise ValueError(
            f"along has {points} points, so y needs the shape (runs, {points}), not {tuple(y.shape)}.{advice}"
        )
    if axes > MAX_COORDINATES:
        raise ValueError(f"along has {axes} coordinates, and an emulator takes at most {MAX_COORDINATES}.")
