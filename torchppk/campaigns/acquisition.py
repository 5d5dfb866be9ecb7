"""Where the next runs most reduce the uncertainty of θ.

Each draw of θ* comes with a draw of the emulator's error. A run reveals that error at one point, so it is
worth the variance of θ* that a regression on the error there explains.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..estimation.solution import Solution
from ..problem.domain import Axis
from ..problem.quadrature import sobol_points
from .design import place

__all__ = ["next_runs"]

_CANDIDATES = 512
_ANYWHERE = 128  # of the candidates, those whose θ is not a draw


def _candidates(solution: Solution, axes: Sequence[Axis], rng: np.random.Generator) -> Tensor:
    draws = solution.problem.space.to_cube(solution.uncertainty.draws.points).cpu().numpy()
    unit = sobol_points(_CANDIDATES, len(axes) + draws.shape[1], rng)
    unit[:, : len(axes)] = (1.1 * unit[:, : len(axes)] - 0.05).clip(0, 1)  # an emulator errs most at the edges
    unit[_ANYWHERE:, len(axes) :] = rng.choice(draws, _CANDIDATES - _ANYWHERE)
    return place(unit, axes, solution.problem.space)


def _likely_to_work(candidates: Tensor, finished: Tensor, failed: Tensor) -> Tensor:
    """The candidates that are new, and whose nearest run did not fail."""
    tried = torch.cat([finished, failed])
    spread = (tried.amax(0) - tried.amin(0)).clamp(min=1e-300)
    nearest = torch.cdist((candidates - tried[0]) / spread, (tried - tried[0]) / spread).min(1)
    return candidates[(nearest.indices < len(finished)) & (nearest.values > 1e-6)]


def next_runs(
    solution: Solution, axes: Sequence[Axis], finished: Tensor, failed: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """At most ``count`` runs (d + q entries each), chosen greedily, each given those before it."""
    draws, d = solution.uncertainty.draws, len(axes)
    candidates = _likely_to_work(_candidates(solution, axes, rng), finished, failed)
    if not len(candidates):
        return candidates
    errors = draws.error.at_runs(candidates[:, :d], solution.problem.space.to_point(candidates[:, d:]))
    errors, theta = errors - errors.mean(0), draws.points - draws.points.mean(0)
    theta = theta / theta.norm(dim=0).clamp(min=1e-300)
    floor = 1e-4 * errors.square().sum(0) + 1e-300
    unused, chosen = like([1.0] * len(candidates), theta), []
    for _ in range(min(count, len(candidates))):
        variance = errors.square().sum(0)
        explained = (torch.einsum("dq,dck->qck", theta, errors).square().sum(0) / (variance + floor)).sum(1)
        # Once the emulator adds little, the correlations are sampling noise. Then go where it errs most.
        doubt = (variance / variance.amax(0).clamp(min=1e-300)).mean(1)
        best = ((explained + 10 / len(theta) * doubt + 1e-300) * unused).argmax()
        chosen.append(candidates[best])
        unused[best] = 0
        known = torch.linalg.qr(errors[:, best])[0]
        theta, errors = (
            theta - known @ (known.T @ theta),
            errors - torch.tensordot(known, torch.tensordot(known.T, errors, 1), 1),
        )
    return torch.stack(chosen)
