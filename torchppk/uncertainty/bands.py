"""Intervals from draws, and the pointwise band for reality."""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from .uncertainty import Uncertainty

__all__ = ["check_level", "half_width", "quantiles"]


def check_level(level: float) -> float:
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level!r}.")
    return float(level)


def quantiles(draws: Tensor, level: float, estimate: Tensor) -> Tensor:
    """(..., 2): the central ``level`` of ``draws`` (D, ...), stretched if need be to hold ``estimate``."""
    low, high = draws.nanquantile(like([(1 - level) / 2, (1 + level) / 2], draws), dim=0)
    return torch.stack([torch.minimum(low, estimate), torch.maximum(high, estimate)], -1)


def half_width(uncertainty: Uncertainty, x: Tensor, centre: Tensor, level: float, noisy: bool) -> Tensor:
    """(n, k), of a band about ``centre`` for reality, or if ``noisy`` for a new measurement.

    It comes from the mixture's mean square about the centre, with Student's quantile within each member.
    """
    mixture, tangent = uncertainty.mixture, uncertainty.loss.reality.simulator.at(x)
    within, between = torch.zeros_like(centre), torch.zeros_like(centre)
    for i, member in enumerate(mixture.members):
        bases = [solver.basis(x) for solver in member.solvers]
        trend, variance = member.spread(x, tangent, bases)
        within += trend.square().sum(-1) + variance
        mean = member.mean(tangent, bases)
        if noisy:
            within += mixture.noise_variance(i, mean)
        between += (mean - centre).square()
    tail = (1 + level) / 2
    student, normal = like(special.stdtrit(mixture.freedom, tail), x), special.ndtri(tail)
    return ((student**2 * within + normal**2 * between) / len(mixture.members)).sqrt()
