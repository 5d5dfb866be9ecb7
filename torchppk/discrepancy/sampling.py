"""Draws of the discrepancy's hyperparameters from their posterior, by adaptive importance sampling."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import hyperparameter_box
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import minimize
from torchppk_emulators.shared.chunks import by_rows

from .family import PriorFamily
from .hyperprior import LENGTHSCALE, NUGGETS, Hyperprior
from .prior import DiscrepancyPrior

__all__ = ["sample_priors"]

Box = tuple[Tensor, Tensor]

_ROUNDS = 3
_ROUND_SIZES = ((32, 384), (64, 192), (math.inf, 72))  # (most settings, draws): more settings cost more, and need fewer
_TAILS = 5  # the proposals' degrees of freedom, as heavy as the prior's
_INFLATION = 1.5  # of the Laplace covariance, since a proposal should be wider than its target
_MEMORY = 0.1  # the share of the last proposal's shape in the next, which keeps it from collapsing
_LEAST_CURVATURE = 0.2  # so that a flat direction gets a standard deviation of about 2, not an endless one
_RELEVANT = 8.0  # a mode whose log density is further below the best adds nothing
_LEAST_DRAWS = 12  # the effective size below which weights are tempered
_LONGEST_START = 2.0  # log lengthscale: beyond it the likelihood is too flat to climb


class _Shape(NamedTuple):
    centre: np.ndarray
    covariance: np.ndarray


class _WeightedDraws(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    variances: np.ndarray
    """Each point's estimate of τ²."""


def sample_priors(
    family: PriorFamily, evidence: Evidence, fitted: DiscrepancyPrior, count: int, rng: np.random.Generator
) -> list[DiscrepancyPrior]:
    """``count`` equally likely priors. The search for their modes starts from the ``fitted`` one."""
    evidence = replace(evidence, prior=Hyperprior(evidence.freedom), shortest=1e-3)
    box, start = hyperparameter_box(evidence, family.nugget_limits()), family.point(fitted)
    draws = _importance_sample(evidence, start, box, rng)
    if not np.isfinite(draws.log_weights).any():
        return [fitted] * count
    order = draws.points[:, -1].argsort()  # so that the picks are spread evenly over the nugget
    cumulative = _temper(draws.log_weights, _LEAST_DRAWS)[order].cumsum()
    chosen = order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)]
    return [
        DiscrepancyPrior(family.covariance(point), family.nugget(point), variance / family.kernel_variance)
        for point, variance in zip(like(draws.points[chosen], start), draws.variances[chosen].tolist(), strict=True)
    ]


def _laplace(evidence: Evidence, start: Tensor, box: Box) -> list[_Shape]:
    """The modes found from ``start`` and from each regime of the prior, with their Laplace covariances."""
    fitted = torch.cat([start[:-1].clamp(min=-_LONGEST_START), start[-1:]])
    log_rates = [-math.log(LENGTHSCALE.median)] * (len(start) - 1)
    regimes = like([[*log_rates, math.log(regime.median)] for regime in NUGGETS], start)
    hessian = torch.diag(torch.full_like(start, 1 + len(evidence.y) / 32))
    starts = torch.cat([fitted[None], regimes])
    found = minimize(
        lambda point, _: evidence(point), starts, *box, hessian=hessian, radius=1.0, atol=0.02, iterations=20
    )
    values, vectors = torch.linalg.eigh(found.hessian)
    covariances = vectors / values.clamp(min=_LEAST_CURVATURE)[:, None] @ vectors.mT
    near = found.value <= found.value.min() + _RELEVANT
    return list(map(_Shape, found.point[near].cpu().numpy(), covariances[near].cpu().numpy()))


def _temper(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, flattened until they are worth ``least`` independent draws."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if 1 / np.square(weights).sum() >= least:
            break
    return weights


def _evaluate(evidence: Evidence, points: Tensor, box: Box) -> _WeightedDraws:
    """The posterior's log density at ``points``, which is -inf outside the box."""
    inside = points.clamp(*box)
    width = 4 * len(evidence.y) ** 2
    value, variance = by_rows(lambda rows: torch.stack(evidence.with_variance(rows), 1), inside, width=width).T
    density = torch.where((inside == points).all(1), -value, -torch.inf)
    return _WeightedDraws(*(item.cpu().numpy() for item in (inside, density, variance)))


def _importance_sample(evidence: Evidence, start: Tensor, box: Box, rng: np.random.Generator) -> _WeightedDraws:
    """Each round's proposal is fitted to the rounds before, and all are weighed against the mixture of proposals."""
    free, modes = (box[0] < box[1]).cpu().numpy(), _laplace(evidence, start, box)
    if not free.any():
        return _evaluate(evidence, box[0][None], box)._replace(log_weights=np.zeros(1))
    size = next(draws for most, draws in _ROUND_SIZES if len(evidence.y) <= most)
    shapes = [_Shape(mode[free], _INFLATION * covariance[free][:, free]) for mode, covariance in modes]
    proposals: list[Any] = []
    shares: list[list[float]] = []
    rounds = []
    for _ in range(_ROUNDS):
        new = [stats.multivariate_t(centre, covariance, _TAILS, seed=rng) for centre, covariance in shapes]
        proposals += new
        shares += [[1 / len(new)]] * len(new)
        proposed = np.tile(modes[0].centre, (size, 1))
        proposed[:, free] = np.concatenate([p.rvs(size // len(new)).reshape(-1, free.sum()) for p in new])
        rounds.append(_evaluate(evidence, like(proposed, start), box))
        points, density, variances = (np.concatenate(part) for part in zip(*rounds, strict=True))
        log_weights = density - special.logsumexp([p.logpdf(points[:, free]) for p in proposals], axis=0, b=shares)
        if np.isfinite(log_weights).any():
            shapes = [_refit(points[:, free], log_weights, shapes[0])]
    return _WeightedDraws(points, log_weights, variances)


def _refit(points: np.ndarray, log_weights: np.ndarray, last: _Shape) -> _Shape:
    weights = _temper(log_weights, 4 * (points.shape[1] + 1))  # four draws a dimension can give a covariance
    centre = weights @ points
    apart = points - centre
    return _Shape(centre, (1 - _MEMORY) * apart.T * weights @ apart + _MEMORY * last.covariance)
