"""The mode of a Gaussian process's hyperparameters."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .evidence import Evidence
from .inputs import like
from .optimize import Minima, minimize

__all__ = ["JITTER", "START_SIZE", "find_mode", "fit_emulator", "hyperparameter_box", "refine_mode"]

START_SIZE = 128
"""Points on which the starts compete, before the winner is refined on more."""

JITTER = 1e-13
"""The nugget of an emulator that interpolates."""

_LONGEST = 1e4
_FIT_SIZE = 1024  # runs on which an emulator's lengthscales are fitted
_NOISE_EVIDENCE = 3.0  # the log density that a nugget must gain before it is believed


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


def fit_emulator(runs: Tensor, outputs: Tensor, nugget: bool | float | None, nu: float) -> tuple[Tensor, float]:
    """An emulator's lengthscales, in the units of the runs, and the nugget."""
    if nugget is not None and not (isinstance(nugget, int | float) and 0 <= nugget < math.inf):
        raise ValueError(f"nugget must be None, True, False or a number that is not negative, not {nugget!r}.")
    spread = runs.amax(0) - runs.amin(0)
    varies = spread > 0
    if not varies.any():
        raise ValueError("Every run has the same x and theta, so there is nothing to emulate.")
    ones = torch.ones_like(outputs)
    x, y = ((runs - runs.amin(0)) / spread)[:, varies], (outputs - outputs.mean()) / outputs.std()
    evidence, free = Evidence(x, y, ones[:, None], ones, nu=nu, product=True), (JITTER, 1e2)
    repeated = len(runs.unique(dim=0)) < len(runs)
    if repeated and nugget is not None and not nugget:
        raise ValueError("Some runs have the same inputs but different outputs, so they need a nugget.")
    if nugget is True or (nugget is None and repeated):
        mode = find_mode(evidence, free, _FIT_SIZE)
    elif nugget is not None:
        mode = find_mode(evidence, (max(nugget, JITTER),) * 2, _FIT_SIZE)
    else:
        small = evidence.subset(START_SIZE)
        exact, noisy = find_mode(small, (JITTER, JITTER), START_SIZE), find_mode(small, free, START_SIZE)
        mode = noisy if noisy.value < exact.value - _NOISE_EVIDENCE else exact
        if small is not evidence:
            # Noise too faint for the subset can show in the whole, so the nugget stays free from here on.
            large = evidence.subset(_FIT_SIZE)
            starts = mode.point.repeat(4, 1)
            starts[1:, -1] = like([1e-10, 1e-7, 1e-4], starts).log()
            start = starts[large(starts, derivative=False)[0].argmin()[None]]
            mode = refine_mode(large, start, free, mode.hessian + torch.diag(torch.ones_like(start[0])))
    lengthscale = runs[0].abs().clamp(min=1.0)  # for an input that never varies
    lengthscale[varies] = spread[varies] * torch.exp(-mode.point[0, :-1])
    return lengthscale, float(mode.point[0, -1].exp())
