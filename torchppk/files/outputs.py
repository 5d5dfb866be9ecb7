"""A matrix of the runs' results, brought to a row for each run. It may come either way round, and with labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchppk_emulators.shared.names import match_names

from .grids import Grid
from .matrices import Matrix, counts, is_monotone
from .orientation import Reading, alike, each_way_round, possible_readings
from .tables import Table
from .wording import listing

__all__ = ["Outputs", "as_curves", "as_responses"]

_NUMBERED = re.compile(r"(?P<stem>\D+?)(?P<number>-?\d+(\.\d+)?)")


@dataclass
class Outputs:
    values: np.ndarray
    """(runs, k), in the order of the design."""
    grid: Grid
    notes: list[str]


def as_responses(matrix: Matrix, design: Table, responses: Sequence[str], runs_in: str | None) -> Outputs:
    """A number for each response from each run: by name if the matrix has names, and else in order."""
    runs = len(design.lines)
    _refuse_more_axes(matrix, "Give --outputs once for each response, with --along for each axis of its grid.")
    turned = [(way, turn) for way, turn in each_way_round(matrix, design, runs_in) if _names_any(turn, responses)]
    if not turned:
        reading = _only(possible_readings(matrix, design, runs_in, len(responses), None), matrix, runs, len(responses))
        order = f"of {responses[0]}" if len(responses) == 1 else f"taken to be {', '.join(responses)}, in that order"
        return Outputs(reading.values, {}, [*matrix.notes, f"{_describe(matrix, reading)}, {order}."])
    way, turn = turned[0]
    places = match_names(turn.names or [], responses, matrix.source)
    if len(turn.values) != runs:
        raise ValueError(
            f"{matrix.source} has {len(turn.values)} {way} of outputs, but {design.source} has {runs} runs."
        )
    return Outputs(turn.values[:, places], {}, matrix.notes)


def as_curves(matrix: Matrix, design: Table, grid: dict[str, np.ndarray | None], runs_in: str | None) -> Outputs:
    """A curve or a field from each run. Where ``grid`` has no values, they stand in the matrix itself."""
    matrix, grid, runs_in = _take_grid_columns(matrix, grid, runs_in)
    known = {name: values for name, values in grid.items() if values is not None}
    if len(known) < len(grid):
        return _with_own_grid(matrix, design, list(grid), runs_in)
    if matrix.values.ndim > 2:
        return _on_axes(matrix, len(design.lines), known, runs_in)
    points = _common_length(known)
    axis = next(iter(known.values())) if len(known) == 1 else None
    reading = _only(possible_readings(matrix, design, runs_in, points, axis), matrix, len(design.lines), points)
    if axis is not None and is_monotone(axis):
        _refuse_shuffled_names(matrix.names if reading.runs_in == "rows" else matrix.labels, matrix.source)
    heading = reading.heading
    if axis is not None and heading is not None and not counts(heading) and not alike(heading, axis):
        raise ValueError(f"The numbers that head {matrix.source} are not the grid that --along gives.")
    return Outputs(reading.values, known, [*matrix.notes, f"{_describe(matrix, reading)}, along {', '.join(grid)}."])


def _describe(matrix: Matrix, reading: Reading) -> str:
    runs, points = reading.values.shape
    return f"{matrix.source}: {runs} runs in {reading.runs_in}, each with {points} value(s)"


def _names_any(matrix: Matrix, names: Sequence[str]) -> bool:
    return any(matrix.place(name) is not None for name in names)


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
        if given is not None and not alike(column, given):
            raise ValueError(f"Column {name!r} of {matrix.source} is not the grid that --along gives.")
        grid = {**grid, name: column if given is None else given}
    if not places:
        return matrix, grid, runs_in
    return matrix.without(list(places.values())), grid, runs_in or "columns"


def _with_own_grid(matrix: Matrix, design: Table, names: list[str], runs_in: str | None) -> Outputs:
    advice = f"Give it as --along {names[-1]}=FILE."
    _refuse_more_axes(matrix, advice)
    readings = [
        reading for reading in possible_readings(matrix, design, runs_in, None, None) if _is_headed_by_a_grid(reading)
    ]
    if len(names) > 1 or not readings:
        raise ValueError(f"{matrix.source} does not hold the grid, in a named column or above the outputs. {advice}")
    reading = _only(readings, matrix, len(design.lines), 0)
    grid = np.asarray(reading.heading)
    note = f"{_describe(matrix, reading)}, along {names[0]} from {grid[0]:g} to {grid[-1]:g}."
    return Outputs(reading.values, {names[0]: grid}, [*matrix.notes, note])


def _is_headed_by_a_grid(reading: Reading) -> bool:
    return reading.heading is not None and is_monotone(reading.heading)


def _on_axes(matrix: Matrix, runs: int, axes: Grid, runs_in: str | None) -> Outputs:
    """An array with the runs on its first or last axis, and the others in the order of ``axes``."""
    shape = (runs, *map(len, axes.values()))
    turns = {"rows": matrix.values, "columns": np.moveaxis(matrix.values, -1, 0)}
    readings = [
        Reading(way, values.reshape(runs, -1), None)
        for way, values in turns.items()
        if values.shape == shape and runs_in in (None, way)
    ]
    if not readings:
        raise ValueError(
            f"{matrix.source} is {matrix.size}, but the runs and --along make {' × '.join(map(str, shape))}. "
            "Give --along once for each axis of the array, in its order."
        )
    reading = _only(readings, matrix, runs, 0)
    mesh = [values.ravel() for values in np.meshgrid(*axes.values(), indexing="ij")]
    note = f"{matrix.source}: {runs} runs, each with the axes {', '.join(axes)}, in that order."
    return Outputs(reading.values, dict(zip(axes, mesh, strict=True)), [note])


def _only(readings: list[Reading], matrix: Matrix, runs: int, points: int) -> Reading:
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
