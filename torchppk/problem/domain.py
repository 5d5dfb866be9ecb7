"""The domain Ω of the controls: a range, a constant or a set of levels for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchppk_emulators.shared.names import hint

from .values import plain, read_range

__all__ = ["Axis", "read_axes", "resolve_domain"]

_MOST_LEVELS = 6


class Axis(NamedTuple):
    low: float
    high: float
    levels: tuple[float, ...] = ()
    """The only values that the control takes; empty if it is continuous."""

    def __str__(self) -> str:
        if self.levels:
            return "{" + ", ".join(f"{level:g}" for level in self.levels) + "}"
        return f"[{self.low:g}, {self.high:g}]"


def _axis(entry: Any, label: str) -> Axis:
    if isinstance(entry, Axis):
        return entry
    entry, forms = plain(entry), "(low, high), a constant, or a set of levels such as {1, 2, 5}"
    if isinstance(entry, set | frozenset) and entry:
        levels = sorted(read_range(level, label, forms)[0] for level in entry)
        return Axis(levels[0], levels[-1], tuple(levels))
    low, high = read_range(entry, label, forms)
    return Axis(low, high, (low,) if low == high else ())


def read_axes(domain: Any) -> list[Axis]:
    """One axis for each entry of a list or dict."""
    domain = plain(domain)
    if not isinstance(domain, Mapping | list | tuple) or not domain:
        raise ValueError(f"domain must be a list or dict with an entry for each control, not {domain!r}.")
    entries = domain.items() if isinstance(domain, Mapping) else enumerate(domain)
    return [_axis(entry, f"domain[{key!r}]") for key, entry in entries]


def _default_axis(column: Tensor, runs: Tensor | None, alone: bool) -> Axis:
    """The range of the data, unless the control plainly has no values in between."""
    values = column.unique()
    low, high = float(values[0]), float(values[-1])
    if len(values) > _MOST_LEVELS:
        discrete = False
    elif runs is not None:  # the simulator, too, was run at a few repeated levels and nowhere between
        levels = runs.unique()
        inside = levels[(levels >= low) & (levels <= high)]
        discrete = len(levels) <= min(_MOST_LEVELS, len(runs) // 3) and inside.equal(values) and len(values) == 2
        discrete = discrete or (inside.equal(values) and _codes(levels))
    else:
        discrete = not alone and len(column) >= 2 * len(values) and _codes(values)
    return Axis(low, high, tuple(values.tolist()) if discrete or low == high else ())


def _codes(values: Tensor) -> bool:
    """Whether sorted distinct ``values`` are 0, 1, ... or 1, 2, ..., as the codes of a category are."""
    return len(values) <= 4 and float(values[0]) in (0.0, 1.0) and bool((values.diff() == 1).all())


def resolve_domain(domain: Any, x: Tensor, names: Sequence[str], runs: Tensor | None = None) -> list[Axis]:
    """The axes that ``domain`` gives, and for the rest the box around ``x``. ``runs`` are an emulator's."""
    if domain is not None and not isinstance(domain, Mapping):
        axes = read_axes(domain)
        if len(axes) != len(names):
            raise ValueError(
                f"domain has {len(axes)} entries but x has {len(names)} column(s). "
                "Give one (low, high) pair for each, as in [(0, 5)]."
            )
        return axes
    given = dict(domain or {})
    for name in given:
        if name not in names:
            raise ValueError(f"domain names {name!r}, which is not a control. {hint(name, names)}")
    return [
        _axis(given[name], f"domain[{name!r}]")
        if name in given
        else _default_axis(x[:, i], None if runs is None else runs[:, i], len(names) == 1)
        for i, name in enumerate(names)
    ]
