"""The vectors, arrays and data frames in R's rda and rds files, each read as its class means it.

Whatever else a workspace holds is passed over. The members of a list are named ``list$member``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from .r_serialization import RObject, parse
from .sheets import Content, Sheet, Unread, sheet_of, sheet_of_columns

__all__ = ["read_r"]


def read_r(raw: bytes, path: Path) -> dict[str, Content]:
    try:
        whole = parse(raw)
        objects = _members(whole) or {path.stem: whole}
        return dict(found for name, item in objects.items() for found in _contents(name, item))
    except Exception as error:
        raise ValueError(f"{path} is damaged or no R data file ({error}).") from None


def _attribute(item: RObject, name: str) -> list[Any]:
    found = item.attributes.get(name)
    return found.value.tolist() if found is not None and found.kind == "vector" else []


def _members(item: RObject) -> dict[str, RObject]:
    """Return the objects of a workspace, or of a plain list with names."""
    if item.kind == "list" and not _attribute(item, "class"):
        return dict(zip(_attribute(item, "names"), item.value, strict=False))
    return dict(item.value) if item.kind == "pairlist" else {}


def _contents(name: str, item: RObject) -> Iterator[tuple[str, Content]]:
    classes = _attribute(item, "class")
    if item.kind == "list" and "data.frame" in classes:
        yield name, sheet_of_columns(dict(_columns(item)), data_frame=True)
    elif item.kind in ("vector", "complex") or "POSIXlt" in classes:
        yield name, _with_names(_array(item), _column_names(item))
    else:
        for key, member in _members(item).items():
            yield from _contents(f"{name}${key}", member)


def _with_names(values: np.ndarray | Unread, names: list[str] | None) -> np.ndarray | Unread | Sheet:
    return sheet_of(values.tolist(), names) if names and isinstance(values, np.ndarray) else values


def _column_names(item: RObject) -> list[str] | None:
    names = item.attributes.get("dimnames")
    if names is None or names.kind != "list" or len(names.value) != 2 or names.value[1].kind != "vector":
        return None
    return [str(name) for name in names.value[1].value]


def _columns(frame: RObject) -> Iterator[tuple[str, np.ndarray | Unread]]:
    for name, column in zip(map(str, _attribute(frame, "names")), frame.value, strict=False):
        values = _array(column)
        if isinstance(values, Unread):
            yield name, values
        elif values.size == len(values):  # scale() leaves a matrix of one column
            yield name, values.reshape(-1)
        elif values.ndim == 2:
            parts = _column_names(column) or range(1, values.shape[1] + 1)
            yield from ((f"{name}.{part}", values[:, i]) for i, part in enumerate(parts))
        else:
            yield name, _unread("array")


def _unread(kind: str) -> Unread:
    return Unread(f"of R's class {kind}", "Convert it in R, as with as.numeric, or save it with write.csv.")


def _array(item: RObject) -> np.ndarray | Unread:
    classes = [name for name in _attribute(item, "class") if name not in _WITHOUT_EFFECT]
    if item.kind != "vector" and "POSIXlt" not in classes:
        return _unread(classes[0] if classes else item.kind)
    values = _CLASSES.get(classes[0], lambda _: _unread(classes[0]))(item) if classes else item.value
    shape = [int(size) for size in _attribute(item, "dim")]
    return values if isinstance(values, Unread) else values.reshape(shape or -1, order="F")


def _factor(item: RObject) -> np.ndarray:
    return np.array([None, *_attribute(item, "levels")], dtype=object)[np.nan_to_num(item.value).astype(int)]


def _integer64(item: RObject) -> np.ndarray:
    integers = item.value.view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)


def _since_1970(values: np.ndarray, unit: str) -> pd.DatetimeIndex:
    return pd.to_datetime(np.where(np.isfinite(values), values, np.nan), unit=unit).round("us")


def _instants(item: RObject) -> np.ndarray | Unread:
    """Give the time on the clock, as R prints it: in the stated time zone, or else in this machine's."""
    name = next(iter(_attribute(item, "tzone")), "")
    zone = tz.gettz(name) if name else tz.tzlocal()
    if zone is None:
        return _unread(f"POSIXct in the unknown time zone {name}")
    instants = _since_1970(item.value, "s").tz_localize("UTC")
    # One by one, since pandas cannot convert to every zone of dateutil's.
    clock = [None if pd.isna(each) else each.to_pydatetime().astimezone(zone).replace(tzinfo=None) for each in instants]
    return pd.DatetimeIndex(clock).to_numpy(object)


def _clock_times(item: RObject) -> np.ndarray:
    """A POSIXlt lists the parts of its times. Its months count from 0, and its years from 1900."""
    second, minute, hour, day, month, year = np.broadcast_arrays(*(part.value for part in item.value[:6]))
    months = 12 * (year - 70) + month
    days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float) + day - 1
    return _since_1970(86_400 * days + 3600 * hour + 60 * minute + second + 0 * months, "s").to_numpy(object)


def _period(item: RObject) -> np.ndarray | Unread:
    """Give one of lubridate's periods in seconds. Months and years have no fixed length."""
    years, months, days, hours, minutes = (
        np.array(_attribute(item, name)) for name in ("year", "month", "day", "hour", "minute")
    )
    if np.nan_to_num(years).any() or np.nan_to_num(months).any():
        return _unread("Period, with months or years")
    return 86_400 * days + 3600 * hours + 60 * minutes + item.value


# The stored numbers of these classes are their values. A duration is in its own unit, which for most is the second.
_WITHOUT_EFFECT = {
    "AsIs", "matrix", "array", "numeric", "double", "integer", "logical", "character", "ts", "mts", "table", "xtabs",
    "difftime", "hms", "ITime", "Duration", "units", "labelled", "haven_labelled", "vctrs_vctr", "glue", "deSolve",
    "mcmc", "zoo", "ordered", "IDate", "POSIXt",
}  # fmt: skip
_CLASSES: dict[str, Callable[[RObject], np.ndarray | Unread]] = {
    "factor": _factor,
    "integer64": _integer64,
    "Date": lambda item: _since_1970(item.value, "D").to_numpy(object),
    "POSIXct": _instants,
    "POSIXlt": _clock_times,
    "Period": _period,
}
