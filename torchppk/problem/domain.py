"""One control's part of the domain Ω: a range, a constant or a set of levels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .values import plain, read_range

__all__ = ["Axis", "Box", "around", "read_axes", "read_axis"]

_LEVELS_SHOWN = 12
_FORMS = "(low, high), a constant, or a set of levels such as {1, 2, 5}"


class Axis(NamedTuple):
    low: float
    high: float
    levels: tuple[float, ...] = ()
    """The only values that the control takes; empty if it is continuous."""

    @classmethod
    def between(cls, low: float, high: float) -> Axis:
        return cls(low, high, (low,) if low == high else ())

    @classmethod
    def of_levels(cls, values: Iterable[float]) -> Axis:
        levels = sorted(set(values))
        return cls(levels[0], levels[-1], tuple(levels))

    @classmethod
    def around(cls, values: Tensor, discrete: bool = False) -> Axis:
        """The range of ``values``, or their levels."""
        if discrete:
            return cls.of_levels(values.unique().tolist())
        return cls.between(float(values.min()), float(values.max()))

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each value lies on the axis. One that has been through float32 still does."""
        exact = np.array(self.levels or (self.low, self.high))
        with np.errstate(over="ignore"):
            marks = np.concatenate([exact, exact.astype(np.float32)])
        on_marks = np.isin(values, marks)
        return on_marks if self.levels else on_marks | ((self.low < values) & (values < self.high))

    def describe(self, text: Callable[[float], str]) -> str:
        """``text`` writes one value."""
        if not self.levels:
            return f"[{text(self.low)}, {text(self.high)}]"
        if len(self.levels) > _LEVELS_SHOWN:
            return f"{{{text(self.low)}, ..., {text(self.high)}}} ({len(self.levels)} levels)"
        return "{" + ", ".join(text(level) for level in self.levels) + "}"

    def __str__(self) -> str:
        return self.describe("{:g}".format)


Box = list[Axis]
"""An axis for each control."""


def around(boxes: Sequence[Box]) -> Box:
    """The least box that holds all the ``boxes``."""
    hull = []
    for axes in zip(*boxes, strict=True):
        if all(axis.levels for axis in axes):
            hull.append(Axis.of_levels(level for axis in axes for level in axis.levels))
        else:
            hull.append(Axis(min(axis.low for axis in axes), max(axis.high for axis in axes)))
    return hull


def read_axis(entry: Any, label: str) -> Axis:
    if isinstance(entry, Axis):
        return entry
    entry = plain(entry)
    if isinstance(entry, set | frozenset) and entry:
        return Axis.of_levels(read_range(level, label, _FORMS)[0] for level in entry)
    return Axis.between(*read_range(entry, label, _FORMS))


def read_axes(domain: Any) -> Box:
    """One axis for each entry of a list or dict."""
    domain = plain(domain)
    if not isinstance(domain, Mapping | list | tuple) or not domain:
        raise ValueError(f"domain must be a list or dict with an entry for each control, not {domain!r}.")
    entries = domain.items() if isinstance(domain, Mapping) else enumerate(domain)
    return [read_axis(entry, f"domain[{key!r}]") for key, entry in entries]
