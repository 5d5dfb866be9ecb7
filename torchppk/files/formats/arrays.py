"""NumPy's and MATLAB's files. Nothing in them is unpickled."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from .sheet import Content, sheet_of_columns

__all__ = ["read_matlab", "read_numpy"]

_REAL_KINDS = "biuf"
_TEXT_AND_TIME_KINDS = "USMm"
_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


def read_numpy(raw: bytes, path: Path) -> dict[str, Content]:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(_members(loaded))
    except Exception as error:
        raise ValueError(f"{path} is damaged, or holds Python objects in place of numbers ({error}).") from None
    contents: dict[str, Content] = {}
    for name, array in arrays.items():
        if array.dtype.names and array.ndim == 1:
            contents[name] = sheet_of_columns({field: array[field] for field in array.dtype.names}, data_frame=True)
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


def read_matlab(raw: bytes, path: Path) -> dict[str, Content]:
    """The numeric variables. The fields of a struct are named ``struct.field``."""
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
