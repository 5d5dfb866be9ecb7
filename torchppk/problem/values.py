"""Small values that users type: ranges and seeds."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from torchppk_emulators.shared.names import labels

__all__ = ["check_seed", "plain", "read_range", "split_scale"]


def plain(value: Any) -> Any:
    """Convert tensors and arrays to nested lists, and a Series with names to a dict. Leave anything else as it is."""
    if isinstance(value, pd.Series) and labels(value):
        return value.to_dict()
    return value.tolist() if hasattr(value, "tolist") else value


def split_scale(entry: Any) -> tuple[Any, bool]:
    """Return ``entry`` without the "log" of ``(low, high, "log")``, and whether it had one."""
    is_log = isinstance(entry, list | tuple) and len(entry) == 3 and isinstance(entry[2], str) and entry[2] == "log"
    return entry[:2] if is_log else entry, is_log


def read_range(entry: Any, label: str, forms: str, open_ends: tuple[float, float] | None = None) -> tuple[float, float]:
    """Read (low, high) from a pair, or from a number that stands for both. ``forms`` is for the error message.

    A parameter's bounds are read with ``open_ends``, the values that replace an end given as None. Only then may an
    end be infinite, or the pair be followed by "log".
    """
    ends = split_scale(entry)[0] if open_ends else entry
    try:
        pairs = zip(ends if isinstance(ends, list | tuple) else (ends, ends), open_ends or (None, None), strict=True)
        low, high = (float(default if end is None else end) for end, default in pairs)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be {forms}, not {entry!r}.") from None
    if open_ends and math.isnan(high - low):
        raise ValueError(f"{label} must be finite, or open at an end, not {entry!r}.")
    if not (open_ends or (math.isfinite(low) and math.isfinite(high))):
        raise ValueError(f"{label} must be finite, not {entry!r}.")
    if low > high:
        raise ValueError(f"{label} is reversed: the lower end {low:g} is above the upper end {high:g}.")
    return low, high


def check_seed(seed: Any) -> int:
    if not hasattr(seed, "__index__") or seed < 0:
        raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)
