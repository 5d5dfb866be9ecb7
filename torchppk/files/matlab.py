"""MATLAB's files. Real arrays are read, also from a struct, as ``struct.field``. Other data are named as unread."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab

from ..extras import require
from .sheets import Content, Unread

__all__ = ["read_matlab"]

_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_NO_DATA = {"char", "cell", "struct", "function_handle"}  # titles, notes and settings, which spoil nothing
_OBJECT_MARK = 0xDD000000  # the first number of the handle under which MATLAB stores an object
_ADVICE = "Save it with writetable or writematrix, or as a full matrix of real numbers."


def _unread(kind: str) -> Unread:
    return Unread(f"a MATLAB {kind}", _ADVICE, is_table=kind.endswith("table"))


def read_matlab(raw: bytes, path: Path) -> dict[str, Content]:
    if raw.startswith(b"MATLAB 7.3"):
        return _read_hdf5(raw, path)
    try:
        variables = matlab.loadmat(io.BytesIO(raw))
    except Exception as error:
        raise ValueError(f"{path} is damaged or no MATLAB file ({error}).") from None
    visible = {name: value for name, value in variables.items() if not name.startswith("__")}
    return dict(found for name, value in visible.items() for found in _contents(name, value))


def _contents(name: str, value: Any) -> Iterator[tuple[str, Content]]:
    if isinstance(value, matlab.MatlabOpaque):
        yield _opaque(name, value)
    elif isinstance(value, matlab.MatlabObject):
        yield name, _unread(value.classname)
    elif sparse.issparse(value):
        yield name, _unread("sparse matrix")
    elif type(value) is not np.ndarray:  # a function
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _contents(f"{name}.{field}", value[field].item())
    elif value.dtype.kind == "c":
        yield name, _unread("complex array")
    elif value.dtype == np.uint32 and value.size and value.flat[0] == _OBJECT_MARK:
        yield name, _unread("object")
    elif value.dtype.kind in "biuf":
        yield name, value


def _opaque(name: str, value: np.ndarray) -> tuple[str, Unread]:
    """An object's record ends with its class and its handle. Where SciPy calls it None, it begins with its name."""
    *before, kind, _ = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in value.item())
    return before[0] if name == "None" else name, _unread(str(kind))


def _read_hdf5(raw: bytes, path: Path) -> dict[str, Content]:
    h5py = require("h5py", "matlab", "Reading MATLAB's version 7.3")

    def contents(group: Any, prefix: str) -> Iterator[tuple[str, Content]]:
        for key, item in group.items():
            stated = item.attrs.get("MATLAB_class", "")
            kind = stated.decode() if isinstance(stated, bytes) else str(stated)
            is_group = isinstance(item, h5py.Group)
            if key.startswith("#"):  # the storage of cells and objects
                continue
            if is_group and kind in ("struct", ""):
                yield from contents(item, f"{prefix}{key}.")
            elif _NUMBERS.fullmatch(kind):
                yield prefix + key, _unread("sparse matrix") if is_group else _hdf5_array(item)
            elif kind and kind not in _NO_DATA:
                yield prefix + key, _unread(kind)

    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            return dict(contents(file, ""))
    except Exception as error:
        raise ValueError(f"{path} is damaged or no MATLAB file ({error}).") from None


def _hdf5_array(item: Any) -> Content:
    if item.attrs.get("MATLAB_empty"):  # it then holds its shape
        return np.empty((0, 0))
    if item.dtype.kind not in "biuf":
        return _unread("complex array")
    return item[()].T  # MATLAB stores the axes in reverse
