"""Recognising a long table: one in which each run fills a row for every point of a grid."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..grids.spacing import MAX_COORDINATES, points_per_axis

__all__ = ["LongTable", "recognise"]

_FEWEST_POINTS = 5  # along a coordinate. Fewer values are a control's levels, which the process bridges better.
_FEWEST_RUNS = 4
_COMPLETE = 0.8  # the least share of runs that cover the grid. Below it, gaps are the design and not failures.
_MANY_ROWS = 2000  # with more, a process over all the rows is so slow that even a sparse grid is the better reading
_MOST_CELLS = 2  # for each row of the table


class LongTable(NamedTuple):
    along_columns: list[int]
    rows: np.ndarray
    """(m, k): the table's row for each run and grid point, or -1 where it has none."""


def _number(columns: list[np.ndarray]) -> np.ndarray:
    """A number from 0 up for each distinct combination of ``columns``, in their sorted order."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
    return numbers


def _occurrence(numbers: np.ndarray) -> np.ndarray:
    """How often each entry's value has come before."""
    order = np.argsort(numbers, kind="stable")
    occurrence = np.empty_like(numbers)
    occurrence[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return occurrence


def _arrange(x: np.ndarray, setting: np.ndarray, finished: np.ndarray, along: list[int]) -> LongTable | None:
    """The table as runs on a grid of the columns ``along``, if it is that. ``setting`` numbers the values of θ."""
    point = _number([x[:, i] for i in along])
    run = _number([setting, *(x[:, i] for i in range(x.shape[1]) if i not in along)])
    points = point.max() + 1
    run = _number([run, _occurrence(run * points + point)])  # a run that was made twice is two runs
    if (run.max() + 1) * points > _MOST_CELLS * len(x):
        return None
    rows = np.full((run.max() + 1, points), -1)
    rows[run, point] = np.arange(len(x))
    present = (rows >= 0) & finished[rows]
    started = present.any(1)
    complete = present[:, present.any(0)].all(1) & started
    if complete.sum() < max(_FEWEST_RUNS, _COMPLETE * started.sum()):
        return None
    return LongTable(along, rows)


def recognise(x: np.ndarray, theta: np.ndarray, finished: np.ndarray) -> LongTable | None:
    """The reading with the finest grid, or None. ``finished`` (n,) says which rows have their outputs."""
    setting = _number(list(theta.T))
    sizes = np.bincount(setting)
    if sizes.max() < _FEWEST_POINTS:
        return None
    varying = np.flatnonzero(np.ptp(x[setting == sizes.argmax()], axis=0) > 0).tolist()
    fine, sparse = [], []
    for count in range(min(len(varying), MAX_COORDINATES), 0, -1):
        for along in itertools.combinations(varying, count):
            table = _arrange(x, setting, finished, list(along))
            if table is None:
                continue
            grid = x[table.rows.max(0)][:, along]
            if points_per_axis(grid).min() >= _FEWEST_POINTS:
                fine.append(table)
            elif len(x) > _MANY_ROWS:
                sparse.append(table)
        if fine:
            break
    return max(fine or sparse, key=lambda table: table.rows.shape[1], default=None)
