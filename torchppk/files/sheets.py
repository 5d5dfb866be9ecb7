"""What the reader of any format gives: rows of cells, an array of numbers, or word of a value that it cannot read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .writing import unguarded

__all__ = ["Cell", "Content", "Row", "Sheet", "Unread", "sheet_of", "sheet_of_columns"]

Cell = str | float
"""Stripped text, or a number from a typed file. An empty cell is ""."""


class Row(NamedTuple):
    line: int
    """The row's line number in the file."""
    cells: list[Cell]
    text: str = ""
    """The line as it was typed, in a text file."""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Unread(NamedTuple):
    """A value of a class that is not known here. Its raw storage may mean anything, so it is named and not read."""

    kind: str
    """Such as "a MATLAB table"."""
    advice: str
    is_table: bool = False

    def refusal(self, name: str, source: object) -> str:
        return f"In {source}, {name!r} is {self.kind}, which cannot be read. {self.advice}"


@dataclass
class Sheet:
    rows: list[Row]
    separator: str = ""
    """The separator, if this was a text file."""
    names: list[str] | None = None
    """The columns' names, where the format keeps them apart from the rows."""
    data_frame: bool = False
    """Whether its author stored it as a table, and not as a matrix with names."""
    unread: dict[str, Unread] = field(default_factory=dict)
    """The columns that are left out, by name."""


Content = Sheet | np.ndarray | Unread


def _as_cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_) or pd.api.types.is_float(value) or pd.api.types.is_integer(value):
        return float(value)
    return unguarded(str(value).strip())


def sheet_of(values: Iterable[Iterable[Any]], names: list[str] | None = None) -> Sheet:
    """Make a sheet from rows of typed values."""
    rows = [Row(line, [_as_cell(value) for value in row]) for line, row in enumerate(values, start=1)]
    return Sheet(rows, names=names)


def sheet_of_columns(columns: Mapping[str, Sequence[Any] | np.ndarray | Unread], data_frame: bool = False) -> Sheet:
    read = {name: column for name, column in columns.items() if not isinstance(column, Unread)}
    sheet = sheet_of(zip(*read.values(), strict=True), list(read))
    sheet.data_frame = data_frame
    sheet.unread = {name: column for name, column in columns.items() if isinstance(column, Unread)}
    return sheet
