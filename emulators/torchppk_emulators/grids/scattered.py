"""Interpolation between scattered points, by cubic radial functions and a polynomial on the nearest few.

SciPy's ``RBFInterpolator`` does the same, but fails where the neighbours lie on a line or a surface, as those of a
mesh often do. Here a small ridge on the polynomial settles the terms that the neighbours cannot.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..shared.chunks import rows_per_chunk
from .spacing import points_per_axis

__all__ = ["Scattered"]

_NEIGHBOURS_PER_TERM = 5  # of the polynomial: enough to surround a point even where the grid is uneven
_RIDGE = 1e-9  # far below the other entries, which are about 1, and far above rounding
_HOLE = 2.0  # a point is in a hole if the nearest grid point is this many of its own neighbourhoods away
_NEIGHBOURHOOD = 8  # points


class Scattered:
    """``grid`` is (k, a) and ``table`` (k, columns)."""

    def __init__(self, grid: np.ndarray, table: np.ndarray) -> None:
        self._origin = grid.min(0)
        self._spacing = np.ptp(grid, axis=0) / points_per_axis(grid)
        self._tree = KDTree(self._scaled(grid))
        self._table = np.ascontiguousarray(table)
        axes = grid.shape[1]
        can_bend = len(grid) >= 2 * _term_count(axes, degree=2)
        self._degree = 2 if can_bend else 1

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) / self._spacing

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._interpolate(points, self._degree)

    def cruder_values(self, points: np.ndarray) -> np.ndarray:
        return self._interpolate(points, self._degree - 1)

    def in_hole(self, points: np.ndarray) -> np.ndarray:
        distance, nearest = self._tree.query(self._scaled(points))
        neighbourhood, _ = self._tree.query(self._tree.data[nearest], [min(_NEIGHBOURHOOD, self._tree.n)])
        return distance > _HOLE * neighbourhood[:, 0]

    def _interpolate(self, points: np.ndarray, degree: int) -> np.ndarray:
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
    """(n, count): the weights that give the value at 0 from the values at ``offsets`` (n, count, a)."""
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
