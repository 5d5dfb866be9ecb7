"""Which measurements form one series along a control."""

from __future__ import annotations

import numpy as np
import pandas as pd

__all__ = ["RESTARTS", "label_series", "median_gap"]

RESTARTS = ("never", "setting", "group")
"""Where a new series starts: nowhere; with each setting of the other controls and each repeat; with each group too."""

_SHORTEST = 3  # measurements in a series, on average: a control that leaves fewer varies along the series


def label_series(x: np.ndarray, along: int, groups: np.ndarray | None, restarts: str) -> np.ndarray:
    """A number (n,) for the series of each row of ``x`` (n, d), in the order in which they first appear."""
    series = np.zeros(len(x), dtype=np.int64)
    if restarts == "never":
        return series
    if restarts == "group":
        series = _split(series, groups)
    others = [column for i, column in enumerate(x.T) if i != along]
    for column in sorted(others, key=lambda column: len(np.unique(column))):
        finer = _split(series, column)
        if _SHORTEST * (finer.max() + 1) <= len(x):
            series = finer
    repeat = pd.Series(series).groupby(_split(series, x[:, along])).cumcount()
    return _split(series, repeat.to_numpy())


def _split(series: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """A number for each distinct pair of a series and a value."""
    return pd.factorize(series * len(series) + pd.factorize(values)[0])[0]


def median_gap(position: np.ndarray, series: np.ndarray) -> float | None:
    """The usual distance between neighbours in a series. None if no series has two positions."""
    order = np.lexsort([position, series])
    gaps = np.diff(position[order])[np.diff(series[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else None
