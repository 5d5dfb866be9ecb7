"""Where a sheet's data begin, and which name goes with which column.

``lay_out`` scores the rows above the numbers to tell the header from titles and comments, and sets aside totals and
footnotes. Where the counts of names and cells differ, nothing is shifted without a note or an error.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from torchppk_emulators.shared.names import fold

from .cells import is_missing, listing, looks_like_time, looks_numeric
from .formats import COMMENT, SEPARATORS, split_lines
from .sheets import Cell, Row, Sheet

__all__ = [
    "ColumnNaming",
    "NoHeader",
    "first_data_row",
    "is_comment",
    "is_dashes",
    "lay_out",
    "names_in",
    "split_remarks",
]


_SUMMARIES = {"total", "totals", "sum", "mean", "average", "subtotal", "grandtotal"}
_SEARCHED_ROWS = 100  # searched for a header and for columns of numbers; an instrument's preamble is shorter
_MEASURED_ROWS = 10 * _SEARCHED_ROWS  # so that the data outnumber any preamble
_GAP_BEFORE_A_NAME = re.compile(r"\s+(?![\s(\[])")  # and not before a unit, as in "time (s)"
_MARKED_LABEL = re.compile(r"[%!/]+[^\W\d]")  # such as //server/run, which may begin a row of data
_WIDE_GAP = re.compile(r"\s{2,}|\t")  # between aligned names that hold spaces
_REMARKS = {"note", "comment", "remark"}
_FEWEST_NUMBERED = 3  # a first row of 0, 1, 2 is pandas' header; 0, 1 may well be data


def is_comment(row: Row) -> bool:
    first = next(str(cell) for cell in row.cells if cell != "")
    if first.startswith("#"):
        return bool(COMMENT.match(row.text.lstrip('"') or first))
    if not COMMENT.match(row.text):
        return False
    is_data = _MARKED_LABEL.match(first) and 2 * sum(map(looks_numeric, row.cells)) >= row.filled
    return not is_data


def _usual_width(rows: Sequence[Row]) -> int:
    """Count the cells that most rows fill. Of two equally common counts the later wins, since data follow titles."""
    plain = [row for row in rows[:_MEASURED_ROWS] if not is_comment(row)] or rows
    return Counter(row.filled for row in reversed(plain)).most_common(1)[0][0]


def _is_value(cell: Cell) -> bool:
    return looks_numeric(cell) or looks_like_time(cell)


def _name(cell: Cell) -> str:
    return " ".join((cell if isinstance(cell, str) else f"{cell:g}").split())


def names_in(row: Row, separator: str, width: int, wanted: Sequence[str] = ()) -> list[str]:
    """Read the row as a header for ``width`` columns. A comment may have another separator than the data."""
    names = [_name(cell) for cell in row.cells]
    marked = is_comment(row) and not _mark_is_a_name(names, separator, width, wanted)
    if not row.text or row.text.lstrip().startswith('"'):
        return [names[0].lstrip("# ") or names[0], *names[1:]]
    if not marked and separator != " ":
        return names
    text = COMMENT.sub("", row.text, count=1).strip() if marked else row.text
    splits = [_split(text, other) for other in ([separator, *SEPARATORS] if marked else [separator])]
    splits += [_GAP_BEFORE_A_NAME.split(text.strip()), _WIDE_GAP.split(text.strip())]
    fitting = [split for split in splits if len(split) == width]
    tidy = [split for split in fitting if not split[0].endswith((",", ";"))]  # "# t, y" splits at its space too
    return (tidy or fitting or splits)[0]


def _split(text: str, separator: str) -> list[str]:
    return [_name(cell) for row in split_lines([text], separator) for cell in row.cells]


def _mark_is_a_name(names: list[str], separator: str, width: int, wanted: Sequence[str]) -> bool:
    """Whether the first cell is a name that only looks like a comment: "#" over row numbers, or "% strain"."""
    if names[0] == "#":
        return separator != " " and len(names) <= width
    if names[0].startswith("#") or separator == " " or len(names) < width:
        return False
    return fold(COMMENT.sub("", names[0])) not in map(fold, wanted)


def _find_header(rows: Sequence[Row], separator: str, wanted: Sequence[str]) -> list[int]:
    """Find the best headers above the numbers: the rows with most of the ``wanted`` names, or else the fullest."""
    usual = _usual_width(rows)
    folded = set(map(fold, wanted))
    scores: dict[int, tuple[int, int, int, bool, int]] = {}
    for i, row in enumerate(rows[:_SEARCHED_ROWS]):
        names = [name for name in names_in(row, separator, usual, wanted) if name]
        values = sum(map(_is_value, names))
        found = len(folded & set(map(fold, names)))
        mostly_text = 2 * values < len(names)
        if found or mostly_text:
            wide = 2 * len(names) > usual  # a title, too, may mention a name
            scores[i] = (found * wide, min(len(names), usual), -abs(len(names) - usual), not is_comment(row), -values)
        elif scores and len(names) >= usual and not is_comment(row) and max(scores.values())[1] >= usual - 1:
            break  # data, below a header with a name for each column or all but one
    return [i for i, merit in scores.items() if merit == max(scores.values())]


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """Find the columns in which most cells are numbers or dates."""
    values, others = Counter[int](), Counter[int]()
    for row in rows:
        for i, cell in enumerate(row.cells[:_SEARCHED_ROWS]):
            if not is_missing(cell):
                (values if _is_value(cell) else others)[i] += 1
    return [i for i in values if values[i] >= others[i]]


def first_data_row(rows: Sequence[Row]) -> int:
    """Find the first row that is like the last ones, without using a header. ``len(rows)`` means there is none."""
    plain = [row for row in rows[-_MEASURED_ROWS:] if not is_comment(row)]
    columns = _value_columns([row for row in plain[-_SEARCHED_ROWS:] if any(map(_is_value, row.cells))])
    for i, row in enumerate(rows):
        cells = [row.cells[column] for column in columns if column < len(row.cells)]
        words = [cell for cell in cells if not _is_value(cell) and not is_missing(cell)]
        values = sum(map(_is_value, cells))
        if not is_comment(row) and cells and values >= len(words) and (values or row.cells[0] != ""):
            return i
    return len(rows)


def split_remarks(rows: Sequence[Row]) -> tuple[list[Row], list[int]]:
    """Return the rows of data, and the line numbers of any comments, totals, footnotes, units or repeated headers."""
    sample = [row.cells for row in rows[:_SEARCHED_ROWS] if not is_comment(row)]
    width = min(max(map(len, sample), default=0), _SEARCHED_ROWS)
    numeric = [any(i < len(cells) and looks_numeric(cells[i]) for cells in sample) for i in range(width)]
    remarks = [row.line for row in rows if _is_remark(row, numeric) or (row is rows[0] and is_dashes(row))]
    skipped = set(remarks)
    return [row for row in rows if row.line not in skipped], remarks


def is_dashes(row: Row) -> bool:
    """Whether it holds dashes alone. Above the data, such a row says that the columns have no units."""
    return all(cell in ("", "-", "–", "—") for cell in row.cells)


def _is_remark(row: Row, numeric: list[bool]) -> bool:
    first = next(str(cell) for cell in row.cells if cell != "")
    if looks_numeric(first):  # as in nearly every row, so this comes first
        return False
    if is_comment(row) or fold(first).rstrip(":") in _SUMMARIES:
        return True
    if any(map(looks_numeric, row.cells)):
        return False
    return any(wanted and not is_missing(cell) for cell, wanted in zip(row.cells, numeric, strict=False))


class NoHeader(ValueError):
    """Nothing names the columns."""


@dataclass(frozen=True)
class ColumnNaming:
    """How the user can name a table's columns."""

    option: str = "--columns"
    names: Sequence[str] | None = None
    """What that option gave. An empty name leaves a column out."""


@dataclass
class ColumnLayout:
    names: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def lay_out(sheet: Sheet, source: str, wanted: Sequence[str], naming: ColumnNaming) -> ColumnLayout:
    """Split a sheet into names and rows of data. The header is told from a title by the ``wanted`` names in it."""
    rows = sheet.rows if sheet.names is not None else [row for row in sheet.rows if row.filled]
    if not rows:
        raise ValueError(f"{source} is empty.")
    if sheet.names is not None:
        layout = ColumnLayout(list(naming.names or sheet.names), rows)
        _refuse_another_order(sheet.names, source, naming)
        _check_counts(layout, "", source, naming)
        return layout
    if naming.names is None:
        header, names, below = _own_header(rows, sheet.separator, source, wanted, naming)
    else:
        header, names, below = None, list(naming.names), _below_any_header(rows, sheet.separator, source, naming)
    body, remarks = split_remarks(below)
    if not body:
        raise ValueError(f"{source} has a header but no rows of numbers.")
    layout = ColumnLayout(names, body)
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


def _own_header(
    rows: list[Row], separator: str, source: str, wanted: Sequence[str], naming: ColumnNaming
) -> tuple[Row, list[str], list[Row]]:
    """Return the header's row, the names in it, and the rows below it."""
    best = _find_header(rows, separator, wanted)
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


def _below_any_header(rows: list[Row], separator: str, source: str, naming: ColumnNaming) -> list[Row]:
    start = first_data_row(rows)
    for row in rows[:start]:
        _refuse_another_order(names_in(row, separator, _usual_width(rows)), source, naming)
    if start < len(rows):
        first = [cell for cell in rows[start].cells if cell != ""]
        if len(first) >= _FEWEST_NUMBERED and first == [str(i) for i in range(len(first))]:
            start += 1
    return rows[start:]


def _refuse_another_order(own: Sequence[str], source: str, naming: ColumnNaming) -> None:
    """The user's names take the place of a header, but not if it has one of them over another column."""
    if naming.names is None or len(own) != len(naming.names):
        return
    for i, name in enumerate(naming.names):
        if name and name in own and own[i] != name:
            raise ValueError(
                f"{naming.option} puts {name!r} in column {i + 1}, but {source} has it in column "
                f"{own.index(name) + 1}. Leave {naming.option} out, or give every column's name in the file's order."
            )


def _allow_for_row_names(layout: ColumnLayout, separator: str, source: str, naming: ColumnNaming) -> None:
    """R and pandas may begin each row with a name of its own, and write nothing above it."""
    rows = layout.rows
    if any(len(row.cells) != len(layout.names) + 1 or row.cells[-1] == "" for row in rows):
        return
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels):
        return
    quoted = all(row.text.lstrip().startswith('"') for row in rows)
    numbered = any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))
    if quoted or not any(map(looks_numeric, labels)) or (numbered and not _may_be_split(rows, separator)):
        layout.names.insert(0, "")
        layout.notes.append(
            f"The header of {source} has no name for the first column, which was taken for row names. "
            f"If it is data, name the columns with {naming.option}."
        )


def _may_be_split(rows: list[Row], separator: str) -> bool:
    """Whether two columns of digits stand side by side: they may be one number, split at its decimal comma."""
    columns = zip(*(row.cells for row in rows), strict=True)
    digits = [all(str(cell).lstrip("-").isdigit() for cell in column) for column in columns]
    return separator == "," and any(left and right for left, right in pairwise(digits))


def _check_counts(layout: ColumnLayout, separator: str, source: str, naming: ColumnNaming) -> None:
    count = len(layout.names)
    if not naming.names:  # remarks at the end may all be left out, with their separators
        needed = [i for i, name in enumerate(layout.names) if name and fold(name).removesuffix("s") not in _REMARKS]
        count = max(needed, default=-1) + 1
    named_by = naming.option if naming.names else "the header"
    advice = f"Give one name for each column with {naming.option}."
    widest = max(len(row.cells) for row in layout.rows)
    if widest < count:
        raise ValueError(
            f"{source} has {widest} column(s) but {named_by} has {count} names ({listing(layout.names)}). {advice}"
        )
    for row in layout.rows:
        if any(cell != "" for cell in row.cells[len(layout.names) :]):
            doubt = "Does a number or a note hold the separator, as a decimal comma would? " if separator else ""
            raise ValueError(
                f"In {source}, row {row.line} has {len(row.cells)} cells but {named_by} has {len(layout.names)}. "
                f"{doubt}{advice}"
            )


def _blank_short_rows(layout: ColumnLayout, source: str) -> None:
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
