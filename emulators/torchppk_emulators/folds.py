"""Which rows are held out together, so that a whole run is."""

from __future__ import annotations

import numpy as np
from torch import Tensor

__all__ = ["find_folds"]

_FEWEST_FOLDS = 5  # with fewer, what is left is too little to predict from
_FEWEST_ROWS = 4  # in the average fold. A θ that recurs now and then is chance, not a curve.


def find_folds(theta: Tensor) -> list[list[int]] | None:
    """The rows at each value of ``theta`` (m, q), if they look like curves that share no grid. Otherwise None."""
    _, fold, sizes = np.unique(theta.cpu().numpy(), axis=0, return_inverse=True, return_counts=True)
    if len(sizes) < _FEWEST_FOLDS or sizes.mean() < _FEWEST_ROWS or sizes.max() > len(fold) / 2:
        return None
    return [rows.tolist() for rows in np.split(np.argsort(fold, kind="stable"), np.cumsum(sizes)[:-1])]
