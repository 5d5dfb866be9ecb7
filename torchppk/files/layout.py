"""Which name goes with which column. Where the counts differ, nothing is shifted without a word."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from torchppk_emulators.shared.names import fold

from .formats.sheet import Row, Sheet
from .header import find_header, first_data_row, is_comment, names_in, split_remarks, usual_width
from .numbers import looks_numeric
from .wording import listing

__all__ = ["Layout", "Naming", "NoHeader", "lay_out"]

_REMARKS = {"note", "comment", "remark"}
_FEWEST_NUMBERED = 3  # a first row of 0, 1, 2 is pandas' header; 0, 1 may well be data


class NoHeader(ValueError):
    """Nothing names the columns."""


@dataclass(frozen=True)
class Naming:
    """How the user can name a table's columns."""

    option: str = "--columns"
    names: Sequence[str] | None = None
    """What that option gave. An empty name leaves a column out."""


@dataclass
class Layout:
    names: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def lay_out(sheet: Sheet, source: str, wanted: Sequence[str], naming: Naming) -> Layout:
    """``wanted`` are names that the header is expected to hold. They tell it from a title."""
    if sheet.names is not None:
        return _stored(sheet.names, sheet.rows, source, naming)
    rows = [row for row in sheet.rows if row.filled]
    if not rows:
        raise ValueError(f"{source} is empty.")
    if naming.names is None:
        header, names, below = _own_header(rows, sheet.separator, source, wanted, naming)
    else:
        header, names, below = None, list(naming.names), _below_any_header(rows, sheet.separator, source, naming)
    body, remarks = split_remarks(below)
    if not body:
        raise ValueError(f"{source} has a header but no rows of numbers.")
    layout = Layout(names, body)
    if header is not None and not is_comment(header):
        _allow_for_row_names(layout, sheet.separator, source, naming)
    _check_counts(layout, sheet.separator, source, naming)
    if sheet.separator == " ":
        _blank_short_rows(layout, source)
    if header is None and len(below) < len(rows):
        remarks = [row.line for row in rows[: len(rows) - len(below)] if not is_comment(row)] + remarks
    if remarks:
        layout.notes.append(f"Skipped row {', '.join(map(str, remarks))} of {source}: text or totals, not data.")
    return layout


def _stored(names: list[str], rows: list[Row], source: str, naming: Naming) -> Layout:
    """For a format that keeps the names apart."""
    if not rows:
        raise ValueError(f"{source} is empty.")
    layout = Layout(list(naming.names or names), rows)
    _refuse_another_order(names, source, naming)
    _check_counts(layout, "", source, naming)
    return layout


def _own_header(
    rows: list[Row], separator: str, source: str, wanted: Sequence[str], naming: Naming
) -> tuple[Row, list[str], list[Row]]:
    """The header, its names, and the rows below it."""
    best = find_header(rows, separator, wanted)
    if not best or (best[0] >= first_data_row(rows) and _is_like_data(rows, best[0], wanted)):
        raise NoHeader(f"{source} has no header row. Name its columns with {naming.option}, as in a,b,c.")
    below = rows[best[0] + 1 :]
    width = max((len(row.cells) for row in split_remarks(below)[0]), default=0)
    readings = [names_in(rows[i], separator, width, wanted) for i in best]
    rivals = [names for names in readings if names != readings[0] and len(names) == width]
    if rivals and is_comment(rows[best[0]]) and not set(map(fold, wanted)) & set(map(fold, readings[0])):
        raise ValueError(
            f"In {source}, the header may be {' '.join(readings[0])!r} or {' '.join(rivals[0])!r}. "
            f"Name the columns with {naming.option}."
        )
    return rows[best[0]], readings[0], below


def _is_like_data(rows: list[Row], place: int, wanted: Sequence[str]) -> bool:
    """Whether the best header is only a row of data with much text in it, or a footnote."""
    row = rows[place]
    if set(map(fold, wanted)) & {fold(str(cell)) for cell in row.cells}:
        return False
    return place == len(rows) - 1 or any(map(looks_numeric, row.cells))


def _below_any_header(rows: list[Row], separator: str, source: str, naming: Naming) -> list[Row]:
    start = first_data_row(rows)
    for row in rows[:start]:
        _refuse_another_order(names_in(row, separator, usual_width(rows)), source, naming)
    if start < len(rows):
        first = [cell for cell in rows[start].cells if cell != ""]
        if len(first) >= _FEWEST_NUMBERED and first == [str(i) for i in range(len(first))]:
            start += 1
    return rows[start:]


def _refuse_another_order(own: Sequence[str], source: str, naming: Naming) -> None:
    """The user's names take the place of a header, but not if it has one of them over another column."""
    if naming.names is None or len(own) != len(naming.names):
        return
    for i, name in enumerate(naming.names):
        if name and name in own and own[i] != name:
            raise ValueError(
                f"{naming.option} puts {name!r} in column {i + 1}, but {source} has it in column "
                f"{own.index(name) + 1}. Leave {naming.option} out, or give every column's name in the file's order."
            )


def _allow_for_row_names(layout: Layout, separator: str, source: str, naming: Naming) -> None:
    """R and pandas may begin each row with a name of its own, and write nothing above it."""
    rows = layout.rows
    if any(len(row.cells) != len(layout.names) + 1 or row.cells[-1] == "" for row in rows):
        return
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels):
        return
    quoted = all(row.text.lstrip().startswith('"') for row in rows)
    if quoted or not any(map(looks_numeric, labels)) or (_counts(labels) and not _may_be_split(rows, separator)):
        layout.names.insert(0, "")
        layout.notes.append(
            f"The header of {source} has no name for the first column, which was taken for row names. "
            f"If it is data, name the columns with {naming.option}."
        )


def _counts(labels: list[str | float]) -> bool:
    return any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))


def _may_be_split(rows: list[Row], separator: str) -> bool:
    """Whether two columns of digits stand side by side: they may be one number, split at its decimal comma."""
    columns = zip(*(row.cells for row in rows), strict=True)
    digits = [all(str(cell).lstrip("-").isdigit() for cell in column) for column in columns]
    return separator == "," and any(left and right for left, right in pairwise(digits))


def _length(cells: Sequence[str | float]) -> int:
    """Without the empty cells at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)


def _check_counts(layout: Layout, separator: str, source: str, naming: Naming) -> None:
    count = len(layout.names)
    if not naming.names:  # remarks at the end may all be left out, with their separators
        count = _length(["" if fold(name).removesuffix("s") in _REMARKS else name for name in layout.names])
    giver = naming.option if naming.names else "the header"
    advice = f"Give one name for each column with {naming.option}."
    widest = max(len(row.cells) for row in layout.rows)
    if widest < count:
        raise ValueError(
            f"{source} has {widest} column(s) but {giver} has {count} names ({listing(layout.names)}). {advice}"
        )
    for row in layout.rows:
        if any(cell != "" for cell in row.cells[len(layout.names) :]):
            doubt = "Does a number or a note hold the separator, as a decimal comma would? " if separator else ""
            raise ValueError(
                f"In {source}, row {row.line} has {len(row.cells)} cells but {giver} has {len(layout.names)}. "
                f"{doubt}{advice}"
            )


def _blank_short_rows(layout: Layout, source: str) -> None:
    """Between spaces an empty cell leaves no trace, so the cells after it would move to the left."""
    needed = max(i + 1 for row in layout.rows for i, cell in enumerate(row.cells) if i == 0 or looks_numeric(cell))
    short = [row.line for row in layout.rows if len(row.cells) < needed]
    if not short:
        return
    problem = f"Row {listing(short)} of {source} has too few cells, and between spaces it is unclear which are missing."
    if 2 * len(short) > len(layout.rows):
        raise ValueError(f"{problem} Write NA for each.")
    layout.notes.append(f"{problem} The whole row counts as missing; write NA for each gap to keep the rest.")
    layout.rows = [row if len(row.cells) >= needed else Row(row.line, []) for row in layout.rows]
