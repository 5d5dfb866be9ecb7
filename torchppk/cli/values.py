"""What follows a flag, as Python values. Nothing here is evaluated."""

from __future__ import annotations

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

__all__ = ["MEASURED", "along", "bounds", "domain", "names", "number", "number_or", "numbers_by_name", "pair", "prior"]

MEASURED = "measured"
_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_DURATION = r"\d+:\d\d:\d\d(?:\.\d+)?"
_TIME_RANGES = (re.compile(f"({_DATE}):({_DATE})"), re.compile(f"({_DURATION}):({_DURATION})"))


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip() or not value.strip():
        raise ArgumentTypeError(f"{text!r} must be NAME=VALUE")
    return name.strip(), value.strip()


def names(text: str) -> list[str]:
    """``a,b,c``. An empty name leaves its column out."""
    return [word.strip() for word in text.split(",")]


def _float(word: str) -> float:
    """NaN for what is no number."""
    try:
        return float(word)
    except ValueError:
        return math.nan


def _finite(word: str, text: str, forms: str) -> float:
    value = _float(word)
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    return value


def number(text: str) -> float:
    return _finite(text, text, "a number")


def number_or(*rules: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        return text if text in rules else _finite(text, text, f"a number or one of {', '.join(rules)}")

    return read


def numbers_by_name(text: str) -> list[tuple[str | None, float]]:
    """``a=1``, ``a=1,k=2`` or ``1,2``. The name is None for a number that goes by position."""
    entries: list[tuple[str | None, float]] = []
    for word in text.split(","):
        name, _, value = word.rpartition("=")
        entries.append((name.strip() or None, _finite(value, text, "NAME=VALUE, or numbers as in 1,0.5")))
    return entries


def _in_order(low: float, high: float, text: str) -> tuple[float, float]:
    if low > high:
        raise ArgumentTypeError(f"{text!r} is reversed: the lower end comes first")
    return low, high


def bounds(text: str) -> tuple[str, Any]:
    """An end that is empty or ``inf`` is open."""
    name, value = pair(text)
    forms = "NAME=LOW:HIGH, NAME=LOW:HIGH:log or NAME=VALUE"
    words = value.split(":")
    if len(words) == 1:
        return name, _finite(value, text, forms)
    scale = words[2:]
    lowest = "0" if scale else "-inf"
    low, high = _float(words[0] or lowest), _float(words[1] or "inf")
    if math.isnan(high - low) or scale not in ([], ["log"]):
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    return name, (*_in_order(low, high, text), *scale)


def domain(text: str) -> tuple[str, Any]:
    """A range, a constant or a set of levels. Labels and dates stay text. The word "measured" has no entry."""
    if text == MEASURED:
        return MEASURED, None
    name, value = pair(text)
    forms = "NAME=LOW:HIGH, NAME=LOW:HIGH:log, or levels as NAME=A,B,C"
    span = value.removesuffix(":log")
    scale = [] if span == value else ["log"]
    for pattern in _TIME_RANGES:
        ends = pattern.fullmatch(span)
        if ends:
            return name, (*ends.groups(), *scale)
    if ":" in span and "," not in span:
        low, _, high = span.partition(":")
        return name, (*_in_order(_finite(low, text, forms), _finite(high, text, forms), text), *scale)
    levels = [word.strip() for word in value.split(",")]
    if not all(levels) or ":" in value:
        raise ArgumentTypeError(f"{text!r} must be {forms}")
    if any(math.isnan(_float(level)) for level in levels):
        return name, set(levels)
    numbers = [_finite(level, text, forms) for level in levels]
    return name, set(numbers) if len(numbers) > 1 else numbers[0]


def along(text: str) -> tuple[list[str], str | None]:
    """``h=FILE``, ``x,y=FILE``, or ``h`` alone."""
    left, equals, file = text.partition("=")
    if not all(names(left)) or (equals and not file):
        raise ArgumentTypeError(f"{text!r} must be NAME=FILE, or NAME")
    return names(left), file or None


def prior(text: str) -> tuple[str, str]:
    """The distribution stays text, since reading it needs SciPy."""
    name, _, formula = text.partition("=")
    if not name.strip() or "(" not in formula:
        raise ArgumentTypeError(f"{text!r} must be NAME=DISTRIBUTION(...), as in 'a=norm(1.25, 0.02)'")
    return name.strip(), formula.strip()
