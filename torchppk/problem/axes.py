"""One control's part of the domain Ω: a range on a linear or log scale, a constant or a set of levels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.codings import Times

from .measurements import Measurements
from .values import plain, read_range, split_scale

__all__ = ["Axis", "DomainBox", "around", "check_positive", "coordinates", "read_axes", "read_axis", "wants_log_scale"]

_LEVELS_SHOWN = 12
_FORMS = "(low, high), (low, high, 'log'), a constant, or a set of levels such as {1, 2, 5}"


class Axis(NamedTuple):
    low: float
    high: float
    levels: tuple[float, ...] = ()
    """These are the only values that the control takes. A continuous control has none."""
    log: bool = False
    """Whether distances along it are those between logarithms. The ends and the levels are in the user's units."""

    @classmethod
    def between(cls, low: float, high: float) -> Axis:
        return cls(low, high, (low,) if low == high else ())

    @classmethod
    def of_levels(cls, values: Iterable[float]) -> Axis:
        levels = sorted(set(values))
        return cls(levels[0], levels[-1], tuple(levels))

    @classmethod
    def around(cls, values: Tensor, discrete: bool = False) -> Axis:
        """Return the axis that spans ``values``. If it is ``discrete``, they are its levels."""
        if discrete:
            return cls.of_levels(values.unique().tolist())
        return cls.between(float(values.min()), float(values.max()))

    def coordinate(self, values: Any) -> Any:
        """Map numbers or arrays to the axis's own scale, on which the measure over a range is uniform."""
        return np.log(values) if self.log else values

    @property
    def width(self) -> float:
        """The distance between the ends, on the axis's own scale."""
        return float(self.coordinate(self.high) - self.coordinate(self.low))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Map ``shares`` in [0, 1] to the values that lie that far from the lower end to the upper."""
        values = self.low * np.exp(shares * self.width) if self.log else self.low + shares * self.width
        return np.where(shares == 1, self.high, values)  # rounding must not pass the end, where a simulator may fail

    def share(self, values: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`at`."""
        return (self.coordinate(values) - self.coordinate(self.low)) / self.width

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Say whether each value lies on the axis. An end or a level that was rounded to float32 counts too."""
        exact = np.array(self.levels or (self.low, self.high))
        with np.errstate(over="ignore"):
            marks = np.concatenate([exact, exact.astype(np.float32)])
        on_marks = np.isin(values, marks)
        return on_marks if self.levels else on_marks | ((self.low < values) & (values < self.high))

    def describe(self, text: Callable[[float], str]) -> str:
        """Describe the axis, with ``text`` writing each value."""
        if not self.levels:
            return f"[{text(self.low)}, {text(self.high)}]" + (" (log scale)" if self.log else "")
        if len(self.levels) > _LEVELS_SHOWN:
            return f"{{{text(self.low)}, ..., {text(self.high)}}} ({len(self.levels)} levels)"
        return "{" + ", ".join(text(level) for level in self.levels) + "}"

    def __str__(self) -> str:
        return self.describe("{:g}".format)


DomainBox = list[Axis]
"""An axis for each control."""


def around(boxes: Sequence[DomainBox]) -> DomainBox:
    """Return the smallest box that holds all the ``boxes``. A control is on a log scale if it is in any of them."""
    hull = []
    for axes in zip(*boxes, strict=True):
        if all(axis.levels for axis in axes):
            whole = Axis.of_levels(level for axis in axes for level in axis.levels)
        else:
            whole = Axis(min(axis.low for axis in axes), max(axis.high for axis in axes))
        hull.append(whole._replace(log=any(axis.log for axis in axes)))
    return hull


def read_axis(entry: Any, label: str) -> Axis:
    if isinstance(entry, Axis):
        return entry
    entry = plain(entry)
    if isinstance(entry, set | frozenset) and entry:
        ranges = [read_range(level, label, _FORMS) for level in entry]
        if any(low != high for low, high in ranges):
            raise ValueError(f"{label} is a set, which lists levels, but it holds a range. Write (low, high) alone.")
        return Axis.of_levels(low for low, _ in ranges)
    ends, is_log = split_scale(entry)
    low, high = read_range(ends, label, _FORMS)
    if is_log and low <= 0:
        raise ValueError(f"{label} is on a log scale, so both its ends must be positive, but the lower is {low:g}.")
    return Axis.between(low, high)._replace(log=is_log)


def read_axes(domain: Any) -> DomainBox:
    """Read one axis from each entry of a list or dict."""
    domain = plain(domain)
    if not isinstance(domain, Mapping | list | tuple) or not domain:
        raise ValueError(f"domain must be a list or dict with an entry for each control, not {domain!r}.")
    entries = domain.items() if isinstance(domain, Mapping) else enumerate(domain)
    return [read_axis(entry, f"domain[{key!r}]") for key, entry in entries]


# Controls on a log scale

_FEWEST_VALUES = 3  # any two values are evenly spread on every scale
_LEAST_RATIO = 99.9  # of the greatest value to the least: two decades, less rounding
# Of designs of 20 values, this admits 9 in 10 that are log-uniform, and 1 in 20 that are cubes of uniform values.
_MOST_UNEVEN = 0.125
_CLEARLY = 2.0  # how many times more uneven the values must be than their logarithms


def coordinates(x: Tensor, log: Sequence[int]) -> Tensor:
    """Take logarithms of those controls of ``x`` (..., d) whose positions are in ``log``."""
    if not log:
        return x
    return torch.stack([column.log() if i in log else column for i, column in enumerate(x.unbind(-1))], -1)


def check_positive(x: Tensor, log: Sequence[int], controls: Sequence[str], subject: str) -> None:
    """Raise unless the controls ``log`` are positive in ``x`` (n, d), which the message calls ``subject``."""
    for i in log:
        least = float(x[:, i].detach().min())
        if least <= 0:
            raise ValueError(
                f"{controls[i]} is on a log scale, so it must be positive, but in {subject} it is {least:g}. "
                "For a linear scale, give its domain as a plain (low, high)."
            )


def wants_log_scale(data: Measurements, control: int, nodes: Tensor | None) -> bool:
    """Say whether the control's measured values are spread over decades, both pooled and for some one response.

    Pooling alone could mislead, since responses that were measured over different narrow ranges may span decades.
    The user's own ``nodes``, if there are any, must be so spread too.
    """
    coding, values = data.codings[control], data.settings[:, control]
    is_date = isinstance(coding, Times) and coding.origin is not None  # its zero is arbitrary
    pooled = [values] if nodes is None else [values, nodes[:, control]]
    if is_date or not all(map(_is_spread_over_decades, pooled)):
        return False
    return any(_is_spread_over_decades(values[measured]) for measured in data.measured().T)


def _is_spread_over_decades(values: Tensor) -> bool:
    """Whether ``values`` are positive, span two decades, and are spread about evenly in their logarithms."""
    distinct = np.unique(values.cpu().numpy())
    if len(distinct) < _FEWEST_VALUES or not 0 < _LEAST_RATIO * distinct[0] <= distinct[-1]:
        return False
    return _unevenness(np.log(distinct)) < min(_MOST_UNEVEN, _unevenness(distinct) / _CLEARLY)


def _unevenness(rising: np.ndarray) -> float:
    """The mean distance of the inner values from an even grid with the same ends, as a share of their range."""
    shares = (rising - rising[0]) / (rising[-1] - rising[0])
    return float(np.abs(shares - np.linspace(0, 1, len(rising)))[1:-1].mean())
