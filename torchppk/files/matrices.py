"""Matrices of numbers, which need no names: the outputs of runs, a covariance, or the grid of a run's curve.

A header, row labels and empty margins are set aside but remembered, since they help to match the matrix to a design.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchppk_emulators.shared.names import fold

from .cells import decimal_mark, is_missing, listing, looks_numeric, to_number
from .formats import read_source
from .headers import first_data_row, is_comment, is_dashes, names_in, split_remarks
from .sheets import Cell, Row, Sheet

__all__ = ["Grid", "Matrix", "as_numbers", "is_counter", "is_monotone", "read_grid", "read_matrix"]


_INFINITE = re.compile(r"[+-]?inf(inity)?|\*+", re.IGNORECASE)  # Fortran writes stars for an overflow

Grid = dict[str, np.ndarray]
"""The values of each control along which a run gives its curve or field."""


@dataclass
class Matrix:
    source: str
    values: np.ndarray
    """The numbers have two axes or more, and are NaN where one is missing."""
    names: list[str] | None = None
    """The names of the columns."""
    labels: list[str] | None = None
    """The labels of the rows."""
    blanks: list[int] = field(default_factory=list)
    """For each row of empty cells, how many rows of ``values`` come before it."""
    margins: tuple[int, int] = (0, 0)
    """How many columns of empty cells stood to the left and to the right of ``values``."""
    notes: list[str] = field(default_factory=list)

    @property
    def size(self) -> str:
        return " × ".join(map(str, self.values.shape))

    def transposed(self) -> Matrix:
        return replace(self, values=self.values.T, names=self.labels, labels=self.names, blanks=[])

    def place(self, name: str) -> int | None:
        """Return the position of the column that ``name`` means, if there is one."""
        names = self.names or []
        if name in names:
            return names.index(name)
        return next((i for i, other in enumerate(names) if fold(other) == fold(name)), None)

    def without(self, columns: Sequence[int]) -> Matrix:
        names = self.names and [name for i, name in enumerate(self.names) if i not in columns]
        return replace(self, values=np.delete(self.values, list(columns), 1), names=names)


def is_counter(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..., as the labels of rows or columns are."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def as_numbers(cells: Sequence[Cell], mark: str | None = None) -> np.ndarray:
    """Read cells with the decimal ``mark``, or else with the one that they show. What is no number becomes NaN."""
    mark = mark or decimal_mark(cells) or "."
    return np.array([to_number(cell, mark) for cell in cells], dtype=float)


def read_matrix(source: str, wanted: Sequence[str] = (), decimal: str | None = None) -> Matrix:
    """Read a matrix, or a vector as one column. A header may hold the ``wanted`` names; the first may name an array."""
    content = read_source(source, table=False, name=wanted[0] if wanted else None)
    if isinstance(content, Sheet):
        return _from_sheet(content, source, wanted, decimal)
    if content.dtype.kind not in "biuf" or not content.size:
        raise ValueError(f"{source} holds no numbers.")
    values = content.astype(float)
    if values.ndim > 2:
        values = values.squeeze()
    return Matrix(source, values if values.ndim > 1 else values.reshape(-1, 1))


def _from_sheet(sheet: Sheet, source: str, wanted: Sequence[str], decimal: str | None) -> Matrix:
    for name, column in sheet.unread.items():
        raise ValueError(column.refusal(name, source))
    rows = sheet.rows if sheet.names is not None else [row for row in sheet.rows if row.filled]
    start = 0 if sheet.names is not None else _data_start(rows)
    body, remarks = (rows, []) if sheet.names is not None else split_remarks(rows[start:])
    if not body:
        raise ValueError(f"{source} has no rows of numbers.")
    cells, first = _rectangle(body, source)
    margins = first, len(body[0].cells) - first - len(cells[0])
    names = sheet.names or _header(rows[:start], sheet.separator, first + len(cells[0]), wanted, source)
    names = names and names[first : first + len(cells[0])]
    columns = enumerate(zip(*cells, strict=True))
    texts = [j for j, column in columns if not any(map(looks_numeric, column)) and any(map(_is_word, column))]
    labels = [str(row[texts[0]]) for row in cells] if texts else None
    if len(texts) == len(cells[0]):
        raise ValueError(f"{source} has no rows of numbers.")
    if texts:
        kept = sorted(set(range(len(cells[0]))) - set(texts))
        cells = [[row[j] for j in kept] for row in cells]
        names = names and [names[j] for j in kept]
    lines = [row.line for row in body]
    matrix = Matrix(source, _numbers(cells, lines, source, decimal), names, labels, margins=margins)
    empty = [row.line for row in sheet.rows if not row.filled and (row.cells or len(cells[0]) == 1)]
    if remarks and is_dashes(rows[start]):  # it is a failed run, if the count of runs says so
        empty.append(rows[start].line)
    below_header = rows[start - 1].line if start else 0
    matrix.blanks = np.searchsorted(lines, [line for line in empty if line > below_header]).tolist()
    if remarks:
        matrix.notes.append(f"Skipped row {listing(remarks)} of {source}: text or totals, not data.")
    return matrix


def _data_start(rows: list[Row]) -> int:
    """Find the first row of data. A header may be numbers but for its corner, as in "run, 0, 0.5, 1"."""
    start = first_data_row(rows)
    below = [row.cells[0] for row in rows[start + 1 :] if not is_comment(row)]
    if not below:
        return start
    corner = rows[start].cells[0]
    if corner == "":
        is_header = is_counter(as_numbers(below, ".")) or all(map(_is_word, below))
    else:
        is_header = _is_word(corner) and looks_numeric(below[0]) and is_monotone(as_numbers(rows[start].cells[1:]))
    return start + 1 if is_header else start


def _is_word(cell: Cell) -> bool:
    return not looks_numeric(cell) and not is_missing(cell) and not _INFINITE.fullmatch(str(cell))


def _rectangle(body: list[Row], source: str) -> tuple[list[list[Cell]], int]:
    """Return the cells without the empty columns at either side, and how many of those were on the left."""
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f"In {source}, row {row.line} has {len(row.cells)} cells but row {body[0].line} has {width}. "
                "Write NaN for each missing number."
            )
    used = [i for i in range(width) if any(row.cells[i] != "" for row in body)] or [0]
    return [row.cells[used[0] : used[-1] + 1] for row in body], used[0]


def _header(above: list[Row], separator: str, width: int, wanted: Sequence[str], source: str) -> list[str] | None:
    """Find the row with a name for each column. Other rows are titles, unless they list the ``wanted`` names."""
    folded = set(map(fold, wanted))
    readings = []
    for row in above:
        names = names_in(row, separator, width, wanted)
        while len(names) > width and names[-1] == "":
            names.pop()
        if len(names) == width - 1 and not is_comment(row) and row.text.startswith('"'):  # as R writes row names
            names.insert(0, "")
        found = len(folded & set(map(fold, names)))
        if len(names) == width:
            readings.append(((found, not is_comment(row), sum(map(bool, names))), names))
        elif found > 1:
            raise ValueError(
                f"In {source}, row {row.line} has {len(names)} names for {width} columns. Give each column one name."
            )
    return max(readings, key=lambda reading: reading[0])[1] if readings else None


def _numbers(cells: list[list[Cell]], lines: list[int], source: str, decimal: str | None) -> np.ndarray:
    if decimal != ",":
        try:  # many times as fast, where it works
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    mark = decimal or decimal_mark(cell for row in cells for cell in row)
    if mark is None:
        raise ValueError(
            f"In {source}, it is unclear whether commas mark decimals or thousands. "
            "Say which mark is the decimal one with --decimal point or --decimal comma."
        )
    values = np.empty((len(cells), len(cells[0])))
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            value = math.nan if is_missing(cell) else to_number(cell, mark or ".")
            if value is None and not _INFINITE.fullmatch(str(cell)):
                raise ValueError(f"In {source}, row {lines[i]}, {cell!r} is not a number. Write NaN if there is none.")
            values[i, j] = math.inf if value is None else value
    return values


def read_grid(names: Sequence[str], source: str, decimal: str | None = None) -> Grid:
    """Read the columns called ``names``, or else all the columns or rows of a file that has just as many."""
    matrix = read_matrix(source, names, decimal)
    places = [matrix.place(name) for name in names]
    if None not in places:
        columns = [matrix.values[:, place] for place in places]
    elif any(place is not None for place in places):
        raise ValueError(f"{source} has no column {names[places.index(None)]!r}, which --along asks for.")
    else:
        if matrix.names and matrix.names[0] == "" and is_counter(matrix.values[:, 0]):
            matrix = matrix.without([0])
        if matrix.values.ndim != 2 or len(names) not in matrix.values.shape:
            raise ValueError(
                f"{source} is {matrix.size}, with no column called {names[0]!r}, but --along names {len(names)} "
                "control(s) for it. Name one for each column, as in --along x,y=FILE, and write decimals with a point."
            )
        columns = list(matrix.values.T if matrix.values.shape[1] == len(names) else matrix.values)
    if not np.isfinite(columns).all():
        raise ValueError(f"The grid in {source} has a missing or infinite value.")
    return dict(zip(names, columns, strict=True))
