"""Text files, whatever their encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

from ..numbers import is_missing, looks_numeric
from .sheet import Cell, Row, Sheet

__all__ = ["COMMENT", "SEPARATORS", "read_text", "split_lines"]

SEPARATORS = ("\t", ";", ",", "|", " ")
"""Where two split a file equally well, the earlier is taken: it is the less likely to stand inside a cell."""

COMMENT = re.compile(r"\s*(#+(?!#|\d+([,;\t|]|\s+[-+.\d]|\s*$)|N/A|[A-Z/0]+[!?])|%+|//+|!+)")
"""What starts a comment. A label such as #3 and a spreadsheet's #N/A or #DIV/0! do not."""

_BYTE_ORDER_MARKS = (  # UTF-32's come first, since one of them begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PROBED_BYTES = 400  # enough to see that every other byte is zero
_ZERO_SHARE = 1 / 3  # half the bytes of Latin text in UTF-16 are zero, and none in UTF-8
_FROM_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(0x80, 0x100)}
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19]")
_STRONG_SEPARATOR = re.compile(r"\d[;\t]\S|[;\t]\d")
_BLANKS = ' \t\n,;|"'
_SAMPLE_LINES = 200  # on which the separator is chosen: a long preamble is still the lesser part
_SAMPLE_CHARACTERS = 100_000  # so that a matrix with thousands of columns is judged on a few lines
_FEWEST_SAMPLE_LINES = 5
_HEADER_LINES = 30  # how far down a header may stand and still speak for a separator


def read_text(raw: bytes, path: Path) -> Sheet:
    lines = io.StringIO(_decode(raw, path), newline=None).readlines()
    if not any(line.strip(_BLANKS) for line in lines):
        return Sheet([])
    stated = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)  # as Excel reads it
    if stated:
        separator, lines[0] = stated[1], "\n"
    else:
        sample = _sample(lines)
        separator = max(SEPARATORS, key=lambda candidate: _merit(sample, candidate))
    try:
        return Sheet(split_lines(lines, separator), separator)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table ({error}). Is a quotation mark left open?") from None


def split_lines(lines: list[str], separator: str) -> list[Row]:
    prepared = lines
    if separator == " ":
        prepared = [line.replace("\t", " ").replace("\xa0", " ").strip() + "\n" for line in lines]
    reader = csv.reader(prepared, delimiter=separator, skipinitialspace=True)
    rows, first = [], 0
    for cells in reader:  # a quoted cell may span lines
        rows.append(Row(reader.line_num, [cell.strip() for cell in cells], lines[first]))
        first = reader.line_num
    return rows


def _encoding(raw: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:_PROBED_BYTES]
    if start.count(0) <= _ZERO_SHARE * len(start):
        return "utf-8-sig"
    return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"


def _decode(raw: bytes, path: Path) -> str:
    encoding = _encoding(raw)
    if encoding == "utf-8-sig":  # what is no UTF-8 is Windows-1252, even where one file mixes them
        text = raw.decode(encoding, errors="surrogateescape").translate(_FROM_WINDOWS)
    else:
        text = raw.decode(encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with 1A
    if _CONTROL_CHARACTERS.search(text):
        raise ValueError(
            f"{path} is no table that can be read. Save it as CSV, TSV, text, xlsx, npy, npz, mat, rda or rds."
        )
    return text


def _sample(lines: list[str]) -> list[str]:
    """The first lines that are neither blank nor comments."""
    filled = [line for line in lines if line.strip(_BLANKS)]
    plain = [line for line in filled if not COMMENT.match(line)] or filled
    count = max(_SAMPLE_CHARACTERS // max(map(len, plain)), _FEWEST_SAMPLE_LINES)
    return plain[: min(count, _SAMPLE_LINES)]


def _merit(lines: list[str], separator: str) -> tuple[bool, float, bool]:
    """How much like a table the split is: a header of its width, then numbers in most cells, then several columns."""
    try:
        rows = [row.cells for row in split_lines(lines, separator) if row.filled]
    except csv.Error:  # a long line that this separator leaves in one piece
        return False, -1.0, False
    width = Counter(map(len, rows)).most_common(1)[0][0]
    regular = [row for row in rows if len(row) == width]
    cells = [cell for row in regular for cell in row if not is_missing(cell)]
    numbers = sum(map(looks_numeric, cells))
    clean = [row for row in regular if not _is_cut_wrongly(row)]
    share = numbers / max(len(cells), 1) * len(clean) / len(rows)
    headed = any(
        len(row) > 1 and abs(len(row) - width) <= 1 and not any(map(looks_numeric, row)) for row in rows[:_HEADER_LINES]
    )
    return width > 1 and headed and numbers > 0, round(share, 1), width > 1


def _is_cut_wrongly(cells: list[Cell]) -> bool:
    """Whether a cell holds a stronger separator beside a digit, as when 1,5;2,5 is split at its commas."""
    return any(_STRONG_SEPARATOR.search(str(cell)) for cell in cells)
