"""R's rda and rds files.

rdata parses them. Only vectors, arrays and data frames are then converted, each by itself, so that whatever else
a saved workspace holds does no harm.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...extras import require
from .sheet import Content, Sheet, sheet_of_array, sheet_of_columns

__all__ = ["read_r"]

_VECTORS = ("LGL", "INT", "REAL", "STR")


def read_r(raw: bytes, path: Path) -> dict[str, Content]:
    """The members of a list are named ``list$member``."""
    rdata = require("rdata", "r", "Reading R's files")
    try:
        parsed = rdata.parser.parse_data(raw, extension=path.suffix.lower())
    except Exception as error:
        raise ValueError(f"{path} is damaged or no R data file ({error!r}).") from None
    reader = _Reader(rdata.conversion.SimpleConverter({}, default_encoding=parsed.extra.encoding or "utf-8"))
    objects = reader.members(parsed.object) or {path.stem: parsed.object}
    return dict(found for name, item in objects.items() for found in reader.contents(name, item))


def _kind(item: Any) -> str:
    return item.info.type.name


class _Reader:
    def __init__(self, converter: Any) -> None:
        self.convert = converter.convert

    def pairs(self, link: Any) -> dict[str, Any]:
        """A linked list with a name on each entry, as a workspace and an object's attributes are."""
        entries = {}
        while link is not None and _kind(link) == "LIST" and link.tag is not None:
            entries[self.convert(link.tag)] = link.value[0]
            link = link.value[1]
        return entries

    def attribute(self, item: Any, name: str) -> list[Any]:
        value = self.pairs(item.attributes).get(name)
        return [] if value is None else self.plain(value).tolist()

    def plain(self, item: Any) -> np.ndarray:
        """A vector without its attributes. A missing number is NaN."""
        values = self.convert(dataclasses.replace(item, attributes=None))
        return values if _kind(item) == "STR" else np.ma.filled(values.astype(float), np.nan)

    def members(self, item: Any) -> dict[str, Any]:
        """The objects of a workspace, or of a plain list with names."""
        if _kind(item) == "VEC" and not self.attribute(item, "class"):
            return dict(zip(self.attribute(item, "names"), item.value, strict=False))
        return self.pairs(item)

    def contents(self, name: str, item: Any) -> Iterator[tuple[str, Content]]:
        if _kind(item) in _VECTORS:
            values, names = self.array(item), self.column_names(item)
            yield name, sheet_of_array(values, names) if names and values.ndim == 2 else values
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
        return sheet_of_columns(columns, data_frame=True)
