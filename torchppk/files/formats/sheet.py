"""What every format is read into: rows of cells, or a plain array of numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

__all__ = ["Cell", "Content", "Row", "Sheet", "as_cell", "sheet_of_array", "sheet_of_columns"]

Cell = str | float
"""Stripped text, or a number from a typed file. An empty cell is ""."""


class Row(NamedTuple):
    line: int
    """Where it stands in the file."""
    cells: list[Cell]
    text: str = ""
    """The line as it was typed, in a text file."""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


@dataclass
class Sheet:
    rows: list[Row]
    separator: str = ""
    """Of a text file."""
    names: list[str] | None = None
    """The columns' names, where the format keeps them apart from the rows."""
    data_frame: bool = False
    """Whether its author stored it as a table, and not as a matrix with names."""


Content = Sheet | np.ndarray


def as_cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_) or pd.api.types.is_float(value) or pd.api.types.is_integer(value):
        return float(value)
    return str(value).strip()


def _rows(values: Iterable[Iterable[Any]]) -> list[Row]:
    return [Row(line, [as_cell(value) for value in row]) for line, row in enumerate(values, start=1)]


def sheet_of_columns(columns: Mapping[str, Sequence[Any] | np.ndarray], data_frame: bool = False) -> Sheet:
    return Sheet(_rows(zip(*columns.values(), strict=True)), names=list(columns), data_frame=data_frame)


def sheet_of_array(values: np.ndarray, names: list[str] | None = None) -> Sheet:
    """``values`` is a matrix."""
    return Sheet(_rows(values.tolist()), names=names)
