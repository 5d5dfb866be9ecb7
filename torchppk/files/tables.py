"""Tables of named columns, read as people really keep them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from torchppk_emulators.shared.names import hint

from .cells import Grid, read_cells
from .numbers import decimal_mark, is_missing, looks_numeric, to_number
from .writing import FORMULA

__all__ = ["Table", "fold", "read_table"]

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "subtotal", "grand total"}


def fold(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass
class Table:
    source: str
    columns: dict[str, list[Any]]
    lines: list[int]
    """Where each row stands in the file."""
    mark: str | None = ""
    """The decimal mark of the table as a whole."""
    notes: list[str] = field(default_factory=list)
    """What was left out in reading."""

    def get(self, name: str) -> str | None:
        """The column that ``name`` means, if there is one."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise ValueError(f"In {self.source}, {name!r} could be {' or '.join(map(repr, matches))}. Rename one.")
        return matches[0] if matches else None

    def find(self, name: str) -> str:
        column = self.get(name)
        if column is None:
            raise ValueError(f"{self.source} has no column {name!r}. {hint(name, self.columns)}")
        return column

    def filled(self, name: str) -> list[Any]:
        return [cell for cell in self.columns[self.find(name)] if not is_missing(cell)]

    def is_numeric(self, name: str) -> bool:
        """Whether most of the column is numbers, be it with a unit attached."""
        cells = self.filled(name)
        numbers = [c for c in cells if looks_numeric(c) or re.fullmatch(r"[<>~$€£]? ?-?\d+([.,]\d+)? ?[^\d\s]{0,5}", c)]
        return 2 * len(numbers) > len(cells)

    def numbers(self, name: str) -> np.ndarray:
        """The column, with NaN where a value is missing."""
        name = self.find(name)
        cells = self.columns[name]
        own = decimal_mark(cells)
        mark = own or self.mark
        if own is None and not mark:
            example = next(cell for cell in cells if "," in str(cell))
            raise ValueError(
                f"In {self.source}, column {name!r}, it is unclear whether the comma in {example!r} marks decimals or "
                "thousands. Save the numbers with a decimal point and no thousands separator."
            )
        values = []
        for line, cell in zip(self.lines, cells, strict=True):
            value = math.nan if is_missing(cell) else to_number(cell, mark or ".")
            if value is None or math.isinf(value):
                cause = (
                    "has another decimal mark than the rest"
                    if value is None and looks_numeric(cell)
                    else "is not a finite number"
                )
                raise ValueError(f"In {self.source}, row {line}, column {name!r}, {cell!r} {cause}.")
            values.append(value)
        return np.array(values, dtype=float)

    def keep(self, rows: Iterable[bool]) -> None:
        taken = [i for i, wanted in enumerate(rows) if wanted]
        self.columns = {name: [cells[i] for i in taken] for name, cells in self.columns.items()}
        self.lines = [self.lines[i] for i in taken]

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the marked rows, and say so."""
        lines = [str(line) for line, dropped in zip(self.lines, rows, strict=True) if dropped]
        if lines:
            listed = ", ".join(lines[:8]) + ", ..." * (len(lines) > 8)
            self.notes.append(f"Left out {len(lines)} of {len(rows)} rows of {self.source} {reason} (row {listed}).")
            self.keep(~rows)


def _name(cell: Any) -> str:
    name = " ".join((cell if isinstance(cell, str) else f"{cell:g}").split())
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA) else name


def _find_header(grid: Grid, wanted: Sequence[str], source: str) -> int:
    """Of the rows above the numbers, the one that has most of the ``wanted`` names, or else the fullest."""
    filled = [sum(cell != "" for cell in row) for _, row in grid]
    usual = Counter(filled).most_common(1)[0][0]
    names, best = {fold(name) for name in wanted}, None
    for i, (_, row) in enumerate(grid[:100]):
        numeric = sum(map(looks_numeric, row))
        found = len(names & {fold(_name(cell).lstrip("# ")) for cell in row})
        if 2 * numeric >= filled[i] >= usual and not found and best and best[0][1] >= usual - 1:
            break
        if found or 2 * numeric < filled[i]:
            merit = (found * (2 * filled[i] > usual), min(filled[i], usual), -abs(filled[i] - usual), -numeric)
            best = max(best or (merit, -i), (merit, -i))
    if best is None:
        raise ValueError(f"{source} has no header row. Its first row must name the columns.")
    return -best[1]


def _is_remark(row: list[Any], numeric: list[bool]) -> bool:
    """A comment, a row of totals, or text alone in ``numeric`` columns: a footnote, units, the header again."""
    first = next(str(cell) for cell in row if cell != "")
    if re.match(r"#(?!\d+$|N/A|[A-Z/0]+[!?])", first) or fold(first).rstrip(":") in _SUMMARIES:
        return True
    misplaced = any(wanted and not is_missing(cell) for cell, wanted in zip(row, numeric, strict=False))
    return misplaced and not any(map(looks_numeric, row))


def _has_row_names(rows: list[list[Any]], names: int, separator: str) -> bool:
    """Whether each row begins with a name of its own, above which R writes nothing."""
    if any(len(row) != names + 1 or row[-1] == "" for row in rows) or len({row[0] for row in rows}) < len(rows):
        return False
    # Two columns of digits side by side may instead be one number, split at its decimal comma.
    digits = [all(str(cell).lstrip("-").isdigit() for cell in column) for column in zip(*rows, strict=True)]
    return separator != "," or not any(a and b for a, b in pairwise(digits))


def read_table(source: str, wanted: Sequence[str] = ()) -> Table:
    """``wanted`` are names that the header is expected to hold. They tell it from a title."""
    grid, separator = read_cells(source)
    grid = [(line, row) for line, row in grid if any(cell != "" for cell in row)]
    if not grid:
        raise ValueError(f"{source} is empty.")
    start = _find_header(grid, wanted, source)
    names, body = [_name(cell) for cell in grid[start][1]], grid[start + 1 :]
    names = names[1:] if names[0] == "#" and len(names) > max((len(row) for _, row in body), default=0) else names
    names[0] = names[0].lstrip("# ") or names[0]
    sample = [row for _, row in body[:100]]
    numeric = [any(i < len(row) and looks_numeric(row[i]) for row in sample) for i in range(len(names))]
    remarks = [line for line, row in body if _is_remark(row, numeric)]
    skipped = set(remarks)
    body = [(line, row) for line, row in body if line not in skipped]
    if not body:
        raise ValueError(f"{source} has a header but no rows of numbers.")
    if _has_row_names([row for _, row in body], len(names), separator):
        names.insert(0, "")
    for line, row in body:
        if any(cell != "" for cell in row[len(names) :]):
            raise ValueError(
                f"In {source}, row {line} has {len(row)} cells but the header has {len(names)}. Does a number or "
                "a note hold the separator, as a decimal comma would?"
            )
    table = Table(source, {}, [line for line, _ in body])
    for i, name in enumerate(names):
        cells = [row[i] if i < len(row) else "" for _, row in body]
        if name in table.columns:
            raise ValueError(f"{source} has two columns named {name!r}. Rename one.")
        if name:
            table.columns[name] = cells
        elif any(cell != "" for cell in cells):
            table.notes.append(f"Ignored column {i + 1} of {source}, which has no name.")
    table.mark = decimal_mark(cell for cells in table.columns.values() for cell in cells)
    if remarks:
        table.notes.append(f"Skipped row {', '.join(map(str, remarks))} of {source}: text or totals, not data.")
    return table
