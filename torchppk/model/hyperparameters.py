"""The posterior of one response's hyperparameters under one form of noise, and the search for its modes.

A point is (log 1/ℓ..., the shape of the noise..., log nugget).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import START_SIZE, LogMarginalPosterior, hyperparameter_box
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import minimize
from torchppk_emulators.shared.chunks import by_rows

from ..problem.noise.covariances import IndependentNoise
from ..problem.noise.structures import NoiseFamily, NoiseStructure
from ..problem.observations import Response
from .gaussian_process import DiscrepancyPrior
from .hyperprior import SERIAL_ODDS, Hyperprior
from .importance_sampling import Modes, posterior_mean
from .likelihood import FIT_SIZE, SHORTEST, with_noise
from .residuals import Residuals

__all__ = ["Hyperparameters", "Hyperposterior", "StructureFit", "fit_form", "refine"]

_START_LENGTHSCALES = (0.15, 1.0, 3.0)  # times the prior's median
_RELEVANT = 8.0  # a mode whose log density is further below the best adds nothing
_PROMISING = 12.0  # nor is a start further below the best likely to overtake it
_SAME_MODE = 0.3  # the distance in every logarithm within which two searches found one mode
_LEAST_CURVATURE = 0.2  # so that a flat direction gets a standard deviation of about 2, not an endless one
_STEP = 1e-3  # for the curvature, from differences of the gradient
_MODE_TOLERANCE = 1e-2  # of the log density
_MEAN_UP_TO = 24  # observations; with more, the posterior's mode is as good as its mean


class Hyperposterior:
    """The posterior under noise from the family ``noise``, given a ``sample`` of the residuals.

    The sample is a list of measurements, or the most that may be chosen. A ``cautious`` posterior is for the interval.
    It expects a rougher discrepancy than would give the best estimate, and allows discrepancy and noise that are hard
    to tell apart.
    """

    def __init__(self, residuals: Residuals, noise: NoiseFamily, sample: int | Tensor, cautious: bool = False) -> None:
        self.family, self.noise = residuals.family, noise
        evidence = _likelihood(residuals, noise, sample)
        if cautious:
            evidence = replace(evidence, shortest=SHORTEST)
        self.rates = evidence.x.shape[1]
        self.hyperprior = Hyperprior(evidence, self.family, noise, cautious)
        self.evidence = replace(evidence, prior=self.hyperprior)
        low, high = hyperparameter_box(evidence, self.family.nugget_limits())
        shapes = self.hyperprior.shapes
        self.low = self._insert(low, like([math.log(prior.least) for prior in shapes], low))
        self.high = self._insert(high, like([math.log(prior.most) for prior in shapes], low))

    def _insert(self, points: Tensor, shape: Tensor) -> Tensor:
        return torch.cat([points[..., :-1], shape.expand(*points.shape[:-1], -1), points[..., -1:]], -1)

    def shape(self, point: Tensor) -> Tensor:
        return point[self.rates : -1]

    def without_shape(self, point: Tensor) -> Tensor:
        """Drop the parameters of the noise, which leaves a point of the ``PriorFamily``."""
        return torch.cat([point[..., : self.rates], point[..., -1:]], -1)

    def prior(self, point: Tensor, variance: float | None = None) -> DiscrepancyPrior:
        """Return the discrepancy's prior at ``point``. ``variance`` is its estimate of τ², if that is at hand."""
        if variance is None:
            variance = float(self.evaluate(point[None])[1])
        family = self.family
        covariance = family.covariance(self.without_shape(point))
        return DiscrepancyPrior(covariance, family.nugget(point), variance / family.kernel_variance)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the negative log density (B,) and the estimate of τ² (B,)."""
        width = 4 * len(self.evidence.y) ** 2
        both = by_rows(lambda rows: torch.stack(self.evidence.with_variance(rows), 1), points, width=width)
        return both[:, 0], both[:, 1]

    def starts(self, near: Tensor | None = None) -> Modes:
        """Choose the best of a few points in each component of the prior, and about the family's point ``near``."""
        centres = self.without_shape(self.hyperprior.centres)
        factors = like(_START_LENGTHSCALES if near is None else (1.0,), centres)
        is_rate = torch.arange(self.rates + 1, device=centres.device) < self.rates
        regimes = centres[:, None] - factors.log()[:, None] * is_rate
        if near is not None:
            regimes = torch.cat([regimes, self._about(near)[:, None]])
        points = torch.cat([self._insert(regimes, shape) for shape in self.hyperprior.start_shapes], 1)
        points = points.clamp(self.low, self.high)
        values, best = self.evaluate(points.flatten(0, 1))[0].view(points.shape[:2]).min(1)
        return _best_first(points[torch.arange(len(points), device=points.device), best], values, _PROMISING)

    def _about(self, near: Tensor) -> Tensor:
        """Return ``near`` and, for serial noise, the point at which its nugget is only the white part of the noise."""
        if self.noise.series is None:
            return near[None]
        return torch.stack([near, torch.cat([near[:-1], near[-1:] + math.log1p(SERIAL_ODDS)])])

    def modes(self, starts: Tensor, hessian: Tensor | None = None) -> Modes:
        """Find the distinct modes that ``starts`` (B, h) lead to, by BFGS."""
        if hessian is None:
            hessian = torch.diag(torch.full_like(self.low, 1 + len(self.evidence.y) / 32))
        found = minimize(
            lambda points, _: self.evidence(points),
            starts,
            self.low,
            self.high,
            hessian=hessian,
            radius=1.0,
            atol=_MODE_TOLERANCE,
            iterations=50,
        )
        return _best_first(found.point, found.value, _RELEVANT)

    def curvatures(self, points: Tensor) -> Tensor:
        """Return the Hessians (B, h, h) at ``points``, made positive definite."""
        count, size = points.shape
        steps = torch.cat([torch.zeros_like(points[:1]), torch.diag(torch.full_like(self.low, _STEP))])
        moved = (points[:, None] + steps).flatten(0, 1)
        gradients = by_rows(lambda rows: self.evidence(rows)[1], moved, width=4 * len(self.evidence.y) ** 2)
        gradients = gradients.view(count, size + 1, size)
        hessians = ((gradients[:, 1:] - gradients[:, :1]) / _STEP).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh((hessians + hessians.mT) / 2)
        return vectors * values.clamp(min=_LEAST_CURVATURE)[:, None] @ vectors.mT


def _likelihood(residuals: Residuals, noise: NoiseFamily, sample: int | Tensor) -> LogMarginalPosterior:
    """Build the likelihood of the ``sample``. Replicates stay pooled where the noise allows it."""
    is_fixed = not noise.form.names
    is_pooled = isinstance(residuals.family.response.noise, IndependentNoise)
    is_working = residuals.working.form == noise.form
    all_count = noise.extra is None and not residuals.at_limit.any()
    if isinstance(sample, int) and is_fixed and is_working and is_pooled and all_count:
        return residuals.pooled_evidence().subset(sample)
    index = residuals.sample(noise, sample) if isinstance(sample, int) else sample
    evidence, noise = residuals.evidence(index), noise.subset(index)
    if is_fixed:
        return with_noise(evidence, noise.covariance(evidence.y[:0]))
    rates = evidence.x.shape[1]
    return replace(evidence, noise_matrix=lambda points: noise.covariance(points[:, rates:-1]).matrix())


def _best_first(points: Tensor, values: Tensor, within: float) -> Modes:
    """Keep the distinct points whose values are ``within`` this of the best."""
    places, heights = points.cpu().numpy(), values.cpu().numpy()
    first, *others = heights.argsort(kind="stable").tolist()
    kept = [first]
    for i in others:
        is_new = (np.abs(places[kept] - places[i]).max(1) > _SAME_MODE).all()
        if is_new and heights[i] <= heights[first] + within:
            kept.append(i)
    return Modes(points[kept], values[kept])


class Hyperparameters(NamedTuple):
    """The discrepancy's prior and the noise of one response."""

    prior: DiscrepancyPrior
    response: Response
    """The observations, under the member of ``noise`` that has this ``shape``."""
    noise: NoiseFamily
    shape: Tensor

    @classmethod
    def at(
        cls, residuals: Residuals, posterior: Hyperposterior, point: Tensor, variance: float | None = None
    ) -> Hyperparameters:
        """Read them off a ``point`` of the posterior. ``variance`` is its estimate of τ², if that is at hand."""
        observations, noise, shape = residuals.observations, posterior.noise, posterior.shape(point)
        response = observations.responses[residuals.column]
        if noise.form.names or noise.form != residuals.working.form:
            response = observations.response(residuals.column, noise, shape)
        return cls(posterior.prior(point, variance), response, noise, shape)


@dataclass
class StructureFit:
    """The posterior of the hyperparameters under one form of noise, with its modes."""

    posterior: Hyperposterior
    modes: Modes

    @property
    def mode(self) -> Tensor:
        return self.modes.points[0]

    @cached_property
    def log_evidence(self) -> float:
        """Laplace's approximation at the best mode, up to a constant that all forms share."""
        factor = torch.linalg.cholesky(self.posterior.curvatures(self.mode[None])[0])
        return float(len(factor) * math.log(2 * math.pi) / 2 - factor.diagonal().log().sum() - self.modes.values[0])

    def estimate(self, residuals: Residuals) -> Hyperparameters:
        """Take the posterior's mean if the observations are few, and else its mode."""
        are_few = len(self.posterior.evidence.y) <= _MEAN_UP_TO
        point = posterior_mean(self.posterior, self.modes) if are_few else self.mode
        return Hyperparameters.at(residuals, self.posterior, point)

    def with_reality(self, residuals: Residuals) -> Residuals:
        """Return the residuals together with ζ̂ under the mode."""
        posterior = self.posterior
        return residuals.with_reality(posterior.prior(self.mode, 1.0), posterior.noise, posterior.shape(self.mode))


def fit_form(residuals: Residuals, form: NoiseStructure) -> StructureFit:
    """Search for the modes on a small sample, and refine the best on a larger one."""
    posterior = Hyperposterior(residuals, residuals.noise(form), START_SIZE)
    found = StructureFit(posterior, posterior.modes(posterior.starts().points))
    is_whole = len(posterior.evidence.y) + posterior.evidence.repeats >= (~residuals.at_limit).sum()
    return found if is_whole else _on_more(residuals, found)


def refine(residuals: Residuals, found: StructureFit) -> StructureFit:
    """Fit the same form on as many measurements as may be. Noise that grows with ζ first gets a better ζ̂."""
    if found.posterior.noise.form.power:
        residuals = found.with_reality(residuals)
    return _on_more(residuals, found)


def _on_more(residuals: Residuals, found: StructureFit) -> StructureFit:
    posterior = Hyperposterior(residuals, residuals.noise(found.posterior.noise.form), FIT_SIZE)
    growth = len(posterior.evidence.y) / len(found.posterior.evidence.y)
    if growth <= 1:
        return StructureFit(posterior, posterior.modes(found.modes.points))
    start = found.modes.points[:1]
    modes = posterior.modes(start, hessian=growth * found.posterior.curvatures(start))
    if not modes.values[0].isfinite():
        modes = posterior.modes(posterior.starts().points)
    return StructureFit(posterior, modes)
