"""Which controls have nothing between their measured values, alone or together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .domain import Axis, Box
from .measurements import Measurements

__all__ = ["Combinations", "RunControls", "find_levels"]

_MOST_CODES = 4  # more values 0, 1, 2, ... are as likely to be times or doses as the codes of a category
_MOST_LEVELS = 6  # of one control; more are a grid over a range
_MOST_COMBINATIONS = 12
_REPEATS = 3  # runs at each level, on average, which show that the levels were chosen and not drawn
_SAME = 1e-4  # of a control's range: what two files that were written with different precision may differ by


class RunControls(NamedTuple):
    """Controls that vary together in an emulator's runs, or along its grid."""

    columns: list[int]
    """Their places in x."""
    values: np.ndarray
    """(rows, len(columns))."""
    outputs: int
    """How many numbers the emulator was given in all."""


class Combinations(NamedTuple):
    """The only values, ``rows``, that the controls ``columns`` take together."""

    columns: list[int]
    rows: list[list[float]]

    def collapse(self, box: Box) -> Box:
        """``box`` without these controls, and with a last axis whose levels count the combinations inside it."""
        values = np.array(self.rows)
        inside = np.all([box[column].holds(values[:, i]) for i, column in enumerate(self.columns)], axis=0)
        others = [axis for i, axis in enumerate(box) if i not in self.columns]
        return [*others, Axis.of_levels(np.flatnonzero(inside).tolist())]

    def expand(self, nodes: np.ndarray) -> np.ndarray:
        """Nodes in a collapsed box, as settings."""
        d = nodes.shape[1] - 1 + len(self.columns)
        settings = np.empty((len(nodes), d))
        settings[:, self.columns] = np.array(self.rows)[nodes[:, -1].astype(int)]
        settings[:, [i for i in range(d) if i not in self.columns]] = nodes[:, :-1]
        return settings


def find_levels(
    data: Measurements, runs: Sequence[RunControls], free: Sequence[int]
) -> tuple[set[int], Combinations | None]:
    """Of the ``free`` controls, those that have levels, and any that stay on the combinations which the runs share."""
    x = data.x[~data.y.isnan().all(1)].cpu().numpy()
    discrete = {i for i in free if data.codings[i].discrete or _has_levels(x, i, runs)}
    for block in runs:
        shared = _shared_combinations(x, block, free)
        if shared is not None and (len(shared.columns) > 1 or shared.columns[0] not in discrete):
            return discrete | set(shared.columns), shared
    return discrete, None


def _has_levels(x: np.ndarray, i: int, runs: Sequence[RunControls]) -> bool:
    values = np.unique(x[:, i])
    block = next((block for block in runs if i in block.columns), None)
    if block is None:
        return x.shape[1] > 1 and len(x) >= 2 * len(values) and _are_codes(values)
    levels = np.unique(block.values[:, block.columns.index(i)])
    run_between = levels[(levels >= values[0]) & (levels <= values[-1])]
    if not np.array_equal(run_between, values):
        return False
    is_switch = len(values) == 2 and len(levels) <= min(_MOST_LEVELS, block.outputs // _REPEATS)
    return is_switch or _are_codes(levels)


def _are_codes(values: np.ndarray) -> bool:
    """Whether sorted distinct ``values`` are 0, 1, ... or 1, 2, ..., as the codes of a category are."""
    return len(values) <= _MOST_CODES and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _shared_combinations(x: np.ndarray, block: RunControls, free: Sequence[int]) -> Combinations | None:
    """The few combinations that the field repeats from the runs, if there are such."""
    in_runs, in_field = {}, {}  # for each control, each row's place among the runs' levels
    for column, values in zip(block.columns, block.values.T, strict=True):
        levels, places = np.unique(values, return_inverse=True)
        if column in free and 1 < len(levels) <= _MOST_COMBINATIONS:
            gaps = np.abs(x[:, column, None] - levels)
            if gaps.min(1).max() <= _SAME * np.ptp(levels):
                in_runs[column], in_field[column] = places, gaps.argmin(1)
    columns = _few_together(in_runs, min(_MOST_COMBINATIONS, len(block.values) // _REPEATS))
    if not columns:
        return None
    run, measured = _combinations(in_runs, columns), _combinations(in_field, columns)
    fill_a_grid = len(run) == math.prod(len(set(in_runs[column])) for column in columns)
    if fill_a_grid:  # the runs may well stand for the whole box, so more is asked of them
        is_few = len(columns) > 1 or len(run) <= _MOST_LEVELS
        shared = measured == run and is_few and len(columns) == len(in_runs) and x.shape[1] > 1
    else:
        shared = measured <= run
    return Combinations(columns, np.unique(x[:, columns], axis=0).tolist()) if shared else None


def _combinations(places: dict[int, np.ndarray], columns: Sequence[int]) -> set[tuple[int, ...]]:
    return set(zip(*(places[column].tolist() for column in columns), strict=True))


def _few_together(places: dict[int, np.ndarray], most: int) -> list[int]:
    """Controls with at most ``most`` combinations: all, less those that multiply the combinations most."""
    columns = list(places)
    while columns and len(_combinations(places, columns)) > most:
        without_one = [[other for other in columns if other != column] for column in columns]
        columns = min(without_one, key=lambda rest: len(_combinations(places, rest)))
    return columns
