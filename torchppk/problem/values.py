"""Small values that users type: ranges and seeds."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from torchppk_emulators.shared.names import labels

__all__ = ["check_seed", "plain", "read_range"]


def plain(value: Any) -> Any:
    """Tensors and arrays as nested lists, a Series with names as a dict, and anything else as it is."""
    if isinstance(value, pd.Series) and labels(value):
        return value.to_dict()
    return value.tolist() if hasattr(value, "tolist") else value


def read_range(entry: Any, label: str, forms: str) -> tuple[float, float]:
    """(low, high) from a pair, or from a number that stands for both."""
    ends = entry if isinstance(entry, list | tuple) else (entry, entry)
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be {forms}, not {entry!r}.") from None
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{label} must be finite, not {entry!r}.")
    if low > high:
        raise ValueError(f"{label} is reversed: the lower end {low:g} is above the upper end {high:g}.")
    return low, high


def check_seed(seed: Any) -> int:
    if not hasattr(seed, "__index__") or seed < 0:
        raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)
