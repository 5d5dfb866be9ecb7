"""Beliefs about reality under hyperparameters drawn from their posterior, by adaptive importance sampling."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchppk_emulators.chunks import by_rows
from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import hyperparameter_box
from torchppk_emulators.inputs import like
from torchppk_emulators.optimize import minimize

from ..gp.smoother import Prior
from ..gp.solvers import Solver, make_solver
from ..gp.tuning import FIT_SIZE, Family
from ..losses.model import Model, families
from .belief import Anchor, Belief

__all__ = ["Mixture", "mix_beliefs"]

SAMPLED_UP_TO = 200
"""With more distinct settings than this the hyperparameters hardly matter, and their mode is used."""

_ROUNDS = 3
_TAILS = 5  # the proposal's degrees of freedom
_LENGTHSCALE = (0.5, 1.0)
_NUGGET = (1e-2, 3.0)


class Mixture(NamedTuple):
    """Equally likely beliefs. Each is Student-t, since τ² is estimated."""

    beliefs: list[Belief]
    freedom: list[float]
    """For each response."""


def _log_normal(point: Tensor) -> tuple[Tensor, Tensor]:
    """The prior's negative log density and its gradient. Distances grow as √p, and so do its lengthscales."""
    p = point.shape[1] - 1
    centre = like([-math.log(_LENGTHSCALE[0] * math.sqrt(p or 1))] * p + [math.log(_NUGGET[0])], point)
    spread = like([_LENGTHSCALE[1]] * p + [_NUGGET[1]], point)
    score = (point - centre) / spread
    return score.square().sum(1) / 2, score / spread


def _laplace(evidence: Evidence, start: Tensor, box: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The mode, and the covariance that the curvature there implies."""
    starts = torch.stack([start.clamp(min=-3), start])
    starts[1, :-1].clamp_(min=-2)
    hessian = torch.diag(torch.full_like(start, 1 + len(evidence.y) / 32))
    found = minimize(
        lambda point, _: evidence(point), starts, *box, hessian=hessian, radius=1.0, atol=0.01, iterations=30
    )
    best = found.value.argmin()
    values, vectors = torch.linalg.eigh(found.hessian[best])
    return found.point[best], vectors / values.clamp(min=0.2) @ vectors.T


def _flatten(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, tempered until they are worth ``least`` independent draws."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if 1 / np.square(weights).sum() >= least:
            break
    return weights


def _sample(
    family: Family, evidence: Evidence, prior: Prior, count: int, rng: np.random.Generator
) -> list[Prior]:
    m, (low, high) = len(evidence.y), hyperparameter_box(evidence, family.nugget_limits())
    evidence = replace(evidence, prior=_log_normal)
    free = (low < high).cpu().numpy()
    mode, laplace = (t.cpu().numpy() for t in _laplace(evidence, family.point(prior), (low, high)))
    centre, shape = mode[free], 1.5 * laplace[free][:, free]
    size = (384 if m <= 32 else 192 if m <= 64 else 96) if free.any() else 1
    proposals, batches = [], []
    for _ in range(_ROUNDS):
        draws = np.tile(mode, (size, 1))
        if free.any():
            proposals.append(stats.multivariate_t(centre, shape, _TAILS, seed=rng))
            draws[:, free] = proposals[-1].rvs(size).reshape(size, -1)
        point = like(draws, low)
        inside = point.clamp(low, high)
        value, variance = by_rows(
            lambda p: torch.stack(evidence.with_variance(p), 1), inside, width=4 * m * m
        ).T
        density = torch.where((inside == point).all(1), -value, -torch.inf)
        batches.append((draws, density.cpu().numpy(), variance.cpu().numpy()))
        points, log_weights, variances = (np.concatenate(part) for part in zip(*batches, strict=True))
        if not np.isfinite(log_weights).any():
            return [prior] * count
        if proposals:
            log_weights -= special.logsumexp([p.logpdf(points[:, free]) for p in proposals], axis=0)
            weights = _flatten(log_weights, 4 * free.sum() + 4)
            centre = weights @ points[:, free]
            apart = points[:, free] - centre
            shape = 0.9 * apart.T * weights @ apart + 0.1 * shape
    chosen = np.searchsorted(_flatten(log_weights, 12).cumsum(), (np.arange(count) + 0.5) / count)
    return [
        Prior(family.covariance(point), family.nugget(point), variance / family.unit)
        for point, variance in zip(like(points[chosen], low), variances[chosen].tolist(), strict=True)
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
