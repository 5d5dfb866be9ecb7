"""Variances of many responses from a few repeats of each, drawn towards one another by empirical Bayes (Smyth, 2004).

Left alone, the few that happen to be small would rule any weighted fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

__all__ = ["Variances", "moderate"]

_FEWEST_RESPONSES = 8  # with fewer, the spread of their variances cannot be told
_ENOUGH = 10  # degrees of freedom, with which a variance stands on its own
_LEAST_FREEDOM = 1e-2


class Variances(NamedTuple):
    values: np.ndarray
    freedom: np.ndarray


def moderate(scatter: np.ndarray, freedom: np.ndarray, units: Sequence[np.ndarray]) -> Variances:
    """From each response's sum of squares and its degrees of freedom. One with none takes the others' variance.

    The standard deviations may be alike in any of ``units``, and those in which they are most alike are used.
    """
    seen = freedom > 0
    if seen.sum() < _FEWEST_RESPONSES or freedom.min() >= _ENOUGH:
        pooled = scatter.sum() / freedom.sum()
        return Variances(
            np.where(seen, scatter / np.maximum(freedom, 1), pooled), np.where(seen, freedom, freedom.sum())
        )
    half = freedom[seen] / 2
    logs = np.log(scatter[seen] / 2) - special.digamma(half)
    unit = min((unit for unit in units if unit.all()), key=lambda unit: np.var(logs - 2 * np.log(unit[seen])))
    logs = logs - 2 * np.log(unit[seen])
    shared = _freedom_of(np.var(logs, ddof=1) - special.polygamma(1, half).mean(), freedom.sum())
    typical = np.exp(logs.mean() + special.digamma(shared / 2)) / (shared / 2)
    if shared == freedom.sum():  # they are all alike, and the plain mean is then the better estimate
        typical = (scatter / unit**2).sum() / shared
    return Variances(
        (shared * typical * unit**2 + scatter) / (shared + freedom), np.minimum(shared + freedom, freedom.sum())
    )


def _freedom_of(spread: float, most: float) -> float:
    """The degrees of freedom of a χ² whose logarithm has the variance ``spread``."""

    def excess(freedom: float) -> float:
        return float(special.polygamma(1, freedom / 2)) - spread

    if excess(most) >= 0:
        return most
    return _LEAST_FREEDOM if excess(_LEAST_FREEDOM) <= 0 else optimize.brentq(excess, _LEAST_FREEDOM, most)
