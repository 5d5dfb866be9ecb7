"""How finely a grid resolves each of its coordinates."""

from __future__ import annotations

import numpy as np

__all__ = ["MAX_COORDINATES", "points_per_axis"]

MAX_COORDINATES = 4
"""Space and time. In more, a point has too many neighbours to interpolate from."""


def points_per_axis(grid: np.ndarray) -> np.ndarray:
    """(a,): about how many points a line through ``grid`` (k, a) meets, along each coordinate.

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
