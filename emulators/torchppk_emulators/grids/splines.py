"""Interpolation on a line or a rectangular grid, by a product of splines."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

__all__ = ["Splines"]

_CUBIC = 3


class Splines:
    """``grid`` (k, a) holds every combination of its coordinates, in any order. ``table`` is (k, columns)."""

    def __init__(self, grid: np.ndarray, table: np.ndarray) -> None:
        axes = [np.unique(column) for column in grid.T]
        in_order = table[np.lexsort(grid.T[::-1])].reshape(*map(len, axes), -1)
        degrees = [min(_CUBIC, len(axis) - 1) for axis in axes]
        self._best = _fit(axes, in_order, degrees)
        self._cruder = _fit(axes, in_order, [degree - 1 for degree in degrees])

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._best(points)

    def cruder_values(self, points: np.ndarray) -> np.ndarray:
        return self._cruder(points)

    def in_hole(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points), bool)


def _fit(axes: list[np.ndarray], values: np.ndarray, degrees: list[int]) -> NdBSpline:
    """The coefficients of a product of splines are found one axis at a time."""
    knots = []
    for i, (axis, degree) in enumerate(zip(axes, degrees, strict=True)):
        spline = make_interp_spline(axis, values, k=degree, axis=i)
        values = np.moveaxis(spline.c, 0, i)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), values, tuple(degrees))
