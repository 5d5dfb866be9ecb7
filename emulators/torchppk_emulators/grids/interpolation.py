"""Functions that are known on a grid, at any point. SciPy does the work, once for each set of points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
from torch import Tensor

from ..shared.arrays import like
from .scattered import Scattered
from .splines import Splines

__all__ = ["Interpolation"]

_STEP = 1e-6  # of a central difference, as a share of the grid's range


class _Method(Protocol):
    def values(self, points: np.ndarray) -> np.ndarray:
        """(n, a) -> (n, columns)."""

    def cruder_values(self, points: np.ndarray) -> np.ndarray:
        """The same, by polynomials of one degree less."""

    def in_hole(self, points: np.ndarray) -> np.ndarray:
        """(n,): whether each point lies in a part of the grid's box that the grid leaves empty."""


def _on_host(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu().double()
    try:
        return tensor.numpy()
    except RuntimeError:  # inside a torch.func transform a tensor has values but no storage
        return np.array(tensor.tolist()).reshape(tensor.shape)


class Interpolation:
    """``table`` (k, ...) holds the functions' values at the distinct points ``grid`` (k, a)."""

    def __init__(self, grid: Tensor, table: Tensor) -> None:
        points = _on_host(grid)
        self._shape = table.shape[1:]
        self._range = np.ptp(points, axis=0)
        self._varies = self._range > 0
        points = points[:, self._varies]
        rectangular = math.prod(len(np.unique(column)) for column in points.T) == len(points)
        method = Splines if rectangular else Scattered
        self._method: _Method = method(points, _on_host(table.flatten(1)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes

    def _evaluate(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        finite = np.isfinite(points).all(1)
        values = np.full((len(points), math.prod(self._shape)), np.nan)
        if finite.any():
            values[finite] = function(points[finite][:, self._varies])
        return values.reshape(len(points), *self._shape)

    def values(self, points: Tensor) -> Tensor:
        """(n, a) -> (n, ...), once differentiable."""
        here = _on_host(points)
        values = like(self._evaluate(self._method.values, here), points)
        if not points.requires_grad:
            return values
        shift = (points - points.detach()).reshape(*points.shape, *[1] * len(self._shape))
        for axis in np.flatnonzero(self._varies):
            step = _STEP * np.diag(self._range)[axis]
            ahead, behind = (self._evaluate(self._method.values, here + move) for move in (step, -step))
            values = values + shift[:, axis] * like((ahead - behind) / (2 * step[axis]), points)
        return values

    def error(self, points: Tensor) -> Tensor:
        """(n, ...): an estimate of the error of :meth:`values`, which is 0 on the grid."""
        here = _on_host(points)
        best, cruder = self._evaluate(self._method.values, here), self._evaluate(self._method.cruder_values, here)
        return like(best - cruder, points)

    def in_holes(self, points: Tensor) -> np.ndarray:
        """Those of ``points`` (n, a) that lie where the grid has none."""
        here = _on_host(points)
        here = here[np.isfinite(here).all(1)]
        return here[self._method.in_hole(here[:, self._varies])]
