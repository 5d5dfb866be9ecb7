"""What a program gives back: a line of numbers, or a table."""

from __future__ import annotations

import re
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import hint, match_names

from ...files.tables import Table, read_table
from ..layout import Layout
from ..outcomes import Output

__all__ = ["numbers_in", "read_numbers", "read_output"]

_SEPARATORS = re.compile(r"[\s,;]+")
_READING = threading.Lock()  # read_table changes the warning filters for a moment, which threads would garble


def numbers_in(line: str) -> list[float]:
    """Fortran's 1.5D+00 is a number too."""
    try:
        return [float(word.lower().replace("d", "e")) for word in _SEPARATORS.split(line)]
    except ValueError:
        raise ValueError(f"the program's last line must hold numbers only, but it is {line[:200]!r}") from None


def read_numbers(path: Path) -> list[float]:
    """All the numbers in a table, row by row."""
    bare = _bare_numbers(path)
    if bare is None:
        table = _named_table(path, ())
        bare = np.stack([table.numbers(name) for name in table.columns], 1)
    return bare.reshape(-1).tolist()


def read_output(path: Path, layout: Layout) -> Output:
    """A table with a column for each control along the curve, and for each response."""
    along = layout.along_names
    columns = _bare_numbers(path)
    if columns is None:
        columns = _named_columns(_named_table(path, along + layout.responses), layout)
    if not along:
        return Output(_one_row(columns, len(layout.responses), path.name))
    if columns.shape[1] != len(along) + len(layout.responses):
        raise ValueError(
            f"{path.name} has no header, so its columns must be {', '.join(along + layout.responses)}, but it has "
            f"{columns.shape[1]}"
        )
    return Output(columns[:, len(along) :], columns[:, : len(along)])


def _one_row(columns: np.ndarray, responses: int, source: str) -> np.ndarray:
    """The responses may also stand one below another."""
    if len(columns) > 1 and columns.shape != (responses, 1):
        raise ValueError(
            f"{source} has {len(columns)} rows, but y has {responses} response(s). If it is a curve, name the "
            "control that runs down the rows as along"
        )
    return columns.reshape(-1)


def _bare_numbers(path: Path) -> np.ndarray | None:
    """(rows, columns) if the file holds nothing but numbers."""
    if not path.is_file():
        raise FileNotFoundError(f"the program wrote no {path.name}")
    if path.suffix == ".npy":
        array = np.load(path, allow_pickle=False).astype(float)
        return array if array.ndim == 2 else array.reshape(-1, 1)
    lines = [line.strip(" \t,;") for line in path.read_text(errors="replace").splitlines()]
    try:
        rows = [numbers_in(line) for line in lines if line]
    except ValueError:
        return None
    if not rows:
        raise ValueError(f"the program left {path.name} empty")
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {path.name} are not equally long")
    return np.array(rows)


def _named_table(path: Path, wanted: Sequence[str]) -> Table:
    with _READING:
        return read_table(str(path), wanted)


def _named_columns(table: Table, layout: Layout) -> np.ndarray:
    """The grid's columns, then the responses'. Only if no name matches do positions serve."""
    header = list(table.columns)
    along = _choose(header, layout.along_names, len(layout.responses))
    rest = [name for name in header if name not in along]
    if not match_names(rest, layout.responses, "the program's table"):
        rest = [name for name in rest if name not in layout.inputs and table.is_numeric(name)]  # echoes and labels
    is_list = not along and len(rest) == 1 and len(table.lines) > 1
    if is_list:
        return table.numbers(rest[0])[_listed_order(table, layout.responses), None]
    grid = [_control(table, name, layout.codings[i]) for name, i in zip(along, layout.along, strict=True)]
    if not along and len(table.lines) > 1:  # a curve that was not announced, which the caller explains
        return np.empty((len(table.lines), len(rest)))
    return np.stack(grid + [table.numbers(name) for name in _choose(rest, layout.responses, 0)], 1)


def _choose(header: list[str], names: list[str], spare: int) -> list[str]:
    """The columns for ``names``. Failing that the first ones, if just ``spare`` others are left."""
    if not names:
        return []
    places = match_names(header, names, "the program's table")
    if places is not None:
        return [header[i] for i in places]
    if len(header) != len(names) + spare:
        raise ValueError(f"the program's table has no column {names[0]!r}. {hint(names[0], header)}")
    return header[: len(names)]


def _listed_order(table: Table, responses: list[str]) -> list[int]:
    """The rows of a table that lists one response a row, perhaps beside its name."""
    for cells in table.columns.values():
        places = match_names([str(cell) for cell in cells], responses, "the program's table")
        if places is not None:
            return places
    return list(range(len(table.lines)))


def _control(table: Table, name: str, coding: Coding) -> np.ndarray:
    if table.is_numeric(name) or coding.meaning() is None:
        return table.numbers(name)
    return coding.encode(pd.Series(table.columns[name]), f"column {name!r}").to_numpy(float, na_value=np.nan)
