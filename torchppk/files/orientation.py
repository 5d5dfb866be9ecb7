"""The ways in which a matrix may hold a row for each run of a design, once its labels are set aside."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from .bookkeeping import is_label
from .matrices import Matrix, counts
from .numbers import decimal_mark, to_number
from .tables import Table

__all__ = ["Reading", "alike", "each_way_round", "possible_readings"]

_DEFAULT_NAME = re.compile(r"(V|X|Var)?\d+")  # R, MATLAB and pandas give these to the columns of any matrix
_PRINTED = 1e-3  # the relative difference between two printings of one number, with four figures or more


@dataclass
class Reading:
    runs_in: str
    """Either "rows" or "columns"."""
    values: np.ndarray
    heading: np.ndarray | None
    """Numbers that stood above the values."""


def alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=_PRINTED, atol=0)


def each_way_round(matrix: Matrix, design: Table, runs_in: str | None) -> list[tuple[str, Matrix]]:
    """The matrix each way round that is still open, without the columns that only say which run a row is."""
    runs = len(design.lines)
    matrix = _with_blank_runs(matrix, runs)
    shared = [i for i, name in enumerate(matrix.names or []) if _is_in(design, name)]
    if shared and len(matrix.values) == runs:
        return [("rows", _in_order_of(design, matrix, shared))]
    first = matrix.names[0] if matrix.names else None
    if first is not None and (not first or is_label(first)) and (matrix.values[:, 0] % 1 == 0).all():
        if (np.diff(matrix.values[:, 0]) <= 0).any():
            raise ValueError(
                f"The rows of {matrix.source} are numbered out of order. Sort them, or give {design.source} a column "
                "of those numbers under the same name."
            )
        matrix = matrix.without([0])
    turns = {"rows": _by_label(design, matrix), "columns": _by_label(design, matrix.transposed())}
    return [(way, turn) for way, turn in turns.items() if runs_in in (None, way)]


def _is_in(design: Table, name: str) -> bool:
    return not _DEFAULT_NAME.fullmatch(name) and design.get(name) is not None and design.is_numeric(name)


def _with_blank_runs(matrix: Matrix, runs: int) -> Matrix:
    """Rows or columns of empty cells are failed runs, where the count of runs says so."""
    rows, columns = matrix.values.shape
    if runs in (rows, columns):
        return matrix
    if rows + len(matrix.blanks) == runs and matrix.labels is None:
        return replace(matrix, values=np.insert(matrix.values, matrix.blanks, np.nan, axis=0))
    if columns + sum(matrix.margins) == runs:
        padded = np.pad(matrix.values, [(0, 0), matrix.margins], constant_values=np.nan)
        return replace(matrix, values=padded, names=None)
    return matrix


def _in_order_of(design: Table, matrix: Matrix, shared: list[int]) -> Matrix:
    """The columns that the design has too, such as a run number, must agree once the rows are in its order."""
    names = [(matrix.names or [])[i] for i in shared]
    theirs, ours = np.stack([design.numbers(name) for name in names], 1), matrix.values[:, shared]
    rows = np.arange(len(ours))
    if not np.allclose(ours, theirs, rtol=_PRINTED, atol=0, equal_nan=True) or _is_a_shuffle(ours, theirs):
        rows[np.lexsort(theirs.T)] = np.lexsort(ours.T)
        distinct = len(np.unique(ours, axis=0)) == len(ours)
        if not distinct or not np.allclose(ours[rows], theirs, rtol=_PRINTED, atol=0):
            raise ValueError(f"{matrix.source} and {design.source} disagree on {', '.join(names)}.")
    return replace(matrix, values=matrix.values[rows]).without(shared)


def _is_a_shuffle(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Large run numbers differ by less than rounding would."""
    return not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours, 0), np.sort(theirs, 0))


def _by_label(design: Table, matrix: Matrix) -> Matrix:
    """If the rows are labelled as the design's runs are, they take its order."""
    labels = matrix.labels or []
    places = {label: i for i, label in enumerate(labels)}
    for name, cells in design.columns.items():
        found = [places[str(cell)] for cell in cells if cell in places]
        if len(set(cells)) < len(cells) or not found or design.is_numeric(name):
            continue
        if len(found) < len(cells):
            raise ValueError(f"{matrix.source} and {design.source} disagree on {name}.")
        heading = sorted(set(places.values()) - set(found))
        return replace(matrix, values=matrix.values[heading + found])
    return matrix


def possible_readings(
    matrix: Matrix, design: Table, runs_in: str | None, points: int | None, grid: np.ndarray | None
) -> list[Reading]:
    """Each way in which the matrix has a row for each run, with ``points`` values if that is known."""
    runs, readings = len(design.lines), []
    for way, turn in each_way_round(matrix, design, runs_in):
        values, heading = turn.values, _numerals(turn.names)
        spare_row = len(values) == runs + 1 and heading is None
        if spare_row:
            values, heading = values[1:], values[0]
        if len(values) != runs:
            continue
        if points in (None, values.shape[1] - 1) and counts(values[:, 0]):
            values = values[:, 1:]
            heading = None if heading is None else heading[1:]
        if spare_row and points is not None and not _are_labels(np.asarray(heading), grid):
            continue
        if points in (None, values.shape[1]):
            readings.append(Reading(way, values, heading))
    return readings


def _are_labels(heading: np.ndarray, grid: np.ndarray | None) -> bool:
    return counts(heading) or (grid is not None and alike(heading, grid))


def _numerals(names: list[str] | None) -> np.ndarray | None:
    if not names:
        return None
    mark = decimal_mark(names) or "."
    numbers = [to_number(name, mark) for name in names]
    return None if None in numbers else np.array(numbers)
