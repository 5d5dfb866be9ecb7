"""Files of text, Excel, NumPy, MATLAB and R, each read into rows of cells or an array of numbers.

``read_source`` picks a reader by the file's suffix or first bytes. The encoding and the separator of a text file are
guessed from its content. Nothing is ever unpickled.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchppk_emulators.shared.names import fold, hint

from ..extras import require
from .cells import is_missing, looks_numeric
from .matlab import read_matlab
from .r_data import read_r
from .sheets import Content, Row, Sheet, Unread, sheet_of, sheet_of_columns
from .writing import unguarded

__all__ = ["COMMENT", "SEPARATORS", "locate", "read_source", "split_lines"]


# Text files.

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
_STRONG_SEPARATOR = re.compile(r"\d[;\t]\S|[;\t]\d")  # left in a cell by a wrong split, as of 1,5;2,5 at its commas
_BLANKS = ' \t\n,;|"'
_SAMPLE_LINES = 200  # the separator is chosen on so many lines, which is enough to outweigh a long preamble
_SAMPLE_CHARACTERS = 100_000  # so that a matrix with thousands of columns is judged on a few lines
_FEWEST_SAMPLE_LINES = 5
_HEADER_LINES = 30  # a header further down than this does not count in favour of a separator


def _read_text(raw: bytes, path: Path) -> Sheet:
    lines = io.StringIO(_decode(raw, path), newline=None).readlines()
    if not any(line.strip(_BLANKS) for line in lines):
        return Sheet([])
    stated = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)  # as Excel reads it
    if stated:
        separator, lines[0] = stated[1], "\n"
    else:
        sample = _sample(lines)
        separator = max(SEPARATORS, key=lambda candidate: _separator_score(sample, candidate))
    try:
        return Sheet(split_lines(lines, separator), separator)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table ({error}). Is a quotation mark left open?") from None


def split_lines(lines: list[str], separator: str) -> list[Row]:
    prepared = lines
    if separator == " ":
        prepared = [line.replace("\t", " ").replace("\xa0", " ").strip() + "\n" for line in lines]
    reader = csv.reader(prepared, delimiter=separator, skipinitialspace=True)
    is_guarded = any("'" in line for line in lines)  # looking once is much faster than looking in each cell
    rows, first = [], 0
    for cells in reader:  # a quoted cell may span lines
        stripped: list[Any] = list(map(str.strip, cells))
        rows.append(Row(reader.line_num, list(map(unguarded, stripped)) if is_guarded else stripped, lines[first]))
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
    """Return the first lines that are neither blank nor comments."""
    filled = [line for line in lines if line.strip(_BLANKS)]
    plain = [line for line in filled if not COMMENT.match(line)] or filled
    count = max(_SAMPLE_CHARACTERS // max(map(len, plain)), _FEWEST_SAMPLE_LINES)
    return plain[: min(count, _SAMPLE_LINES)]


def _separator_score(lines: list[str], separator: str) -> tuple[bool, float, bool]:
    """Score a separator: first by a header of the table's width, then by the share of numbers, then by columns."""
    try:
        rows = [row.cells for row in split_lines(lines, separator) if row.filled]
    except csv.Error:  # a long line that this separator leaves in one piece
        return False, -1.0, False
    width = Counter(map(len, rows)).most_common(1)[0][0]
    regular = [row for row in rows if len(row) == width]
    cells = [cell for row in regular for cell in row if not is_missing(cell)]
    numbers = sum(map(looks_numeric, cells))
    clean = [row for row in regular if not any(_STRONG_SEPARATOR.search(str(cell)) for cell in row)]
    share = numbers / max(len(cells), 1) * len(clean) / len(rows)
    headed = any(
        len(row) > 1 and abs(len(row) - width) <= 1 and not any(map(looks_numeric, row)) for row in rows[:_HEADER_LINES]
    )
    return width > 1 and headed and numbers > 0, round(share, 1), width > 1


# Excel and NumPy.


def _read_workbook(raw: bytes, path: Path) -> dict[str, Content]:
    require("openpyxl", "excel", "Reading xlsx")
    try:  # with no filter, since NA and None may be names
        sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    except Exception as error:
        raise ValueError(f"{path} is damaged or no xlsx workbook ({error}).") from None
    return {name: sheet_of(sheet.to_numpy().tolist()) for name, sheet in sheets.items()}


def _read_numpy(raw: bytes, path: Path) -> dict[str, Content]:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(_members(loaded))
    except Exception as error:
        raise ValueError(f"{path} is damaged, or holds Python objects in place of numbers ({error}).") from None
    contents: dict[str, Content] = {}
    for name, array in arrays.items():
        if array.dtype.names and array.ndim == 1:
            fields = {field: _numpy_values(array[field], column=True) for field in array.dtype.names}
            contents[name] = sheet_of_columns(fields, data_frame=True)
        elif array.dtype.kind not in "US" or array.ndim == 1:  # other text is a title or a note
            contents[name] = _numpy_values(array)
    return contents


def _numpy_values(array: np.ndarray, column: bool = False) -> np.ndarray | Unread:
    """Dates and durations become pandas' own, whose text can be read again whatever their unit was."""
    kind = array.dtype.kind
    is_uneven = kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M", "generic")
    if kind not in "biufUSMm" or is_uneven or (column and array.ndim > 1):
        return Unread(f"an array of {array.dtype} and shape {array.shape}", "Save it as real numbers.")
    return pd.Index(array.ravel()).to_numpy(object).reshape(array.shape) if kind in "Mm" else array


def _members(archive: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name in archive.files:
        try:
            yield name, np.asarray(archive[name])
        except ValueError as error:
            if "pickle" not in str(error):  # a Python object beside the arrays does not spoil them
                raise


# Choosing the reader, and the part of the file.

Reader = Callable[[bytes, Path], dict[str, Content]]

_ZIP = b"PK\x03\x04"
_BY_SUFFIX: dict[str, Reader] = {".rda": read_r, ".rdata": read_r, ".rds": read_r, ".npz": _read_numpy}
_BY_START: dict[bytes, Reader] = {b"\x93NUMPY": _read_numpy, b"MATLAB ": read_matlab, _ZIP: _read_workbook}


def locate(source: str) -> tuple[Path, str | None]:
    """Split ``FILE`` or ``FILE:NAME`` into the file and the name of a part of it."""
    before, _, after = source.rpartition(":")
    if not Path(source).exists() and Path(before).is_file():
        return Path(before), after
    return Path(source), None


def read_source(source: str, *, table: bool, name: str | None = None) -> Sheet | np.ndarray:
    """Read one sheet or array. Of several, take the one called ``name``, or else a ``table`` if one is wanted."""
    path, part = locate(source)
    if path.is_dir():
        raise ValueError(f"There is no file {source}. It is a folder.")
    if not path.exists():
        raise ValueError(f"There is no file {source}.")
    raw = path.read_bytes()
    reader = _reader(raw, path)
    if reader is None:
        if part is not None:
            raise ValueError(f"{path} is a text file, so it has no part {part!r}.")
        return _read_text(raw, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the readers remark on styles and encodings
        contents = reader(raw, path)
    if not contents:
        raise ValueError(f"{path} holds no table.")
    if part is None and name not in contents:
        return _only_part(contents, table, path)
    part = part or name or ""
    matches = [part] if part in contents else [other for other in contents if fold(other) == fold(part)]
    if len(matches) != 1:
        raise ValueError(f"{path} has no table {part!r}. {hint(part, contents)}")
    return _readable(matches[0], contents[matches[0]], path)


def _readable(name: str, item: Content, path: Path, advice: str = "") -> Sheet | np.ndarray:
    if isinstance(item, Unread):
        raise ValueError(item.refusal(name, path) + advice)
    return item


def _reader(raw: bytes, path: Path) -> Reader | None:
    """Return the reader for a binary format, or None for text."""
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    if b"\0" not in raw and not raw.startswith(_ZIP):  # MATLAB's save -ascii writes text, whatever the suffix
        return None
    for start, reader in _BY_START.items():
        if raw.startswith(start):
            return reader
    return read_matlab if path.suffix.lower() == ".mat" else None  # version 4 has no mark


def _only_part(contents: dict[str, Content], table: bool, path: Path) -> Sheet | np.ndarray:
    candidates = {name: item for name, item in contents.items() if _holds_data(item)} or contents
    if table:
        best = max(map(_likeness_to_a_table, candidates.values()))
        candidates = {name: item for name, item in candidates.items() if _likeness_to_a_table(item) == best}
    advice = f" To use another part of the file, name it as {path}:NAME." if len(contents) > 1 else ""
    readable = [_readable(name, item, path, advice) for name, item in candidates.items()]
    if len(readable) == 1:
        return readable[0]
    # Equally long vectors are the columns of one table. MATLAB's vectors are matrices of one row or column.
    arrays = {name: item for name, item in candidates.items() if isinstance(item, np.ndarray)}
    vectors = {name: array.reshape(-1) for name, array in arrays.items() if array.squeeze().ndim <= 1}
    if len(vectors) == len(candidates) and len({len(vector) for vector in vectors.values()}) == 1:
        return sheet_of_columns(vectors)
    example = next(iter(candidates))
    raise ValueError(f"{path} holds several tables ({', '.join(candidates)}). Name one, as in {path}:{example}.")


def _holds_data(item: Content) -> bool:
    """Whether it is more than a page of notes, or a constant."""
    if isinstance(item, np.ndarray):
        return item.size > 1
    if isinstance(item, Unread):
        return True
    return item.names is not None or sum(any(map(looks_numeric, row.cells)) for row in item.rows) > 1


def _likeness_to_a_table(item: Content) -> tuple[bool, bool]:
    if isinstance(item, Sheet):
        return True, item.data_frame
    if isinstance(item, Unread):
        return item.is_table, True
    return False, item.squeeze().ndim <= 2
