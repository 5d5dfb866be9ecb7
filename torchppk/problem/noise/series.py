"""Which measurements form one series along a control."""

from __future__ import annotations

import numpy as np

__all__ = ["RESTARTS", "label_series", "median_gap"]

RESTARTS = ("never", "setting", "group")
"""Where a new series starts: nowhere; with each setting of the other controls and each repeat; with each group too."""

_SHORTEST = 3  # measurements in a series, on average: a control that leaves fewer varies along the series


def label_series(x: np.ndarray, along: int, groups: np.ndarray | None, restarts: str) -> np.ndarray:
    """A number (n,) from 0 for the series of each row of ``x`` (n, d)."""
    series = np.zeros(len(x), dtype=np.int64)
    if restarts == "never":
        return series
    if restarts == "group" and groups is not None:
        series = _number(groups)
    others = [_number(column) for i, column in enumerate(x.T) if i != along]
    for levels in sorted(others, key=np.max):
        finer = _split(series, levels)
        if _SHORTEST * (finer.max() + 1) > len(x):
            break
        series = finer
    return _split(series, _count_earlier(_split(series, _number(x[:, along]))))


def _number(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _split(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each distinct pair of two numberings."""
    return _number(first * len(first) + second)


def _count_earlier(numbers: np.ndarray) -> np.ndarray:
    """How often each entry has occurred before."""
    order = numbers.argsort(kind="stable")
    counts = np.empty_like(numbers)
    counts[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return counts


def median_gap(position: np.ndarray, series: np.ndarray) -> float | None:
    """The usual distance between neighbours in a series. None if no series has two positions."""
    order = np.lexsort([position, series])
    gaps = np.diff(position[order])[np.diff(series[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else None
