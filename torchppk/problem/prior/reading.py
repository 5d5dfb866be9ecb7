"""The argument ``prior``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..bounds import Range, by_parameter, named_entries
from .libraries import densities_of
from .prior import Factor, Prior

__all__ = ["read_prior"]


def read_prior(prior: Any, ranges: Mapping[str, Range]) -> Prior | None:
    """From a dict by name, a list by position, or one distribution for all. A tuple of names has a joint one."""
    if prior is None or isinstance(prior, Prior):
        return prior
    names, entries = list(ranges), named_entries(prior)
    if entries is None and isinstance(prior, list | tuple):
        if len(prior) != len(names):
            raise ValueError(f"prior must have {len(names)} entries like bounds, not {len(prior)}. None is flat.")
        entries = dict(zip(names, prior, strict=True))
    fixed = {i for i, entry in enumerate(ranges.values()) if entry.low == entry.high}
    factors = _for_all(prior, len(names), fixed) if entries is None else _by_name(entries, names, fixed)
    return Prior(factors) if factors else None


def _for_all(distribution: Any, q: int, fixed: set[int]) -> list[Factor]:
    densities = densities_of(distribution, "prior")
    size = sum(density.sample.shape[1] for density in densities)
    if size not in (1, q):
        raise ValueError(f"prior must be of {q} value(s), like bounds, not of shape ({size},).")
    if len(densities) < size:
        return [Factor(list(range(q)), densities[0])]
    return [Factor([i], densities[i % size]) for i in range(q) if i not in fixed]


def _by_name(entries: Mapping[Any, Any], names: list[str], fixed: set[int]) -> list[Factor]:
    factors: list[Factor] = []
    taken: set[int] = set()
    for key, distribution in entries.items():
        columns = list(by_parameter(dict.fromkeys(key if isinstance(key, tuple) else [key]), names, "prior"))
        if distribution is None:
            continue
        label = f"prior[{key!r}]"
        density, *others = densities_of(distribution, label)
        if others or density.sample.shape[1] != len(columns):
            raise ValueError(f"{label} must be one distribution of {len(columns)} value(s).")
        if taken & set(columns):
            raise ValueError(f"{label} is for a parameter that already has a prior.")
        if set(columns) <= fixed:
            raise ValueError(f"{label} is for a parameter that bounds holds fixed.")
        taken |= set(columns)
        factors.append(Factor(columns, density))
    return factors
