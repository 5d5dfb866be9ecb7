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

_LONGEST = 1e4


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
        hessian = torch.diag(torch.full_like(start[0], 1 + len(evidence.y) / 16))
    found = minimize(
        lambda point, _: evidence(point),
        start,
        *hyperparameter_box(evidence, nugget),
        hessian=hessian,
        radius=1.0,
        atol=2e-8 * len(evidence.y) ** 2,
        iterations=100,
    )
    best = found.value.argmin()[None]
    return Minima(*(item[best] for item in found))


def find_mode(evidence: Evidence, nugget: tuple[float, float], size: int) -> Minima:
    """The mode on at most ``size`` points, with the nugget inside the limits ``nugget``."""
    small, p = evidence.subset(START_SIZE), evidence.x.shape[1]
    # One start from each regime: smooth or rough, and nearly exact or noisy.
    lengthscales = like([[8.0, 3.0, 1.2], [0.5, 0.2, 0.07]], evidence.y) * math.sqrt(max(p, 1))
    nuggets = like([[1e-5, 1e-3], [3e-2, 1.0]], evidence.y).clamp(*nugget)
    grid = torch.stack(
        [
            torch.cat([-pair[:, :1].expand(-1, p).log(), pair[:, 1:].log()], 1)
            for pair in (torch.cartesian_prod(a, b) for a in lengthscales for b in nuggets)
        ]
    )
    grid = grid.clamp(*hyperparameter_box(evidence, nugget))
    values = small(grid.flatten(0, 1), derivative=False)[0].view(grid.shape[:2])
    best = values.min(1)
    starts = grid[torch.arange(len(grid), device=grid.device), best.indices]
    found = refine_mode(small, starts[best.values <= best.values.min() + 20].unique(dim=0), nugget)
    if small is evidence:
        return found
    large = evidence.subset(size)
    floor = torch.diag(torch.ones_like(found.point[0]))
    found = refine_mode(large, found.point, nugget, (found.hessian + floor) * len(large.y) / START_SIZE)
    return found if found.value.isfinite() else refine_mode(large, starts, nugget)
