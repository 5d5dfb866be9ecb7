"""The posterior of one response's hyperparameters under one form of noise.

A point is (log 1/ℓ..., the shape of the noise..., log nugget).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import hyperparameter_box
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import minimize
from torchppk_emulators.shared.chunks import by_rows

from ..problem.noise.covariance import IndependentNoise
from ..problem.noise.family import NoiseFamily
from .correlated import under_noise, with_noise
from .family import SHORTEST
from .hyperprior import NUGGETS, SERIAL_ODDS, Hyperprior, shape_priors
from .prior import DiscrepancyPrior
from .residuals import Residuals

__all__ = ["Hyperposterior", "Modes"]

_START_LENGTHSCALES = (0.15, 1.0, 3.0)  # times the prior's median
_RELEVANT = 8.0  # a mode whose log density is further below the best adds nothing
_PROMISING = 12.0  # nor is a start further below the best likely to overtake it
_SAME_MODE = 0.3  # the distance in every logarithm within which two searches found one mode
_LEAST_CURVATURE = 0.2  # so that a flat direction gets a standard deviation of about 2, not an endless one
_STEP = 1e-3  # for the curvature, from differences of the gradient


class Modes(NamedTuple):
    """Best first."""

    points: Tensor
    """(B, h)."""
    values: Tensor
    """(B,): the negative log density."""


class Hyperposterior:
    """With noise from the family ``noise``, given a ``sample`` of the residuals: so many at most, or these.

    A ``cautious`` one is for the interval. It expects a rougher discrepancy than would give the best estimate, and
    allows discrepancy and noise that are hard to tell apart.
    """

    def __init__(self, residuals: Residuals, noise: NoiseFamily, sample: int | Tensor, cautious: bool = False) -> None:
        self.family, self.noise = residuals.family, noise
        evidence = _likelihood(residuals, noise, sample)
        if cautious:
            evidence = replace(evidence, shortest=SHORTEST)
        self.rates = evidence.x.shape[1]
        self.hyperprior = Hyperprior(evidence.freedom, self.rates, shape_priors(noise), cautious)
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
        """The point in the family of priors."""
        return torch.cat([point[: self.rates], point[-1:]])

    def prior(self, point: Tensor, variance: float | None = None) -> DiscrepancyPrior:
        """``variance`` is the point's estimate of τ², if that is at hand."""
        if variance is None:
            variance = float(self.evaluate(point[None])[1])
        family = self.family
        covariance = family.covariance(self.without_shape(point))
        return DiscrepancyPrior(covariance, family.nugget(point), variance / family.kernel_variance)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density (B,) and the estimate of τ² (B,)."""
        width = 4 * len(self.evidence.y) ** 2
        both = by_rows(lambda rows: torch.stack(self.evidence.with_variance(rows), 1), points, width=width)
        return both[:, 0], both[:, 1]

    def starts(self, near: Tensor | None = None) -> Modes:
        """The best of a few points in each regime of the nugget, and about the point ``near`` of the family."""
        median = self.hyperprior.lengthscale.median
        lengthscales = _START_LENGTHSCALES if near is None else (1.0,)
        grid = [
            [[*[-math.log(median * factor)] * self.rates, math.log(regime.median)] for factor in lengthscales]
            for regime in NUGGETS
        ]
        regimes = like(grid, self.low)
        if near is not None:
            regimes = torch.cat([regimes, self._about(near)[:, None]])
        shapes = like(self.hyperprior.start_shapes(), self.low)
        points = torch.cat([self._insert(regimes, shape) for shape in shapes], 1).clamp(self.low, self.high)
        values, best = self.evaluate(points.flatten(0, 1))[0].view(points.shape[:2]).min(1)
        return _best_first(points[torch.arange(len(points), device=points.device), best], values, _PROMISING)

    def _about(self, near: Tensor) -> Tensor:
        """(B, h): ``near`` and, for serial noise, the point at which its nugget is only the white part of the noise."""
        if self.noise.series is None:
            return near[None]
        return torch.stack([near, torch.cat([near[:-1], near[-1:] + math.log1p(SERIAL_ODDS)])])

    def modes(self, starts: Tensor, tolerance: float = 1e-2, hessian: Tensor | None = None) -> Modes:
        """The distinct modes that ``starts`` (B, h) lead to, each to within ``tolerance`` in its log density."""
        if hessian is None:
            hessian = torch.diag(torch.full_like(self.low, 1 + len(self.evidence.y) / 32))
        found = minimize(
            lambda points, _: self.evidence(points),
            starts,
            self.low,
            self.high,
            hessian=hessian,
            radius=1.0,
            atol=tolerance,
            iterations=50,
        )
        return _best_first(found.point, found.value, _RELEVANT)

    def curvatures(self, points: Tensor) -> Tensor:
        """(B, h, h): the Hessian at each of ``points``, made positive definite."""
        count, size = points.shape
        steps = torch.cat([torch.zeros_like(points[:1]), torch.diag(torch.full_like(self.low, _STEP))])
        moved = (points[:, None] + steps).flatten(0, 1)
        gradients = by_rows(lambda rows: self.evidence(rows)[1], moved, width=4 * len(self.evidence.y) ** 2)
        gradients = gradients.view(count, size + 1, size)
        hessians = ((gradients[:, 1:] - gradients[:, :1]) / _STEP).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh((hessians + hessians.mT) / 2)
        return vectors * values.clamp(min=_LEAST_CURVATURE)[:, None] @ vectors.mT

    def log_evidence(self, modes: Modes) -> float:
        """Laplace's approximation at the best mode, up to a constant that all forms share."""
        factor = torch.linalg.cholesky(self.curvatures(modes.points[:1])[0])
        return float(len(factor) * math.log(2 * math.pi) / 2 - factor.diagonal().log().sum() - modes.values[0])


def _likelihood(residuals: Residuals, noise: NoiseFamily, sample: int | Tensor) -> Evidence:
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
    return under_noise(evidence, lambda points: noise.covariance(points[:, rates:-1]).matrix())


def _best_first(points: Tensor, values: Tensor, within: float) -> Modes:
    """The distinct points whose values are ``within`` this of the best."""
    places, heights = points.cpu().numpy(), values.cpu().numpy()
    first, *others = heights.argsort(kind="stable").tolist()
    kept = [first]
    for i in others:
        is_new = (np.abs(places[kept] - places[i]).max(1) > _SAME_MODE).all()
        if is_new and heights[i] <= heights[first] + within:
            kept.append(i)
    return Modes(points[kept], values[kept])
