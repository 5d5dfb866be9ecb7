"""Beliefs about reality under hyperparameters drawn from their posterior, by adaptive importance sampling."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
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

from ..gp.belief import Anchor, Belief
from ..gp.smoother import Prior
from ..gp.solvers import Solver, make_solver
from ..gp.tuning import FIT_SIZE, Family
from ..losses.model import Model, families

__all__ = ["FEW", "Mixture", "mix_beliefs"]

SAMPLED_UP_TO = 200
"""With more distinct settings than this the hyperparameters hardly matter, and their mode is used."""

FEW = 5
"""With no more degrees of freedom than this, the prior leans on the noise being small beside the discrepancy."""

_ROUNDS = 3
_TAILS = 5  # the degrees of freedom of the prior and of the proposals
_LENGTHSCALE = (0.5, 0.5)  # the median, as a share of the data's range, and the spread of the logarithm
# The nugget's median and spread where the discrepancy dominates, where noise matters, and where noise dominates.
_NUGGETS = ((8e-4, 0.7), (0.025, 1.4), (5.0, 1.2))


class Mixture(NamedTuple):
    """Equally likely beliefs. Each is Student-t, since τ² is estimated."""

    beliefs: list[Belief]
    freedom: list[float]
    """For each response."""


def _student(values: Tensor, median: float, spread: float) -> tuple[Tensor, Tensor]:
    """The log density of Student's t for a logarithm, and its derivative."""
    score = (values - math.log(median)) / spread
    stretch, power = 1 + score.square() / _TAILS, (_TAILS + 1) / 2
    return -power * stretch.log() - math.log(spread), -2 * power * score / (_TAILS * stretch * spread)


def _regime_weights(freedom: float) -> list[float]:
    """The fewest points cannot tell the middle regime from the first, and allowing it widens every interval."""
    share = min(max((freedom - FEW) / 3, 1e-3), 1.0)
    return [0.97 - 0.67 * share, 0.5 * share, 0.03 + 0.17 * share]


def _prior(weights: list[float], point: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log density and its gradient.

    The jointly robust prior has a good mode but is no prior to average over: it puts most of its mass on
    white noise for one control, and on very long lengthscales for several.
    """
    lengths, length_slopes = _student(-point[:, :-1], *_LENGTHSCALE)
    parts = [_student(point[:, -1], median, spread) for median, spread in _NUGGETS]
    nuggets = torch.stack([value + math.log(weight) for (value, _), weight in zip(parts, weights, strict=True)])
    slope = (nuggets.softmax(0) * torch.stack([slope for _, slope in parts])).sum(0)
    return -lengths.sum(1) - nuggets.logsumexp(0), torch.cat([length_slopes, -slope[:, None]], 1)


def _laplace(evidence: Evidence, start: Tensor, box: tuple[Tensor, Tensor]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The modes found from ``start`` and from each regime of the prior, with their Laplace covariances."""
    starts = torch.full_like(start, -math.log(_LENGTHSCALE[0])).repeat(1 + len(_NUGGETS), 1)
    starts[0], starts[1:, -1] = start.clamp(min=-2), like([median for median, _ in _NUGGETS], start).log()
    starts[0, -1] = start[-1]
    hessian = torch.diag(torch.full_like(start, 1 + len(evidence.y) / 32))
    found = minimize(
        lambda point, _: evidence(point), starts, *box, hessian=hessian, radius=1.0, atol=0.02, iterations=20
    )
    values, vectors = torch.linalg.eigh(found.hessian)
    covariances, near = (vectors / values.clamp(min=0.2)[:, None] @ vectors.mT, found.value <= found.value.min() + 8)
    return list(zip(found.point[near].cpu().numpy(), covariances[near].cpu().numpy(), strict=True))


def _flatten(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, tempered until they are worth ``least`` independent draws."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if 1 / np.square(weights).sum() >= least:
            break
    return weights


def _importance_sample(
    evidence: Evidence, start: Tensor, box: tuple[Tensor, Tensor], rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Points, their log weights and their estimates of τ². Each round's proposal is fitted to those before."""
    m, free, modes = len(evidence.y), (box[0] < box[1]).cpu().numpy(), _laplace(evidence, start, box)
    if not free.any():
        return modes[0][0][None], np.zeros(1), evidence.with_variance(box[0][None])[1].cpu().numpy()
    size = 384 if m <= 32 else 192 if m <= 64 else 72
    shapes = [(mode[free], 1.5 * covariance[free][:, free]) for mode, covariance in modes]
    proposals: list[Any] = []
    shares: list[list[float]] = []
    batches = []
    for _ in range(_ROUNDS):
        new = [stats.multivariate_t(centre, shape, _TAILS, seed=rng) for centre, shape in shapes]
        proposals, shares = proposals + new, shares + [[1 / len(new)]] * len(new)
        draws = np.tile(modes[0][0], (size, 1))
        draws[:, free] = np.concatenate([p.rvs(size // len(new)).reshape(-1, free.sum()) for p in new])
        point = like(draws, start)
        inside = point.clamp(*box)
        value, variance = by_rows(lambda p: torch.stack(evidence.with_variance(p), 1), inside, width=4 * m * m).T
        density = torch.where((inside == point).all(1), -value, -torch.inf)
        batches.append([item.cpu().numpy() for item in (inside, density, variance)])
        points, log_weights, variances = (np.concatenate(part) for part in zip(*batches, strict=True))
        log_weights -= special.logsumexp([p.logpdf(points[:, free]) for p in proposals], axis=0, b=shares)
        if not np.isfinite(log_weights).any():
            continue
        weights = _flatten(log_weights, 4 * free.sum() + 4)
        centre = weights @ points[:, free]
        apart = points[:, free] - centre
        shapes = [(centre, 0.9 * apart.T * weights @ apart + 0.1 * shapes[0][1])]
    return points, log_weights, variances


def _sample(family: Family, evidence: Evidence, prior: Prior, count: int, rng: np.random.Generator) -> list[Prior]:

    evidence = replace(evidence, prior=partial(_prior, _regime_weights(evidence.freedom)), shortest=1e-3)
    box, start = hyperparameter_box(evidence, family.nugget_limits()), family.point(prior)
    points, log_weights, variances = _importance_sample(evidence, start, box, rng)
    if not np.isfinite(log_weights).any():
        return [prior] * count
    order = points[:, -1].argsort()  # so that the picks are spread evenly over the nugget
    chosen = order[np.searchsorted(_flatten(log_weights, 12)[order].cumsum(), (np.arange(count) + 0.5) / count)]
    return [
        Prior(family.covariance(point), family.nugget(point), variance / family.unit)
        for point, variance in zip(like(points[chosen], start), variances[chosen].tolist(), strict=True)
    ]


def mix_beliefs(model: Model, anchor: Anchor) -> Mixture:
    problem, rng = model.problem, np.random.default_rng([model.tuning.seed, 2])
    nodes, largest = len(problem.quadrature.nodes), max(len(r.rows) for r in problem.data.responses)
    count = 8 if nodes > 2048 else 16 if nodes > 1024 or largest > 64 else 48
    columns: list[list[tuple[Prior, Solver]]] = []
    freedom = []
    for j, family in enumerate(families(problem, model.tuning)):
        residual, trend, response = anchor.residuals[j], anchor.trends[j], family.response
        evidence = family.evidence(residual, trend).subset(FIT_SIZE)
        if evidence.freedom < 2:  # too few points to spare any for the trend
            evidence = family.evidence(residual, trend[:0])
        freedom.append(min(evidence.freedom, 1e9))
        if len(residual) > SAMPLED_UP_TO:
            columns.append([(model.priors[j], model.smoothers[j].solver)])
            continue
        column = []
        for prior in _sample(family, evidence, model.priors[j], count, rng):
            problem.simulator.heartbeat()
            column.append((prior, make_solver(prior.covariance, family.x, prior.nugget / response.weights)))
        columns.append([column[i] for i in rng.permutation(count)])
    rows = [[column[i % len(column)] for column in columns] for i in range(max(map(len, columns)))]
    return Mixture([Belief(anchor, *zip(*row, strict=True)) for row in rows], freedom)
