"""Files of text, Excel, NumPy, MATLAB and R, each read into rows of cells or an array of numbers.

``read_source`` picks a reader by the file's suffix or first bytes. The encoding and the separator of a text file are
guessed from its content. Nothing is ever unpickled.
"""

from __future__ import annotations

import codecs
import csv
import dataclasses
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchppk_emulators.shared.names import fold, hint

from ..extras import require
from .cells import is_missing, looks_numeric

__all__ = ["COMMENT", "SEPARATORS", "Cell", "Row", "Sheet", "locate", "read_source", "sheet_of", "split_lines"]


Cell = str | float
"""Stripped text, or a number from a typed file. An empty cell is ""."""


class Row(NamedTuple):
    line: int
    """The row's line number in the file."""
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
    """The separator, if this was a text file."""
    names: list[str] | None = None
    """The columns' names, where the format keeps them apart from the rows."""
    data_frame: bool = False
    """Whether its author stored it as a table, and not as a matrix with names."""


Content = Sheet | np.ndarray


def _as_cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_) or pd.api.types.is_float(value) or pd.api.types.is_integer(value):
        return float(value)
    return str(value).strip()


def sheet_of(values: Iterable[Iterable[Any]], names: list[str] | None = None, data_frame: bool = False) -> Sheet:
    """Make a sheet from rows of typed values."""
    rows = [Row(line, [_as_cell(value) for value in row]) for line, row in enumerate(values, start=1)]
    return Sheet(rows, names=names, data_frame=data_frame)


def _sheet_of_columns(columns: Mapping[str, Sequence[Any] | np.ndarray], data_frame: bool = False) -> Sheet:
    return sheet_of(zip(*columns.values(), strict=True), list(columns), data_frame)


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


# Excel, NumPy and MATLAB.


def _read_workbook(raw: bytes, path: Path) -> dict[str, Content]:
    require("openpyxl", "excel", "Reading xlsx")
    try:  # with no filter, since NA and None may be names
        sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    except Exception as error:
        raise ValueError(f"{path} is damaged or no xlsx workbook ({error}).") from None
    return {name: sheet_of(sheet.to_numpy().tolist()) for name, sheet in sheets.items()}


_REAL_KINDS = "biuf"
_TEXT_AND_TIME_KINDS = "USMm"
_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


def _read_numpy(raw: bytes, path: Path) -> dict[str, Content]:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(_members(loaded))
    except Exception as error:
        raise ValueError(f"{path} is damaged, or holds Python objects in place of numbers ({error}).") from None
    contents: dict[str, Content] = {}
    for name, array in arrays.items():
        if array.dtype.names and array.ndim == 1:
            contents[name] = _sheet_of_columns({field: array[field] for field in array.dtype.names}, data_frame=True)
        elif array.dtype.kind in _REAL_KINDS or (array.dtype.kind in _TEXT_AND_TIME_KINDS and array.ndim == 1):
            contents[name] = array
    return contents


def _members(archive: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name in archive.files:
        try:
            yield name, np.asarray(archive[name])
        except ValueError as error:
            if "pickle" not in str(error):  # a Python object beside the arrays does not spoil them
                raise


def _read_matlab(raw: bytes, path: Path) -> dict[str, Content]:
    """Read the numeric variables. The fields of a struct are named ``struct.field``."""
    if raw.startswith(b"MATLAB 7.3"):
        return _read_hdf5(raw, path)
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(raw))
    except Exception as error:
        raise ValueError(f"{path} is damaged or no MATLAB file ({error}).") from None
    visible = {name: value for name, value in variables.items() if not name.startswith("__")}
    return dict(found for name, value in visible.items() for found in _numbers_in(name, value))


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numbers_in(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in _REAL_KINDS:
        yield name, value


def _read_hdf5(raw: bytes, path: Path) -> dict[str, Content]:
    h5py = require("h5py", "matlab", "Reading MATLAB's version 7.3")
    found: dict[str, Content] = {}

    def visit(name: str, item: Any) -> None:
        numeric = bytes(item.attrs.get("MATLAB_class", b"")).startswith(_MATLAB_NUMBERS)
        if numeric and isinstance(item, h5py.Dataset) and item.dtype.kind in _REAL_KINDS and not name.startswith("#"):
            found[name.replace("/", ".")] = item[()].T  # MATLAB stores the axes in reverse

    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            file.visititems(visit)
    except Exception as error:
        raise ValueError(f"{path} is damaged or no MATLAB file ({error}).") from None
    return found


# R's rda and rds files.

_VECTORS = ("LGL", "INT", "REAL", "STR")


def _read_r(raw: bytes, path: Path) -> dict[str, Content]:
    """Parse the file with rdata, and convert its vectors, arrays and data frames.

    Each is converted by itself, so that whatever else a saved workspace holds does no harm. The members of a list
    are named ``list$member``.
    """
    rdata = require("rdata", "r", "Reading R's files")
    try:
        parsed = rdata.parser.parse_data(raw, extension=path.suffix.lower())
    except Exception as error:
        raise ValueError(f"{path} is damaged or no R data file ({error!r}).") from None
    reader = _RReader(rdata.conversion.SimpleConverter({}, default_encoding=parsed.extra.encoding or "utf-8"))
    objects = reader.members(parsed.object) or {path.stem: parsed.object}
    return dict(found for name, item in objects.items() for found in reader.contents(name, item))


def _kind(item: Any) -> str:
    return item.info.type.name


class _RReader:
    def __init__(self, converter: Any) -> None:
        self.convert = converter.convert

    def pairs(self, link: Any) -> dict[str, Any]:
        """Read a linked list of named entries, which is how R stores a workspace and an object's attributes."""
        entries = {}
        while link is not None and _kind(link) == "LIST" and link.tag is not None:
            entries[self.convert(link.tag)] = link.value[0]
            link = link.value[1]
        return entries

    def attribute(self, item: Any, name: str) -> list[Any]:
        value = self.pairs(item.attributes).get(name)
        return [] if value is None else self.plain(value).tolist()

    def plain(self, item: Any) -> np.ndarray:
        """Convert a vector without its attributes. A missing number is NaN."""
        values = self.convert(dataclasses.replace(item, attributes=None))
        return values if _kind(item) == "STR" else np.ma.filled(values.astype(float), np.nan)

    def members(self, item: Any) -> dict[str, Any]:
        """Return the objects of a workspace, or of a plain list with names."""
        if _kind(item) == "VEC" and not self.attribute(item, "class"):
            return dict(zip(self.attribute(item, "names"), item.value, strict=False))
        return self.pairs(item)

    def contents(self, name: str, item: Any) -> Iterator[tuple[str, Content]]:
        if _kind(item) in _VECTORS:
            values, names = self.array(item), self.column_names(item)
            yield name, sheet_of(values.tolist(), names) if names and values.ndim == 2 else values
        elif _kind(item) == "VEC" and "data.frame" in self.attribute(item, "class"):
            yield name, self.data_frame(item)
        else:
            for key, member in self.members(item).items():
                yield from self.contents(f"{name}${key}", member)

    def array(self, item: Any) -> np.ndarray:
        values, classes = self.plain(item), self.attribute(item, "class")
        if "factor" in classes:
            levels = np.array([None, *self.attribute(item, "levels")], dtype=object)
            values = levels[np.nan_to_num(values).astype(int)]
        elif "Date" in classes:
            values = pd.to_datetime(values, unit="D").to_numpy(object)
        elif "POSIXct" in classes:
            values = pd.to_datetime(values, unit="s").to_numpy(object)
        shape = [int(size) for size in self.attribute(item, "dim")]
        return values.reshape(shape or -1, order="F")

    def column_names(self, item: Any) -> list[str] | None:
        names = self.pairs(item.attributes).get("dimnames")
        if names is None or len(names.value) != 2 or _kind(names.value[1]) != "STR":
            return None
        return [str(name) for name in self.plain(names.value[1])]

    def data_frame(self, item: Any) -> Sheet:
        columns = {}
        for name, column in zip(self.attribute(item, "names"), item.value, strict=False):
            if _kind(column) not in _VECTORS:
                continue
            values = self.array(column)
            if values.size == len(values):  # scale() leaves a matrix of one column
                columns[str(name)] = values.reshape(-1)
            elif values.ndim == 2:
                parts = self.column_names(column) or range(1, values.shape[1] + 1)
                columns |= {f"{name}.{part}": values[:, i] for i, part in enumerate(parts)}
        return _sheet_of_columns(columns, data_frame=True)


# Choosing the reader, and the part of the file.

Reader = Callable[[bytes, Path], dict[str, Content]]

_ZIP = b"PK\x03\x04"
_BY_SUFFIX: dict[str, Reader] = {".rda": _read_r, ".rdata": _read_r, ".rds": _read_r, ".npz": _read_numpy}
_BY_START: dict[bytes, Reader] = {b"\x93NUMPY": _read_numpy, b"MATLAB ": _read_matlab, _ZIP: _read_workbook}


def locate(source: str) -> tuple[Path, str | None]:
    """Split ``FILE`` or ``FILE:NAME`` into the file and the name of a part of it."""
    before, _, after = source.rpartition(":")
    if not Path(source).exists() and Path(before).is_file():
        return Path(before), after
    return Path(source), None


def read_source(source: str, *, table: bool, name: str | None = None) -> Content:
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
    if part is None:
        return contents[name] if name in contents else _only_part(contents, table, path)
    matches = [part] if part in contents else [other for other in contents if fold(other) == fold(part)]
    if len(matches) != 1:
        raise ValueError(f"{path} has no table {part!r}. {hint(part, contents)}")
    return contents[matches[0]]


def _reader(raw: bytes, path: Path) -> Reader | None:
    """Return the reader for a binary format, or None for text."""
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    if b"\0" not in raw and not raw.startswith(_ZIP):  # MATLAB's save -ascii writes text, whatever the suffix
        return None
    for start, reader in _BY_START.items():
        if raw.startswith(start):
            return reader
    return _read_matlab if path.suffix.lower() == ".mat" else None  # version 4 has no mark


def _only_part(contents: dict[str, Content], table: bool, path: Path) -> Content:
    candidates = {name: item for name, item in contents.items() if _holds_data(item)} or contents
    if table:
        best = max(map(_likeness_to_a_table, candidates.values()))
        candidates = {name: item for name, item in candidates.items() if _likeness_to_a_table(item) == best}
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    # Equally long vectors are the columns of one table. MATLAB's vectors are matrices of one row or column.
    arrays = {name: item for name, item in candidates.items() if isinstance(item, np.ndarray)}
    vectors = {name: array.reshape(-1) for name, array in arrays.items() if array.squeeze().ndim <= 1}
    if len(vectors) == len(candidates) and len({len(vector) for vector in vectors.values()}) == 1:
        return _sheet_of_columns(vectors)
    example = next(iter(candidates))
    raise ValueError(f"{path} holds several tables ({', '.join(candidates)}). Name one, as in {path}:{example}.")


def _holds_data(item: Content) -> bool:
    """Whether it is more than a page of notes, or a constant."""
    if isinstance(item, np.ndarray):
        return item.size > 1
    return item.names is not None or sum(any(map(looks_numeric, row.cells)) for row in item.rows) > 1


def _likeness_to_a_table(item: Content) -> tuple[bool, bool]:
    if isinstance(item, Sheet):
        return True, item.data_frame
    return False, item.squeeze().ndim <= 2
