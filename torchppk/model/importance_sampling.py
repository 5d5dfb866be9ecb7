"""Draws from the posterior of the hyperparameters, and its mean, by adaptive importance sampling."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.quadrature import sobol_points

if TYPE_CHECKING:
    from .hyperparameters import Hyperposterior

__all__ = ["Modes", "posterior_mean", "sample_points"]

_ROUNDS = 3
_ROUND_SIZES = ((32, 256), (64, 128), (math.inf, 64))  # (most settings, draws): more settings cost more, and need fewer
_PROPOSAL_TAILS = 5  # the proposals' degrees of freedom, as heavy as the prior's
_INFLATION = 1.5  # of the Laplace covariance, since a proposal should be wider than its target
_MEMORY = 0.1  # the share of the last proposal's shape in the next, which keeps it from collapsing
_LEAST_DRAWS = 12  # the effective size below which weights are tempered
_ENOUGH = 2  # effective draws for each that is wanted, at which no further round is run
# With fewer spare settings than this, the estimate leans to an unresolved δ, which keeps it near least squares. On 5
# replicated settings of the random study, taking the likelier kind gave up to 20 times the error of least squares.
_FEW_SPARE = 5
_OPEN = 1e-9  # keeps quasi-random points off 0 and 1, where quantiles are infinite


class Modes(NamedTuple):
    """The modes (B, h) of a posterior, best first, and its negative log density (B,) there."""

    points: Tensor
    values: Tensor


class _Proposal:
    """Student's t. Its draws follow a Cholesky factor, which unlike eigenvectors moves little when the data do."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.centre, self.covariance, self.root = centre, covariance, np.linalg.cholesky(covariance)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Map uniform points (count, h + 1) to draws (count, h)."""
        stretch = np.sqrt(_PROPOSAL_TAILS / special.chdtri(_PROPOSAL_TAILS, uniform[:, -1:]))
        return self.centre + stretch * special.ndtri(uniform[:, :-1]) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density up to a constant that all proposals share."""
        scores = np.linalg.inv(self.root) @ (points - self.centre).T  # SciPy's solver wakes threads that slow torch
        power = (_PROPOSAL_TAILS + len(self.centre)) / 2
        return -power * np.log1p(np.square(scores).sum(0) / _PROPOSAL_TAILS) - np.log(self.root.diagonal()).sum()


class _WeightedDraws(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    variances: np.ndarray
    """Each point's estimate of τ²."""


def sample_points(
    posterior: Hyperposterior, modes: Modes, count: int, rng: np.random.Generator
) -> list[tuple[Tensor, float | None]]:
    """Draw ``count`` equally likely points by systematic resampling, each with its estimate of τ²."""
    draws = _importance_sample(posterior, modes, _ROUNDS, _ENOUGH * count, rng)
    if draws is None:
        return [(modes.points[0], None)] * count
    order = draws.points[:, -1].argsort(kind="stable")  # so that the picks are spread evenly over the nugget
    cumulative = _temper(draws.log_weights, _LEAST_DRAWS)[order].cumsum()
    chosen = order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)]
    return list(zip(like(draws.points[chosen], modes.points), draws.variances[chosen].tolist(), strict=True))


def posterior_mean(posterior: Hyperposterior, modes: Modes) -> Tensor:
    """Estimate the mean point from one round. It is a quadrature, and so does not depend on the user's seed."""
    draws = _importance_sample(posterior, modes, 1, math.inf, np.random.default_rng(0))
    if draws is None:
        return modes.points[0]
    weights = _temper(draws.log_weights, _LEAST_DRAWS)
    if posterior.rates and posterior.family.knows_noise:
        weights = _of_one_kind(posterior, draws.points, weights)
    mean = weights @ draws.points
    # Where the data might have no noise at all, the mean of its logarithm is far too low. Aim at the mean of its sd.
    log_sd = (draws.points[:, -1] + np.log(np.where(weights > 0, draws.variances, 1.0))) / 2
    mean[-1] += 2 * (special.logsumexp(log_sd, b=weights) - weights @ log_sd)
    return like(mean, modes.points).clamp(posterior.low, posterior.high)


def _of_one_kind(posterior: Hyperposterior, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Keep the weights of the smooth discrepancies or of the unresolved ones, since a mean of both would be neither."""
    is_unresolved = points[:, : posterior.rates].mean(1) > -math.log(posterior.family.spacing)
    spare = len(posterior.family.x) - posterior.evidence.trend.shape[1]
    chosen = weights @ is_unresolved > min(spare / _FEW_SPARE, 1) / 2
    kept = weights * (is_unresolved == chosen)
    return kept / kept.sum()


def _effective_size(weights: np.ndarray) -> float:
    return 1 / np.square(weights).sum()


def _temper(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalise the weights, and flatten them until they are worth ``least`` independent draws."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if _effective_size(weights) >= least:
            break
    return weights


def _evaluate(posterior: Hyperposterior, proposed: np.ndarray) -> _WeightedDraws:
    """Compute the posterior's log density, which is -inf outside its box."""
    points = like(proposed, posterior.low)
    inside = points.clamp(posterior.low, posterior.high)
    values, variances = posterior.evaluate(inside)
    density = (-values).masked_fill((inside != points).any(1), -math.inf)
    return _WeightedDraws(*(item.cpu().numpy() for item in (inside, density, variances)))


def _importance_sample(
    posterior: Hyperposterior, modes: Modes, rounds: int, enough: float, rng: np.random.Generator
) -> _WeightedDraws | None:
    """Sample in ``rounds``, or until the effective size is ``enough``.

    Each round's proposal is fitted to the rounds before, and all draws are weighed against the mixture of the
    proposals. The result is None if nothing is free, or no draw has any density.
    """
    free = (posterior.low < posterior.high).cpu().numpy()
    if not free.any():
        return None
    centres, curvatures = modes.points.cpu().numpy(), posterior.curvatures(modes.points).cpu().numpy()
    covariances = _INFLATION * np.linalg.inv(curvatures[:, free][:, :, free])
    latest = list(map(_Proposal, centres[:, free], covariances))
    size = next(draws for most, draws in _ROUND_SIZES if len(posterior.evidence.y) <= most)
    uniforms = sobol_points(rounds * size, int(free.sum()) + 1, rng).clip(_OPEN, 1 - _OPEN)
    proposals: list[_Proposal] = []
    shares: list[list[float]] = []
    evaluated = []
    for uniform in np.split(uniforms, rounds):
        parts = np.array_split(uniform, len(latest))
        proposals += latest
        shares += [[len(part)] for part in parts]
        proposed = np.tile(centres[0], (size, 1))
        proposed[:, free] = np.concatenate([proposal.draw(part) for proposal, part in zip(latest, parts, strict=True)])
        evaluated.append(_evaluate(posterior, proposed))
        points, density, variances = (np.concatenate(part) for part in zip(*evaluated, strict=True))
        proposed_density = [proposal.log_density(points[:, free]) for proposal in proposals]
        log_weights = density - special.logsumexp(proposed_density, axis=0, b=shares)
        if np.isfinite(log_weights).any():
            if _effective_size(special.softmax(log_weights)) >= enough:
                break
            latest = [_refit(points[:, free], log_weights, latest[0])]
    return _WeightedDraws(points, log_weights, variances) if np.isfinite(log_weights).any() else None


def _refit(points: np.ndarray, log_weights: np.ndarray, last: _Proposal) -> _Proposal:
    weights = _temper(log_weights, 4 * (points.shape[1] + 1))  # four draws a dimension can give a covariance
    centre = weights @ points
    apart = points - centre
    return _Proposal(centre, (1 - _MEMORY) * apart.T * weights @ apart + _MEMORY * last.covariance)
