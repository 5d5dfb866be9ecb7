"""A matrix of the runs' results, matched to the design whichever way round it was written.

Every reading that gives a row for each run is tried, with and without a heading or a column of run numbers. Exactly
one must fit; otherwise the error says which option settles it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchppk_emulators.shared.names import match_names

from .cells import listing
from .matrices import Grid, Matrix, as_numbers, is_counter, is_monotone
from .tables import Table, is_label

__all__ = ["as_curves", "as_responses"]


_DEFAULT_NAME = re.compile(r"(V|X|Var)?\d+")  # R, MATLAB and pandas give these to the columns of any matrix
_NUMBERED = re.compile(r"(?P<stem>\D+?)(?P<number>-?\d+(\.\d+)?)")
_PRINTED = 1e-3  # the relative difference between two printings of one number, with four figures or more


@dataclass
class _Reading:
    runs_in: str
    """Either "rows" or "columns"."""
    values: np.ndarray
    heading: np.ndarray | None
    """Numbers that stood above the values."""


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=_PRINTED, atol=0)


def _orientations(matrix: Matrix, design: Table, runs_in: str | None) -> list[tuple[str, Matrix]]:
    """List the orientations that ``runs_in`` allows, without the columns that only say which run a row is."""
    runs = len(design.lines)
    matrix = _with_blank_runs(matrix, runs)
    named = [(i, name) for i, name in enumerate(matrix.names or []) if not _DEFAULT_NAME.fullmatch(name)]
    shared = [i for i, name in named if design.get(name) is not None and design.is_numeric(name)]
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
    orientations = {"rows": _by_label(design, matrix), "columns": _by_label(design, matrix.transposed())}
    return [(way, oriented) for way, oriented in orientations.items() if runs_in in (None, way)]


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
    # Large run numbers differ by less than rounding would, so a shuffle of them is looked for exactly.
    is_shuffled = not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours, 0), np.sort(theirs, 0))
    if is_shuffled or not np.allclose(ours, theirs, rtol=_PRINTED, atol=0, equal_nan=True):
        rows[np.lexsort(theirs.T)] = np.lexsort(ours.T)
        distinct = len(np.unique(ours, axis=0)) == len(ours)
        if not distinct or not np.allclose(ours[rows], theirs, rtol=_PRINTED, atol=0):
            raise ValueError(f"{matrix.source} and {design.source} disagree on {', '.join(names)}.")
    return replace(matrix, values=matrix.values[rows]).without(shared)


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


def _possible_readings(
    orientations: list[tuple[str, Matrix]], runs: int, points: int | None = None, grid: np.ndarray | None = None
) -> list[_Reading]:
    """List each way in which the matrix has a row for each run, with ``points`` values if that is known."""
    readings = []
    for way, oriented in orientations:
        values, heading = oriented.values, _numeric_heading(oriented.names)
        spare_row = len(values) == runs + 1 and heading is None
        if spare_row:
            values, heading = values[1:], values[0]
        if len(values) != runs or not values.size:
            continue
        if points in (None, values.shape[1] - 1) and is_counter(values[:, 0]):
            values = values[:, 1:]
            heading = None if heading is None else heading[1:]
        if spare_row and points is not None and not _are_labels(np.asarray(heading), grid):
            continue
        if points in (None, values.shape[1]):
            readings.append(_Reading(way, values, heading))
    return readings


def _are_labels(heading: np.ndarray, grid: np.ndarray | None) -> bool:
    return is_counter(heading) or (grid is not None and _agree(heading, grid))


def _numeric_heading(names: list[str] | None) -> np.ndarray | None:
    numbers = as_numbers(names or [])
    return numbers if names and not np.isnan(numbers).any() else None


@dataclass
class Outputs:
    values: np.ndarray
    """The values are (runs, k), with the runs in the order of the design."""
    grid: Grid
    notes: list[str]


def as_responses(matrix: Matrix, design: Table, responses: Sequence[str], runs_in: str | None) -> Outputs:
    """Read a number for each response from each run: by name if the matrix has names, and else in order."""
    runs = len(design.lines)
    _refuse_more_axes(matrix, "Give --outputs once for each response, with --along for each axis of its grid.")
    orientations = _orientations(matrix, design, runs_in)
    named = [(way, one) for way, one in orientations if any(one.place(name) is not None for name in responses)]
    if not named:
        readings = _possible_readings(orientations, runs, len(responses))
        reading = _only_reading(readings, matrix, runs, len(responses))
        order = f"of {responses[0]}" if len(responses) == 1 else f"taken to be {', '.join(responses)}, in that order"
        return Outputs(reading.values, {}, [*matrix.notes, f"{_describe(matrix, reading)}, {order}."])
    way, oriented = named[0]
    places = match_names(oriented.names or [], responses, matrix.source)
    if len(oriented.values) != runs:
        raise ValueError(
            f"{matrix.source} has {len(oriented.values)} {way} of outputs, but {design.source} has {runs} runs."
        )
    return Outputs(oriented.values[:, places], {}, matrix.notes)


def as_curves(matrix: Matrix, design: Table, grid: dict[str, np.ndarray | None], runs_in: str | None) -> Outputs:
    """Read a curve or a field from each run. Where ``grid`` has no values, they stand in the matrix itself."""
    matrix, grid, runs_in = _take_grid_columns(matrix, grid, runs_in)
    known = {name: values for name, values in grid.items() if values is not None}
    if len(known) < len(grid):
        return _with_own_grid(matrix, design, list(grid), runs_in)
    if matrix.values.ndim > 2:
        return _on_axes(matrix, len(design.lines), known, runs_in)
    points = _common_length(known)
    axis = next(iter(known.values())) if len(known) == 1 else None
    readings = _possible_readings(_orientations(matrix, design, runs_in), len(design.lines), points, axis)
    reading = _only_reading(readings, matrix, len(design.lines), points)
    if axis is not None and is_monotone(axis):
        _refuse_shuffled_names(matrix.names if reading.runs_in == "rows" else matrix.labels, matrix.source)
    heading = reading.heading
    if axis is not None and heading is not None and not is_counter(heading) and not _agree(heading, axis):
        raise ValueError(f"The numbers that head {matrix.source} are not the grid that --along gives.")
    return Outputs(reading.values, known, [*matrix.notes, f"{_describe(matrix, reading)}, along {', '.join(grid)}."])


def _describe(matrix: Matrix, reading: _Reading) -> str:
    runs, points = reading.values.shape
    return f"{matrix.source}: {runs} runs in {reading.runs_in}, each with {points} value(s)"


def _refuse_more_axes(matrix: Matrix, advice: str) -> None:
    if matrix.values.ndim > 2:
        raise ValueError(f"{matrix.source} is {matrix.size}, which is more than a matrix. {advice}")


def _refuse_shuffled_names(names: list[str] | None, source: str) -> None:
    """Names such as t1, t10, t2 were sorted as text, which has put the curve out of order."""
    numbered = [match for match in map(_NUMBERED.fullmatch, names or []) if match]
    one_stem = len({match["stem"] for match in numbered}) == 1
    if one_stem and not is_monotone(np.array([float(match["number"]) for match in numbered])):
        order = listing(match[0] for match in numbered)
        raise ValueError(f"The points in {source} are out of order ({order}), but those of --along are in order.")


def _common_length(grid: Grid) -> int:
    lengths = {len(values) for values in grid.values()}
    if len(lengths) > 1:
        sizes = " and ".join(f"{len(values)} values of {name}" for name, values in grid.items())
        raise ValueError(
            f"--along gives {sizes}. For a matrix of outputs it needs each control's value at every point, in the "
            "matrix's order. Or save the outputs as an array with an axis for each."
        )
    return lengths.pop()


def _take_grid_columns(
    matrix: Matrix, grid: dict[str, np.ndarray | None], runs_in: str | None
) -> tuple[Matrix, dict[str, np.ndarray | None], str | None]:
    """Columns named after the grid's controls are the grid, and show that the runs are in columns too."""
    found = {name: matrix.place(name) for name in grid}
    places = {name: place for name, place in found.items() if place is not None}
    for name, place in places.items():
        given, column = grid[name], matrix.values[:, place]
        if given is not None and not _agree(column, given):
            raise ValueError(f"Column {name!r} of {matrix.source} is not the grid that --along gives.")
        grid = {**grid, name: column if given is None else given}
    if not places:
        return matrix, grid, runs_in
    return matrix.without(list(places.values())), grid, runs_in or "columns"


def _with_own_grid(matrix: Matrix, design: Table, names: list[str], runs_in: str | None) -> Outputs:
    advice = f"Give it as --along {names[-1]}=FILE."
    _refuse_more_axes(matrix, advice)
    possible = _possible_readings(_orientations(matrix, design, runs_in), len(design.lines))
    readings = [one for one in possible if one.values.size and one.heading is not None and is_monotone(one.heading)]
    if len(names) > 1 or not readings:
        raise ValueError(f"{matrix.source} does not hold the grid, in a named column or above the outputs. {advice}")
    reading = _only_reading(readings, matrix, len(design.lines), 0)
    grid = np.asarray(reading.heading)
    note = f"{_describe(matrix, reading)}, along {names[0]} from {grid[0]:g} to {grid[-1]:g}."
    return Outputs(reading.values, {names[0]: grid}, [*matrix.notes, note])


def _on_axes(matrix: Matrix, runs: int, axes: Grid, runs_in: str | None) -> Outputs:
    """Read an array that has the runs on its first or last axis, and the others in the order of ``axes``."""
    shape = (runs, *map(len, axes.values()))
    orientations = {"rows": matrix.values, "columns": np.moveaxis(matrix.values, -1, 0)}
    readings = [
        _Reading(way, values.reshape(runs, -1), None)
        for way, values in orientations.items()
        if values.shape == shape and runs_in in (None, way)
    ]
    if not readings:
        raise ValueError(
            f"{matrix.source} is {matrix.size}, but the runs and --along make {' × '.join(map(str, shape))}. "
            "Give --along once for each axis of the array, in its order."
        )
    reading = _only_reading(readings, matrix, runs, 0)
    mesh = [values.ravel() for values in np.meshgrid(*axes.values(), indexing="ij")]
    note = f"{matrix.source}: {runs} runs, each with the axes {', '.join(axes)}, in that order."
    return Outputs(reading.values, dict(zip(axes, mesh, strict=True)), [note])


def _only_reading(readings: list[_Reading], matrix: Matrix, runs: int, points: int) -> _Reading:
    if len(readings) > 1:
        raise ValueError(
            f"{matrix.source} is {matrix.size}, so its {runs} runs may be in rows or in columns. "
            "Say which with --runs-in rows or --runs-in columns."
        )
    if not readings:
        raise ValueError(
            f"{matrix.source} is {matrix.size}, but there are {runs} runs, and each should give {points} value(s): "
            "one for each --response, or for each point of --along NAME=FILE. " + " ".join(matrix.notes)
        )
    return readings[0]
