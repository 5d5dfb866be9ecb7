"""What a program gives back: a line of numbers, a list of named numbers, or a table."""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchppk_emulators.shared.codings import Coding
from torchppk_emulators.shared.names import hint, match_names

from ...files.layout import NoHeader
from ...files.matrices import read_matrix
from ...files.tables import Table, read_table
from ..layout import Layout
from ..outcomes import Output

__all__ = ["numbers_in", "read_numbers", "read_output"]

_SEPARATORS = re.compile(r"[\s,;]+")
_NAMED_NUMBER = re.compile(r'"?([^\W\d][^",;:=]*?)"?[\s,;:=]+([-+]?[\d.]+(?:[eEdD][-+]?\d+)?)')  # as in drag = 0.3
_READING = threading.Lock()  # the readers of binary files change the warning filters, which threads would garble
_SOURCE = "the program's table"


def numbers_in(line: str) -> list[float]:
    """Fortran's 1.5D+00 is a number too."""
    try:
        return [float(word.lower().replace("d", "e")) for word in _SEPARATORS.split(line)]
    except ValueError:
        raise ValueError(f"the program's last line must hold numbers only, but it is {line[:200]!r}") from None


def read_numbers(path: Path) -> list[float]:
    """All the numbers in a table, row by row."""
    content = _read(path, ())
    if isinstance(content, Table):
        content = np.stack([content.numbers(name) for name in content.columns if content.is_numeric(name)], 1)
    return content.reshape(-1).tolist()


def read_output(path: Path, layout: Layout) -> Output:
    """Columns are found by name. Positions serve only if no name matches and the count of columns is right."""
    if layout.along:
        return _curve(_read(path, layout.along_names + layout.responses), layout)
    listed = _listed(path, layout.responses)
    if listed is not None:
        return Output(listed)
    return Output(_vector(_read(path, layout.responses), layout))


def _lines(path: Path) -> list[str]:
    if not path.is_file():
        raise FileNotFoundError(f"the program wrote no {path.name}")
    lines = [line.strip(" \t,;") for line in path.read_text(errors="replace").splitlines()]
    return [line for line in lines if line]


def _read(path: Path, wanted: Sequence[str]) -> Table | np.ndarray:
    """A table, or (rows, columns) if it has no header. Among bare numbers a comma is never a decimal mark."""
    lines = _lines(path)
    if not lines:
        raise ValueError(f"the program left {path.name} empty")
    comments = [line for line in lines if line.startswith("#")]
    if not _words(comments) & _words(wanted):  # or else the header is in a comment
        with contextlib.suppress(ValueError):
            return np.array([numbers_in(line) for line in lines if not line.startswith("#")], ndmin=2)
    with _READING:
        try:
            return read_table(str(path), wanted)
        except NoHeader:
            return read_matrix(str(path)).values


def _words(texts: Sequence[str]) -> set[str]:
    return set(re.findall(r"[^\W_]+", " ".join(texts).casefold()))


def _listed(path: Path, responses: list[str]) -> np.ndarray | None:
    """The responses, if the file has a name and a number on each line, after one line of headings at most."""
    matches = [_NAMED_NUMBER.fullmatch(line) for line in _lines(path)]
    pairs = [match.groups() for match in matches if match]
    if not pairs or not all(matches[1:]):
        return None
    names = [name for name, _ in pairs]
    return np.array([numbers_in(pairs[place][1])[0] for place in _places(names, responses)])


def _vector(content: Table | np.ndarray, layout: Layout) -> np.ndarray:
    """The responses stand in one row, or in one column."""
    k = len(layout.responses)
    if isinstance(content, np.ndarray):
        rows, columns = content.shape
    else:
        header = _candidates(content, list(content.columns), layout)
        rows, columns = len(content.lines), len(header)
    if rows > 1 and (rows, columns) != (k, 1):
        raise ValueError(
            f"{_SOURCE} has {rows} rows and {columns} column(s), but y has {k} response(s). If it is a curve, name "
            "the control that runs down the rows as along"
        )
    if isinstance(content, np.ndarray):
        return content.reshape(-1)
    if rows > 1:
        return content.numbers(header[0])
    return np.concatenate([content.numbers(header[place]) for place in _places(header, layout.responses)])


def _curve(content: Table | np.ndarray, layout: Layout) -> Output:
    along, responses = layout.along_names, layout.responses
    if isinstance(content, np.ndarray):
        if content.shape[1] != len(along + responses):
            raise ValueError(
                f"{_SOURCE} has no header, so its columns must be {', '.join(along + responses)}, but it has "
                f"{content.shape[1]}"
            )
        return Output(content[:, len(along) :], content[:, : len(along)])
    header = list(content.columns)
    of_grid = [header[place] for place in _places(header, along, spare=len(responses))]
    rest = _candidates(content, [name for name in header if name not in of_grid], layout)
    grid = [_control(content, name, layout.codings[i]) for name, i in zip(of_grid, layout.along, strict=True)]
    values = [content.numbers(rest[place]) for place in _places(rest, responses)]
    return Output(np.stack(values, 1), np.stack(grid, 1))


def _candidates(table: Table, header: list[str], layout: Layout) -> list[str]:
    """The columns that may be responses: neither labels nor echoes of the run's inputs."""
    numeric = [name for name in header if table.is_numeric(name) or not table.filled(name)]
    return [name for name in numeric if name not in layout.inputs]


def _places(header: list[str], names: list[str], spare: int = 0) -> list[int]:
    """Where ``names`` stand. If none does, the first places, provided that just ``spare`` others are left."""
    places = match_names(header, names, _SOURCE)
    if places is not None:
        return places
    if len(header) != len(names) + spare:
        raise ValueError(f"{_SOURCE} has no column {names[0]!r}. {hint(names[0], header)}")
    return list(range(len(names)))


def _control(table: Table, name: str, coding: Coding) -> np.ndarray:
    """A column of the grid, which may hold dates or labels."""
    if coding.meaning() is None or table.is_numeric(name):
        return table.numbers(name)
    return coding.encode(pd.Series(table.columns[name]), f"column {name!r}").to_numpy(float, na_value=np.nan)
