"""The mode of a Gaussian process's hyperparameters."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .evidence import Evidence
from .shared.arrays import like
from .shared.bfgs import Minima, minimize

__all__ = ["START_SIZE", "find_mode", "hyperparameter_box", "refine_mode"]

START_SIZE = 128
"""Points on which the starts compete, before the winner is refined on more."""

_LONGEST = 1e4  # a lengthscale at which an input no longer matters
# Starts come from four regimes: smooth or rough, and nearly exact or noisy. Lengthscales are those for one input.
_START_LENGTHSCALES = [[8.0, 3.0, 1.2], [0.5, 0.2, 0.07]]
_START_NUGGETS = [[1e-5, 1e-3], [3e-2, 1.0]]
_HOPELESS = 20.0  # a start whose log density trails the best by so much is dropped
_POINTS_PER_CURVATURE = 16  # the density's curvature grows by about 1 with every so many points
_TOLERANCE = 2e-8  # times the square of the number of points, as the density's rounding grows with them
_ITERATIONS = 100


def hyperparameter_box(evidence: Evidence, nugget: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The lower and upper limits of a point in hyperparameter space."""
    p = evidence.x.shape[1]
    low = [-math.log(_LONGEST)] * p + [math.log(nugget[0])]
    high = [-math.log(evidence.shortest)] * p + [math.log(nugget[1])]
    return like(low, evidence.y), like(high, evidence.y)


def refine_mode(
    evidence: Evidence, start: Tensor, nugget: tuple[float, float], hessian: Tensor | None = None
) -> Minima:
    """The best of the modes found from ``start`` (B, p + 1), as a batch of one."""
    if hessian is None:
        hessian = torch.diag(torch.full_like(start[0], 1 + len(evidence.y) / _POINTS_PER_CURVATURE))
    found = minimize(
        lambda point, _: evidence(point),
        start,
        *hyperparameter_box(evidence, nugget),
        hessian=hessian,
        radius=1.0,
        atol=_TOLERANCE * len(evidence.y) ** 2,
        iterations=_ITERATIONS,
    )
    best = found.value.argmin()[None]
    return Minima(*(item[best] for item in found))


def _starts(evidence: Evidence, nugget: tuple[float, float]) -> Tensor:
    """The best start of each regime that is not hopeless."""
    inputs = evidence.x.shape[1]
    log_rates = -(like(_START_LENGTHSCALES, evidence.y) * math.sqrt(max(inputs, 1))).log()
    log_nuggets = like(_START_NUGGETS, evidence.y).clamp(*nugget).log()
    pairs = torch.stack([torch.cartesian_prod(rates, nuggets) for rates in log_rates for nuggets in log_nuggets])
    points = torch.cat([pairs[..., :1].expand(-1, -1, inputs), pairs[..., 1:]], -1)
    points = points.clamp(*hyperparameter_box(evidence, nugget))
    values, _ = evidence(points.flatten(0, 1), derivative=False)
    best = values.view(points.shape[:2]).min(1)
    starts = points[torch.arange(len(points), device=points.device), best.indices]
    return starts[best.values <= best.values.min() + _HOPELESS].unique(dim=0)


def find_mode(evidence: Evidence, nugget: tuple[float, float], size: int) -> Minima:
    """The mode on at most ``size`` points, with the nugget inside the limits ``nugget``."""
    small = evidence.subset(START_SIZE)
    starts = _starts(small, nugget)
    found = refine_mode(small, starts, nugget)
    if small is evidence:
        return found
    large = evidence.subset(size)
    identity = torch.diag(torch.ones_like(found.point[0]))
    found = refine_mode(large, found.point, nugget, (found.hessian + identity) * len(large.y) / START_SIZE)
    return found if found.value.isfinite() else refine_mode(large, starts, nugget)
