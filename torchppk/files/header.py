"""Where a sheet's data begin, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from torchppk_emulators.shared.names import fold

from .dates import looks_like_time
from .formats.sheet import Cell, Row
from .formats.text import COMMENT, SEPARATORS, split_lines
from .numbers import is_missing, looks_numeric
from .writing import FORMULA

__all__ = ["find_header", "first_data_row", "is_comment", "names_in", "split_remarks", "usual_width"]

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "subtotal", "grandtotal"}
_SEARCHED_ROWS = 100  # for a header, and to tell the columns of numbers; an instrument's preamble is shorter
_MEASURED_ROWS = 10 * _SEARCHED_ROWS  # so that the data outnumber any preamble
_GAP_BEFORE_A_NAME = re.compile(r"\s+(?![\s(\[])")  # and not before a unit, as in "time (s)"
_MARKED_LABEL = re.compile(r"[%!/]+[^\W\d]")  # such as //server/run, which may begin a row of data
_WIDE_GAP = re.compile(r"\s{2,}|\t")  # between aligned names that hold spaces


def is_comment(row: Row) -> bool:
    first = next(str(cell) for cell in row.cells if cell != "")
    if first.startswith("#"):
        return bool(COMMENT.match(row.text.lstrip('"') or first))
    if not COMMENT.match(row.text):
        return False
    is_data = _MARKED_LABEL.match(first) and 2 * sum(map(looks_numeric, row.cells)) >= row.filled
    return not is_data


def usual_width(rows: Sequence[Row]) -> int:
    """How many cells most rows fill. Of two counts that are equally common, the later: data follow titles."""
    plain = [row for row in rows[:_MEASURED_ROWS] if not is_comment(row)] or rows
    return Counter(row.filled for row in reversed(plain)).most_common(1)[0][0]


def _is_value(cell: Cell) -> bool:
    return looks_numeric(cell) or looks_like_time(cell)


def _name(cell: Cell) -> str:
    name = " ".join((cell if isinstance(cell, str) else f"{cell:g}").split())
    guarded = name.startswith("'") and name[1:].startswith(FORMULA)  # as we write it
    return name[1:] if guarded else name


def names_in(row: Row, separator: str, width: int, wanted: Sequence[str] = ()) -> list[str]:
    """The row as a header for ``width`` columns. A comment may have another separator than the data."""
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


def find_header(rows: Sequence[Row], separator: str, wanted: Sequence[str]) -> list[int]:
    """Of the rows above the numbers, those with most of the ``wanted`` names, or else the fullest."""
    usual = usual_width(rows)
    folded = set(map(fold, wanted))
    merits: dict[int, tuple[int, int, int, bool, int]] = {}
    for i, row in enumerate(rows[:_SEARCHED_ROWS]):
        names = [name for name in names_in(row, separator, usual, wanted) if name]
        values = sum(map(_is_value, names))
        found = len(folded & set(map(fold, names)))
        mostly_text = 2 * values < len(names)
        if found or mostly_text:
            wide = 2 * len(names) > usual  # a title, too, may mention a name
            merits[i] = (found * wide, min(len(names), usual), -abs(len(names) - usual), not is_comment(row), -values)
        elif merits and len(names) >= usual and not is_comment(row) and max(merits.values())[1] >= usual - 1:
            break  # data, below a header with a name for each column or all but one
    return [i for i, merit in merits.items() if merit == max(merits.values())]


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns in which most cells are numbers or dates."""
    values, others = Counter[int](), Counter[int]()
    for row in rows:
        for i, cell in enumerate(row.cells[:_SEARCHED_ROWS]):
            if not is_missing(cell):
                (values if _is_value(cell) else others)[i] += 1
    return [i for i in values if values[i] >= others[i]]


def first_data_row(rows: Sequence[Row]) -> int:
    """With no header to go by: the first row that is like the last ones. ``len(rows)`` if there is none."""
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
    """The rows of data, and the lines of the others: comments, totals, footnotes, units, the header again."""
    sample = [row.cells for row in rows[:_SEARCHED_ROWS] if not is_comment(row)]
    width = min(max(map(len, sample), default=0), _SEARCHED_ROWS)
    numeric = [any(i < len(cells) and looks_numeric(cells[i]) for cells in sample) for i in range(width)]
    remarks = [row.line for row in rows if _is_remark(row, numeric)]
    skipped = set(remarks)
    return [row for row in rows if row.line not in skipped], remarks


def _is_remark(row: Row, numeric: list[bool]) -> bool:
    first = next(str(cell) for cell in row.cells if cell != "")
    if looks_numeric(first):  # as in nearly every row, so this comes first
        return False
    if is_comment(row) or fold(first).rstrip(":") in _SUMMARIES:
        return True
    if any(map(looks_numeric, row.cells)):
        return False
    return any(wanted and not is_missing(cell) for cell, wanted in zip(row.cells, numeric, strict=False))
