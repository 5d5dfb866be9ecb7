"""A table file as rows of cells, whatever its format, encoding or separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from torchppk_emulators.shared.names import hint

from ..extras import require
from .numbers import looks_numeric

__all__ = ["Grid", "read_cells"]

Grid = list[tuple[int, list[Any]]]
"""Each row with its line number. A cell is stripped text, or a number from a typed file."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", ",", "|", " ")


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) // 3:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError(f"{path} is no table that can be read. Save it as CSV, TSV, text, xlsx, rda or rds.")
    return text


def _split(lines: list[str], separator: str) -> Grid:
    if separator == " ":
        lines = [line.replace("\t", " ").replace("\xa0", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]


def _merit(grid: Grid) -> tuple[bool, float, int]:
    """How much like a table of numbers a split is: the same width throughout, and a number in most cells."""
    rows = [row for _, row in grid if any(row)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    regular = [row for row in rows if len(row) == width]
    cells = [cell for row in regular for cell in row if cell]
    headed = any(
        width - 1 <= len(row) <= width + 1 and len(row) > 1 and not any(map(looks_numeric, row)) for row in rows[:30]
    )
    numeric = sum(map(looks_numeric, cells))
    return (width > 1 and headed and numeric > 0, round(numeric / len(cells) * len(regular) / len(rows), 1), width > 1)


def _read_text(raw: bytes, path: Path) -> tuple[Grid, str]:
    lines = io.StringIO(_decode(raw, path), newline=None).readlines()
    if not any(line.strip(' \t\n,;|"') for line in lines):
        return [], ""
    try:
        if stated := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE):
            return _split(["\n", *lines[1:]], stated[1]), stated[1]
        sample = [line for line in lines if line.strip(' \t\n,;|"')][:200]
        best = max(_SEPARATORS, key=lambda separator: _merit(_split(sample, separator)))
        return _split(lines, best), best
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table ({error}). Is a quotation mark left open?") from None


def _cell(value: Any) -> Any:
    if pd.isna(value) is True:
        return ""
    return float(value) if pd.api.types.is_number(value) else str(value).strip()


def _choose(tables: dict[str, pd.DataFrame], part: str | None, path: Path) -> pd.DataFrame:
    if part is not None and part not in tables:
        raise ValueError(f"{path} has no table {part!r}. {hint(part, tables)}")
    if part is None and len(tables) > 1:
        raise ValueError(
            f"{path} holds several tables ({', '.join(tables)}). Name one, as in {path}:{next(iter(tables))}."
        )
    if not tables:
        raise ValueError(f"{path} holds no table.")
    return tables[part or next(iter(tables))]


def _read_workbook(raw: bytes, path: Path, part: str | None) -> Grid:
    require("openpyxl", "excel", "Reading xlsx")
    try:
        sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, header=None, dtype=object, engine="openpyxl")
    except Exception as error:
        raise ValueError(f"{path} is damaged or no xlsx workbook ({error}).") from None
    grids = {name: sheet.map(_cell) for name, sheet in sheets.items()}
    with_numbers = {name: g for name, g in grids.items() if g.map(looks_numeric).any(axis=1).sum() > 1}
    return list(enumerate(_choose(grids if part else with_numbers or grids, part, path).to_numpy().tolist(), start=1))


def _read_r(raw: bytes, path: Path, part: str | None) -> Grid:
    rdata = require("rdata", "r", "Reading R's files")
    try:
        content = rdata.conversion.convert(rdata.parser.parse_data(raw, extension=path.suffix.lower()))
    except Exception as error:
        raise ValueError(f"{path} is damaged or no R data file ({error!r}).") from None
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): item.to_pandas() if hasattr(item, "to_pandas") else item for name, item in objects.items()}
    frame = _choose({name: item for name, item in frames.items() if isinstance(item, pd.DataFrame)}, part, path)
    rows = [[str(name) for name in frame.columns], *frame.astype(object).to_numpy().tolist()]
    return [(number, [_cell(value) for value in row]) for number, row in enumerate(rows)]


def read_cells(source: str) -> tuple[Grid, str]:
    """The cells, and a text file's separator. ``path:name`` picks a sheet, or one of several R objects."""
    path, part = Path(source), None
    if not path.exists() and Path(source.rpartition(":")[0]).is_file():
        path, part = Path(source.rpartition(":")[0]), source.rpartition(":")[2]
    if not path.exists() or path.is_dir():
        raise ValueError(f"There is no file {source}." + " It is a folder." * path.is_dir())
    raw = path.read_bytes()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the readers remark on styles and encodings
        if path.suffix.lower() in (".rda", ".rdata", ".rds"):
            return _read_r(raw, path, part), ""
        if raw.startswith(b"PK\x03\x04"):
            return _read_workbook(raw, path, part), ""
    if part is not None:
        raise ValueError(f"{path} is a text file, so it has no part {part!r}.")
    return _read_text(raw, path)
