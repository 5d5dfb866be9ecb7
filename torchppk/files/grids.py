"""The grid along which a run gives its curve or field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .matrices import counts, read_matrix

__all__ = ["Grid", "read_grid"]

Grid = dict[str, np.ndarray]
"""For each control along the grid, its values."""


def read_grid(names: Sequence[str], source: str, decimal: str | None = None) -> Grid:
    """The columns called ``names``, or else all the columns or rows of a file that has just as many."""
    matrix = read_matrix(source, names, decimal)
    places = [matrix.place(name) for name in names]
    if None not in places:
        columns = [matrix.values[:, place] for place in places]
    elif any(place is not None for place in places):
        raise ValueError(f"{source} has no column {names[places.index(None)]!r}, which --along asks for.")
    else:
        if matrix.names and matrix.names[0] == "" and counts(matrix.values[:, 0]):
            matrix = matrix.without([0])
        columns = _by_position(matrix.values, names, f"{source} is {matrix.size}")
    if not np.isfinite(columns).all():
        raise ValueError(f"The grid in {source} has a missing or infinite value.")
    return dict(zip(names, columns, strict=True))


def _by_position(values: np.ndarray, names: Sequence[str], description: str) -> list[np.ndarray]:
    if values.ndim == 2 and values.shape[1] == len(names):
        return list(values.T)
    if values.ndim == 2 and len(values) == len(names):
        return list(values)
    raise ValueError(
        f"{description}, with no column called {names[0]!r}, but --along names {len(names)} control(s) for it. "
        "Name one for each column, as in --along x,y=FILE, and write decimals with a point."
    )
