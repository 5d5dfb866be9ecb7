"""``FILE`` or ``FILE:NAME``, read by the format that it has."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchppk_emulators.shared.names import fold, hint

from ..numbers import looks_numeric
from .arrays import read_matlab, read_numpy
from .r import read_r
from .sheet import Content, Sheet, sheet_of_columns
from .text import read_text
from .workbook import read_workbook

__all__ = ["locate", "read_source"]

Reader = Callable[[bytes, Path], dict[str, Content]]

_BY_SUFFIX: dict[str, Reader] = {".rda": read_r, ".rdata": read_r, ".rds": read_r, ".npz": read_numpy}
_BY_START: dict[bytes, Reader] = {b"\x93NUMPY": read_numpy, b"MATLAB ": read_matlab, b"PK\x03\x04": read_workbook}


def locate(source: str) -> tuple[Path, str | None]:
    """The file, and the part of it that ``source`` names."""
    before, _, after = source.rpartition(":")
    if not Path(source).exists() and Path(before).is_file():
        return Path(before), after
    return Path(source), None


def read_source(source: str, *, table: bool, name: str | None = None) -> Content:
    """One sheet or array. Of several, the one called ``name`` is taken, or else a ``table`` if one is wanted."""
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
        return read_text(raw, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the readers remark on styles and encodings
        contents = reader(raw, path)
    if not contents:
        raise ValueError(f"{path} holds no table.")
    if part is not None:
        return _named_part(contents, part, path)
    if name in contents:
        return contents[name]
    return _only_part(contents, table, path)


def _reader(raw: bytes, path: Path) -> Reader | None:
    """None for text."""
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    if b"\0" not in raw:  # MATLAB's save -ascii writes text, whatever the suffix
        return read_workbook if raw.startswith(b"PK\x03\x04") else None
    for start, reader in _BY_START.items():
        if raw.startswith(start):
            return reader
    return read_matlab if path.suffix.lower() == ".mat" else None  # version 4 has no mark


def _named_part(contents: dict[str, Content], part: str, path: Path) -> Content:
    if part in contents:
        return contents[part]
    matches = [name for name in contents if fold(name) == fold(part)]
    if len(matches) == 1:
        return contents[matches[0]]
    raise ValueError(f"{path} has no table {part!r}. {hint(part, contents)}")


def _only_part(contents: dict[str, Content], table: bool, path: Path) -> Content:
    candidates = {name: item for name, item in contents.items() if _holds_data(item)} or contents
    if table:
        best = max(map(_likeness_to_a_table, candidates.values()))
        candidates = {name: item for name, item in candidates.items() if _likeness_to_a_table(item) == best}
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    vectors = _vectors(candidates)
    if len(vectors) == len(candidates) and len({len(vector) for vector in vectors.values()}) == 1:
        return sheet_of_columns(vectors)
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


def _vectors(contents: dict[str, Content]) -> dict[str, np.ndarray]:
    """Those that may be the columns of one table. MATLAB's vectors are matrices of one row or column."""
    arrays = {name: item.squeeze() for name, item in contents.items() if isinstance(item, np.ndarray)}
    return {name: array.reshape(-1) for name, array in arrays.items() if array.ndim <= 1}
