"""Tables of named columns, read as people really keep them.

Cells stay text until a column is asked for as numbers, times or labels. Columns of bookkeeping, such as run numbers,
dates and remarks, are recognised by their names and contents so that they are not taken for inputs.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchppk_emulators.shared.names import fold, hint

from .cells import decimal_mark, is_missing, listing, looks_like_time, looks_numeric, to_number, to_times
from .formats import read_source
from .headers import ColumnNaming, NoHeader, lay_out
from .matrices import as_numbers
from .sheets import Cell, Sheet, Unread, sheet_of

__all__ = [
    "TEXT",
    "TIME",
    "ReadOptions",
    "Table",
    "counts_rows",
    "is_label",
    "read_table",
    "select",
    "why_not_an_input",
]


_NUMBER_WITH_A_UNIT = re.compile(r"[<>~$€£(]? ?-?\d+([.,]\d+)? ?[^\d\s]{0,5}")
_SAMPLE_SIZE = 1000  # cells that tell what most of a column is
_WORDS_THAT_ARE_LEVELS = {"none", "null", "-"}  # gaps among numbers, but in text a choice such as "no coating"
_ROUNDING = 1e-9  # a typed file may hold 0.30000000000000004 for the 0.3 that the user asks for


@dataclass
class Table:
    source: str
    columns: dict[str, list[Cell]]
    lines: list[int]
    """Where each row stands in the file."""
    mark: str | None = ""
    """The decimal mark of the table as a whole."""
    notes: list[str] = field(default_factory=list)
    """What was left out in reading."""
    date_format: str | None = None
    unread: dict[str, Unread] = field(default_factory=dict)
    levels: set[str] = field(default_factory=set)
    """The columns that hold labels, though they look like numbers with a unit."""

    def get(self, name: str) -> str | None:
        """Return the column that ``name`` means, if there is one."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise ValueError(f"In {self.source}, {name!r} could be {' or '.join(map(repr, matches))}. Rename one.")
        for other, column in self.unread.items():
            if fold(other) == fold(name) and not matches:
                raise ValueError(column.refusal(other, self.source))
        return matches[0] if matches else None

    def find(self, name: str) -> str:
        column = self.get(name)
        if column is None:
            raise ValueError(f"{self.source} has no column {name!r}. {hint(name, self.columns)}")
        return column

    def filled(self, name: str) -> list[Cell]:
        return [cell for cell in self.columns[self.find(name)] if not is_missing(cell)]

    def _sample(self, name: str) -> list[Cell]:
        cells = self.filled(name)
        return cells[:: len(cells) // _SAMPLE_SIZE + 1]

    def varies(self, name: str) -> bool:
        values = self.filled(name) if self.is_numeric(name) else self.labels(name).dropna()
        return len(set(values)) > 1

    def is_numeric(self, name: str) -> bool:
        """Whether most of the column is numbers, with or without a unit attached."""
        cells = self._sample(name)
        numbers = [cell for cell in cells if looks_numeric(cell) or _NUMBER_WITH_A_UNIT.fullmatch(str(cell))]
        return 2 * len(numbers) > len(cells) and self.find(name) not in self.levels

    def is_time(self, name: str) -> bool:
        """Whether most of the column is dates or durations."""
        cells = self._sample(name)
        if self.date_format is not None and cells:
            dates = pd.to_datetime(pd.Series(map(_text, cells)), format=self.date_format, errors="coerce", utc=True)
            if 2 * dates.notna().sum() > len(cells):
                return True
        return 2 * sum(map(looks_like_time, cells)) > len(cells)

    def values(self, name: str) -> pd.Series:
        """Read the column as numbers, dates, durations or text, whichever it holds."""
        if self.is_time(name):
            texts = [None if is_missing(cell) else _text(cell) for cell in self.columns[self.find(name)]]
            return to_times(texts, self.date_format, f"{self.source}, column {name!r}")
        if self.is_numeric(name) or not self.filled(name):
            return pd.Series(self.numbers(name))
        return self.labels(name)

    def labels(self, name: str) -> pd.Series:
        """Read the column as text, with None where a value is missing."""
        texts = [_text(cell) for cell in self.columns[self.find(name)]]
        gaps = [is_missing(text) and text.casefold() not in _WORDS_THAT_ARE_LEVELS for text in texts]
        return pd.Series([None if gap else text for text, gap in zip(texts, gaps, strict=True)], dtype=object)

    def numbers(self, name: str) -> np.ndarray:
        """Read the column as numbers, with NaN where a value is missing."""
        name = self.find(name)
        mark = self._mark_of(name)
        values = []
        for line, cell in zip(self.lines, self.columns[name], strict=True):
            value = math.nan if is_missing(cell) else to_number(cell, mark)
            if value is None or math.isinf(value):
                other_mark = value is None and looks_numeric(cell)
                cause = "has another decimal mark than the rest" if other_mark else "is not a finite number"
                raise ValueError(f"In {self.source}, row {line}, column {name!r}, {cell!r} {cause}.")
            values.append(value)
        return np.array(values, dtype=float)

    def _mark_of(self, name: str) -> str:
        own = decimal_mark(self.columns[name])
        if own is None and not self.mark:
            example = next(cell for cell in self.columns[name] if "," in str(cell))
            raise ValueError(
                f"In {self.source}, column {name!r}, it is unclear whether the comma in {example!r} marks decimals or "
                "thousands. Say which mark is the decimal one with --decimal point or --decimal comma."
            )
        return own or self.mark or "."

    def rename(self, names: dict[str, str]) -> None:
        self.columns = {names.get(name, name): cells for name, cells in self.columns.items()}

    def keep(self, rows: Iterable[bool]) -> None:
        taken = [i for i, wanted in enumerate(rows) if wanted]
        self.columns = {name: [cells[i] for i in taken] for name, cells in self.columns.items()}
        self.lines = [self.lines[i] for i in taken]

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the marked rows, and say so."""
        lines = [line for line, dropped in zip(self.lines, rows, strict=True) if dropped]
        if lines:
            count = f"{len(lines)} of {len(rows)} rows"
            self.notes.append(f"Left out {count} of {self.source} {reason} (row {listing(lines)}).")
            self.keep(~rows)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@dataclass(frozen=True)
class ReadOptions:
    """How the user says that their files are written."""

    decimal: str | None = None
    date_format: str | None = None


def read_table(
    source: str, wanted: Sequence[str] = (), naming: ColumnNaming | None = None, reading: ReadOptions | None = None
) -> Table:
    """Read a table from ``FILE`` or ``FILE:NAME``. The header is told from a title by the ``wanted`` names in it."""
    naming, reading = naming or ColumnNaming(), reading or ReadOptions()
    content = read_source(source, table=True)
    sheet = content if isinstance(content, Sheet) else _array_as_sheet(content, source, naming)
    layout = lay_out(sheet, source, wanted, naming)
    table = Table(source, {}, [row.line for row in layout.rows], notes=layout.notes, date_format=reading.date_format)
    table.unread = sheet.unread
    table.notes += [column.refusal(name, source) for name, column in sheet.unread.items()]
    for i, name in enumerate(layout.names):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in layout.rows]
        if name in table.columns:
            raise ValueError(f"{source} has two columns named {name!r}. Rename one, or use {naming.option}.")
        if name:
            table.columns[name] = cells
        elif any(cell != "" for cell in cells) and not naming.names:
            table.notes.append(f"Ignored column {i + 1} of {source}, which has no name.")
    table.mark = reading.decimal or decimal_mark(cell for cells in table.columns.values() for cell in cells)
    return table


def _array_as_sheet(array: np.ndarray, source: str, naming: ColumnNaming) -> Sheet:
    """Make a sheet of a plain array, which has a column for each name. A vector is one column, or one row."""
    if array.ndim > 2:
        raise ValueError(f"{source} has {array.ndim} axes, of sizes {listing(array.shape)}, but a table has two.")
    if naming.names is None:
        raise NoHeader(f"{source} has no header. Name its columns with {naming.option}, as in a,b,c.")
    if array.squeeze().ndim < 2:
        array = array.reshape((1, -1) if array.size == len(naming.names) else (-1, 1))
    if array.shape[1] != len(naming.names) and len(array) == len(naming.names):
        raise ValueError(
            f"{source} has {array.shape[1]} columns but {naming.option} has {len(naming.names)} names, as many as it "
            "has rows. Save it transposed."
        )
    return sheet_of(array.tolist(), [""] * array.shape[1])


# The reasons that `why_not_an_input` gives, and that callers tell apart.
TEXT = "it is text"
TIME = "it looks like a date or a clock"

_LABELS = {
    "id", "idx", "index", "no", "nr", "num", "number", "#", "run", "row", "rowname", "rownames", "case", "trial",
    "rep", "replicate", "replication", "repeat", "obs", "observation", "sample", "specimen", "serial", "job",
    "test", "experiment", "sim", "simulation", "order", "seed", "batch", "unnamed", "runid", "runno", "date",
    "datetime", "timestamp", "note", "notes", "comment", "comments", "remark", "remarks", "operator",
}  # fmt: skip
_LABEL_ENDINGS = ("id", "#", "no")
_CLOCKS = {"date", "timestamp", "elapsed", "runtime", "walltime", "cputime"}
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?(\.0)?")  # as in 20240105
_FEWEST_COUNTED = 4  # fewer whole numbers rise by chance too often


def _words(name: str) -> list[str]:
    """Split a name into words. Both RunID and run_id give run and id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|#", spaced.casefold())


def is_label(name: str) -> bool:
    """Whether the name is a usual one for a column of labels, such as "id" or "run no"."""
    words = _words(name)
    return bool(words) and (set(words) <= _LABELS or words[-1] in _LABEL_ENDINGS)


def why_not_an_input(table: Table, name: str) -> str | None:
    """Say why the column seems to be bookkeeping, if it does."""
    cells, words = table.filled(name), _words(name)
    if not cells:
        return "it is empty"
    if table.is_time(name):
        return TIME
    if not table.is_numeric(name):
        return TEXT
    if _CLOCKS & {*words, "".join(words)} or all(_PACKED_DATE.fullmatch(str(cell)) for cell in cells):
        return TIME
    if is_label(name) and (np.nan_to_num(as_numbers(cells, table.mark or ".")) % 1 == 0).all():
        return "it looks like a label or a run number"
    return None


def counts_rows(table: Table, name: str) -> bool:
    """Whether the column holds whole numbers that rise from row to row, or each of 1 to n once."""
    values = as_numbers(table.filled(name), table.mark or ".")
    if len(values) < _FEWEST_COUNTED or not (values % 1 == 0).all():
        return False
    return bool((np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all())


def select(tables: Sequence[Table], name: str, wanted: str) -> None:
    """Carry out ``--where``: in each table that has the column ``name``, keep the rows where it is ``wanted``."""
    for table in [table for table in tables if table.get(name)] or tables[:1]:
        cells = table.columns[table.find(name)]
        number = to_number(wanted.strip(), decimal_mark([wanted]) or ".")
        if number is not None and table.is_numeric(name):
            table.drop(np.isnan(table.numbers(name)), f"that have no {name}")
            rows = np.isclose(table.numbers(name), number, rtol=_ROUNDING, atol=0).tolist()
        else:
            rows = [fold(str(cell)) == fold(wanted) for cell in cells]
        if not any(rows):
            seen = listing(dict.fromkeys(cells))
            raise ValueError(f"No row of {table.source} has {name} = {wanted}. Its values are {seen}.")
        table.keep(rows)
