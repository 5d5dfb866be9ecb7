"""Reading the arguments ``bounds`` and ``theta0``, by name or by position."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchppk_emulators.shared.names import fold, match_keys

from .values import plain, read_range, split_scale

__all__ = ["Range", "by_parameter", "named_entries", "read_bounds", "read_start"]

_FORMS = '(low, high), (low, high, "log") or a number'
_FLOAT32 = 1e-7  # the relative rounding by which a start in float32 may miss a bound


class Range(NamedTuple):
    """One parameter's bounds. Equal ends hold it fixed."""

    low: float
    high: float
    logarithmic: bool

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.high - self.low) and not (self.logarithmic and self.low == 0)


def named_entries(values: Any) -> dict[Any, Any] | None:
    """Return the entries of a dict, or of a Series with a text index. Anything else gives None."""
    if isinstance(values, Mapping):
        return dict(values)
    is_series = hasattr(values, "iloc") and not hasattr(values, "columns")
    if is_series and all(isinstance(name, str) for name in values.index):
        return dict(values.items())
    return None


def by_parameter(entries: Mapping[Any, Any], names: Sequence[str], argument: str) -> dict[int, Any]:
    """Replace each key of ``entries`` by the position of the parameter that it names. Some may be left out."""
    return {names.index(name): entry for name, entry in match_keys(entries, names, argument, "a parameter").items()}


def read_bounds(bounds: Any, theta0: Any) -> tuple[dict[str, Range], bool]:
    """Return each parameter's range, and whether the user named them. The names may come from ``theta0``."""
    entries, started = named_entries(bounds), named_entries(theta0)
    if entries is not None:
        table = _with_unbounded(entries, list(started or ()))
        is_named = True
    else:
        listed, own = _listed(bounds, theta0), list(started or ())
        numbered = [f"theta{i + 1}" for i in range(len(listed))]
        is_named = len(own) == len(listed) and not set(map(fold, own)) & set(numbered)
        table = dict(zip(own if is_named else numbered, listed, strict=True))
    ranges = {str(name): _read_entry(plain(entry), f"bounds[{name!r}]") for name, entry in table.items()}
    return ranges, is_named


def _listed(bounds: Any, theta0: Any) -> list[Any]:
    if bounds is None and theta0 is not None:
        return [None] * len(named_entries(theta0) or _start_values(theta0))
    if bounds is None:
        raise ValueError("bounds must be a dict or a list of (low, high) pairs, unless theta0 gives a start.")
    bounds = plain(bounds)
    if not isinstance(bounds, list | tuple):
        raise ValueError(f"bounds must be a dict or a list of (low, high) pairs, not {bounds!r}.")
    return list(bounds)


def _with_unbounded(entries: dict[Any, Any], started: list[Any]) -> dict[Any, Any]:
    """Add, with no bounds, the parameters that only ``theta0`` names. θ is then in the order of ``theta0``."""
    if len(started) <= len(entries):
        return entries
    given = by_parameter(entries, [str(name) for name in started], "bounds")
    return {name: given.get(i) for i, name in enumerate(started)}


def _read_entry(entry: Any, label: str) -> Range:
    if entry is None:
        return Range(-math.inf, math.inf, False)
    logarithmic = split_scale(entry)[1]
    low, high = read_range(entry, label, _FORMS, open_ends=(0.0 if logarithmic else -math.inf, math.inf))
    if isinstance(entry, list | tuple) and low == high:
        raise ValueError(f"{label} has equal ends. To hold the parameter fixed, give the number {low:g} alone.")
    if logarithmic and low < 0:
        raise ValueError(f"{label} is on a log scale, so its lower end must be above 0, not {low:g}.")
    return Range(low, high, logarithmic)


def _start_values(theta0: Any) -> list[Any]:
    values = plain(theta0)
    return list(values) if isinstance(values, list | tuple) else [values]


def read_start(theta0: Any, ranges: Mapping[str, Range]) -> dict[int, float]:
    """Return the starting values by position. A start that is given by name may leave parameters out."""
    if theta0 is None:
        return {}
    names, entries = list(ranges), named_entries(theta0)
    if entries is not None:
        given = by_parameter(entries, names, "theta0")
    else:
        given = dict(enumerate(_start_values(theta0)))
        if len(given) != len(names):
            raise ValueError(f"theta0 must have shape ({len(names)},) like bounds, not {np.shape(plain(theta0))}.")
    return {i: _start_value(plain(value), names[i], ranges[names[i]]) for i, value in given.items()}


def _start_value(entry: Any, name: str, limits: Range) -> float:
    try:
        value = float(entry)
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"theta0 must give a finite number for {name}, not {entry!r}.")
    slack = _FLOAT32 * abs(value)
    if not limits.low - slack <= value <= limits.high + slack or (limits.logarithmic and value <= 0):
        raise ValueError(f"theta0 puts {name} at {value:g}, outside its bounds [{limits.low:g}, {limits.high:g}].")
    return min(max(value, limits.low), limits.high)
