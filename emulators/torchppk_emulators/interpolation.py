"""Interpolation of functions that are known on a grid, with an estimate of its error.

A line or a rectangular grid gets a tensor product of cubic splines, and scattered points get local radial basis
functions. The error is estimated as the change from polynomials of one degree less. SciPy does the work.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.spatial import KDTree
from torch import Tensor

from .shared.arrays import like
from .shared.chunks import rows_per_chunk

__all__ = ["MAX_COORDINATES", "Interpolation", "points_per_axis"]


MAX_COORDINATES = 4
"""This allows for space and time. In more dimensions, a point has too many neighbours to interpolate from."""

_STEP = 1e-6  # of a central difference, as a share of the grid's range


def points_per_axis(grid: np.ndarray) -> np.ndarray:
    """Estimate how many points a line through ``grid`` (k, a) meets along each coordinate, as (a,).

    That is exact for a coordinate whose values are all combined with all the others', such as the times at which
    scattered sensors are read. The remaining coordinates share the remaining points evenly.
    """
    size, axes = grid.shape
    levels = np.array([len(np.unique(column)) for column in grid.T])
    if levels.prod(dtype=float) == size:
        return levels.astype(float)
    others = np.array([len(np.unique(np.delete(grid, axis, 1), axis=0)) for axis in range(axes)])
    crossed = levels * others == size
    remaining = size / levels[crossed].prod()
    even_share = remaining ** (1 / max(int(np.count_nonzero(~crossed)), 1))
    return np.where(crossed, levels, np.minimum(levels, even_share))


class _Splines:
    """Interpolates ``table`` (k, columns). ``grid`` (k, a) holds every combination of its coordinates, in any order."""

    def __init__(self, grid: np.ndarray, table: np.ndarray) -> None:
        axes = [np.unique(column) for column in grid.T]
        in_order = table[np.lexsort(grid.T[::-1])].reshape(*map(len, axes), -1)
        degrees = [min(3, len(axis) - 1) for axis in axes]
        self._best = _fit_splines(axes, in_order, degrees)
        self._cruder = _fit_splines(axes, in_order, [degree - 1 for degree in degrees])

    def values(self, points: np.ndarray, cruder: bool) -> np.ndarray:
        return self._cruder(points) if cruder else self._best(points)

    def in_hole(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points), bool)


def _fit_splines(axes: list[np.ndarray], values: np.ndarray, degrees: list[int]) -> NdBSpline:
    """The coefficients of a product of splines are found one axis at a time."""
    knots = []
    for i, (axis, degree) in enumerate(zip(axes, degrees, strict=True)):
        spline = make_interp_spline(axis, values, k=degree, axis=i)
        values = np.moveaxis(spline.c, 0, i)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), values, tuple(degrees))


_NEIGHBOURS_PER_TERM = 5  # this many for each monomial surround a point even where the grid is uneven
_RIDGE = 1e-9  # far below the other entries, which are about 1, and far above rounding
_HOLE = 2.0  # a point is in a hole if the nearest grid point is this many of its own neighbourhoods away
_NEIGHBOURHOOD = 8  # a grid point's neighbourhood reaches to this many points


class _Scattered:
    """Interpolates ``table`` (k, columns) by cubic radial functions and a polynomial, on the nearest few of ``grid``.

    SciPy's ``RBFInterpolator`` does the same, but fails where the neighbours lie on a line or a surface, as those of
    a mesh often do. Here a small ridge on the polynomial settles the terms that the neighbours cannot.
    """

    def __init__(self, grid: np.ndarray, table: np.ndarray) -> None:
        self._origin = grid.min(0)
        self._spacing = np.ptp(grid, axis=0) / points_per_axis(grid)
        self._tree = KDTree(self._scaled(grid))
        self._table = np.ascontiguousarray(table)
        self._degree = 2 if len(grid) >= 2 * _term_count(grid.shape[1], degree=2) else 1

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) / self._spacing

    def in_hole(self, points: np.ndarray) -> np.ndarray:
        """Say whether each point lies in a part of the grid's box that the grid leaves empty."""
        distance, nearest = self._tree.query(self._scaled(points))
        neighbourhood, _ = self._tree.query(self._tree.data[nearest], [min(_NEIGHBOURHOOD, self._tree.n)])
        return distance > _HOLE * neighbourhood[:, 0]

    def values(self, points: np.ndarray, cruder: bool) -> np.ndarray:
        degree = self._degree - 1 if cruder else self._degree
        points = self._scaled(points)
        count = min(self._tree.n, _NEIGHBOURS_PER_TERM * _term_count(points.shape[1], degree))
        distance, neighbours = self._tree.query(points, np.arange(1, count + 1))
        weights = np.zeros(neighbours.shape)
        weights[:, 0] = 1  # right for the points of the grid itself
        between = np.flatnonzero(distance[:, 0] > 0)
        size = rows_per_chunk(count**2)
        for start in range(0, len(between), size):
            rows = between[start : start + size]
            offsets = self._tree.data[neighbours[rows]] - points[rows, None]
            weights[rows] = _weights(offsets / distance[rows, -1, None, None], degree)
        starts = count * np.arange(len(points) + 1)
        matrix = sparse.csr_array((weights.ravel(), neighbours.ravel(), starts), (len(points), self._tree.n))
        return matrix @ self._table


def _term_count(axes: int, degree: int) -> int:
    return math.comb(axes + degree, degree)


def _weights(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Return the weights (n, count) that give the value at 0 from the values at ``offsets`` (n, count, a)."""
    points, count, axes = offsets.shape
    squared = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in np.moveaxis(offsets, -1, 0))
    monomials = [
        offsets[..., list(factors)].prod(-1)
        for power in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(axes), power)
    ]
    polynomial = np.stack(monomials, -1)
    ridge = np.broadcast_to(-_RIDGE * np.eye(len(monomials)), (points, len(monomials), len(monomials)))
    system = np.block([[squared * np.sqrt(squared), polynomial], [polynomial.swapaxes(1, 2), ridge]])
    at_zero = np.zeros((points, system.shape[1], 1))
    at_zero[:, :count, 0] = np.linalg.norm(offsets, axis=-1) ** 3
    at_zero[:, count] = 1  # the constant is the only monomial that is not 0 there
    return np.linalg.solve(system, at_zero)[:, :count, 0]


def _on_host(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu().double()
    try:
        return tensor.numpy()
    except RuntimeError:  # inside a torch.func transform a tensor has values but no storage
        return np.array([value.item() for value in tensor.flatten()]).reshape(tensor.shape)


class Interpolation:
    """Interpolates functions whose values at the distinct points ``grid`` (k, a) are in ``table`` (k, ...)."""

    def __init__(self, grid: Tensor, table: Tensor) -> None:
        points = _on_host(grid)
        self._shape = table.shape[1:]
        self._range = np.ptp(points, axis=0)
        self._varies = self._range > 0
        points = points[:, self._varies]
        rectangular = math.prod(len(np.unique(column)) for column in points.T) == len(points)
        method = _Splines if rectangular else _Scattered
        self._method: _Splines | _Scattered = method(points, _on_host(table.flatten(1)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes

    def _evaluate(self, points: np.ndarray, cruder: bool = False) -> np.ndarray:
        finite = np.isfinite(points).all(1)
        values = np.full((len(points), math.prod(self._shape)), np.nan)
        if finite.any():
            values[finite] = self._method.values(points[finite][:, self._varies], cruder)
        return values.reshape(len(points), *self._shape)

    def values(self, points: Tensor) -> Tensor:
        """Interpolate at ``points`` (n, a). The result (n, ...) is once differentiable, by central differences."""
        here = _on_host(points)
        values = like(self._evaluate(here), points)
        if not points.requires_grad:
            return values
        shift = (points - points.detach()).reshape(*points.shape, *[1] * len(self._shape))
        for axis in np.flatnonzero(self._varies):
            step = _STEP * np.diag(self._range)[axis]
            ahead, behind = self._evaluate(here + step), self._evaluate(here - step)
            values = values + shift[:, axis] * like((ahead - behind) / (2 * step[axis]), points)
        return values

    def error(self, points: Tensor) -> Tensor:
        """Estimate the error (n, ...) of :meth:`values`, which is 0 on the grid."""
        here = _on_host(points)
        return like(self._evaluate(here) - self._evaluate(here, cruder=True), points)

    def in_holes(self, points: Tensor) -> np.ndarray:
        """Return the rows of ``points`` (n, a) that lie where the grid has no points."""
        here = _on_host(points)
        here = here[np.isfinite(here).all(1)]
        return here[self._method.in_hole(here[:, self._varies])]
