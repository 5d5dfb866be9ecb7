"""The log posterior of a Gaussian process's hyperparameters, with its exact gradient, and the search for its mode.

The model is y ~ N(Fβ, τ²(R + nugget / weights)), with β and τ² integrated out, and the prior is RobustGaSP's jointly
robust prior. A point in hyperparameter space is (log 1/ℓ₁, ..., log 1/ℓ_p, log nugget), for inputs that span about
one unit. The mode is found by BFGS from a few starts on a subset of the data, and is then refined on more.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .matern import PairCorrelations, ProductPairs, RadialPairs
from .shared.arrays import like
from .shared.bfgs import Minima, minimize

__all__ = ["START_SIZE", "LogMarginalPosterior", "PullBack", "find_mode", "hyperparameter_box", "refine_mode"]


_PRIOR_POWER = 0.2  # RobustGaSP's default
_RANK = 1e-8  # a direction of the trend this much smaller than the whole is rounding
_TINY = 1e-60  # keeps a sum of squares off 0


class _Whitened(NamedTuple):
    """The data under each of B covariances."""

    factor: Tensor
    """(B, m, m), the Cholesky factor."""
    usable: Tensor
    """(B,): whether the factor exists."""
    basis: Tensor
    """(B, m, t): an orthonormal basis of the whitened trend."""
    residual: Tensor
    """(B, m, c): the whitened y, less its trend."""
    log_determinant: Tensor
    """(B,): half the log determinant of the covariance, plus what integrating β out adds."""


PullBack = Callable[[Tensor], Tensor]
"""The chain rule, from twice the derivative in each entry of the matrix (B, m, m) to that in the point (B, p + 1)."""


@dataclass(frozen=True)
class LogMarginalPosterior:
    """The data and the model. Calling it gives the negative log posterior of a batch of hyperparameters."""

    x: Tensor
    """(m, p) distinct inputs."""
    y: Tensor
    """(m,) means of the replicates, or (m, c) for outputs that share the correlation, each with its own β and τ².

    The density is then the c-th root of theirs, so that it has the same scale whatever c is.
    """
    trend: Tensor
    """F (m, t), which must have full rank."""
    weights: Tensor
    """(m,) precision of each mean, relative to one measurement."""
    scatter: float = 0.0
    """The weighted sum of squares of replicates about their means."""
    repeats: float = 0.0
    """The degrees of freedom of ``scatter``."""
    noise: float | None = None
    """The variance of one measurement, where it is known."""
    nu: float = 2.5
    product: bool = False
    correlation: Callable[..., Tensor] | None = None
    """A differentiable function of ``rows`` and the points that replaces the Matérn matrix (B, m, m)."""
    noise_matrix: Callable[[Tensor], Tensor] | None = None
    """A differentiable function of the points that replaces diag(1 / weights). Its parameters precede the nugget."""
    rows: Tensor | None = None
    """(m, d) inputs for ``correlation``. ``x`` then only says how many lengthscales there are."""
    prior: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """A function of the points that replaces the jointly robust prior. It gives the negative log and its gradient."""
    shortest: float = 1e-3
    """The least lengthscale."""

    def subset(self, size: int) -> LogMarginalPosterior:
        """The same model on at most ``size`` of the points, always the same ones."""
        m = len(self.y)
        if m <= size:
            return self
        return self.take(np.random.default_rng(0).permutation(m)[:size])

    def take(self, chosen: np.ndarray) -> LogMarginalPosterior:
        """The same model on the ``chosen`` points."""
        rows = torch.as_tensor(chosen, device=self.y.device)
        left, singular, _ = torch.linalg.svd(self.trend[rows], full_matrices=False)
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            trend=left[:, singular > _RANK * singular.sum()],
            weights=self.weights[rows],
            rows=None if self.rows is None else self.rows[rows],
        )

    @property
    def freedom(self) -> float:
        """The degrees of freedom with which τ² is estimated."""
        return len(self.y) - self.trend.shape[1] + self.repeats if self.noise is None else math.inf

    def limits(self) -> list[tuple[float, float]]:
        """Return the limits of each entry of a point before the nugget."""
        return [(-math.log(_LONGEST), -math.log(self.shortest))] * self.x.shape[1]

    @property
    def tolerance(self) -> float:
        """The gain in log density below which a search stops."""
        return _TOLERANCE * len(self.y) ** 2

    def __call__(self, point: Tensor, derivative: bool = True) -> tuple[Tensor, Tensor]:
        """The negative log density (B,) at ``point`` (B, p + 1) and, if asked, its gradient."""
        value, gradient, _ = self._evaluate(point, derivative)
        return value, gradient

    def with_variance(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density and the estimate of τ², each (B,)."""
        value, _, variance = self._evaluate(point, False)
        return value, variance

    def _evaluate(self, point: Tensor, derivative: bool) -> tuple[Tensor, Tensor, Tensor]:
        matrix, through_kernel = self._kernel(point, derivative)
        through_noise = self._add_noise(matrix, point, derivative)
        whitened = self._whiten(matrix)
        misfit, nugget_slope, variance = self._misfit(whitened.residual.square().sum(1), point[:, -1:])
        prior, gradient = (self.prior or self._jointly_robust)(point)
        value = whitened.log_determinant + misfit
        value = torch.where(whitened.usable & value.isfinite(), value + prior, torch.inf)
        if derivative:
            sensitivity = _sensitivity(whitened, variance)
            gradient[:, -1] += nugget_slope
            gradient += through_kernel(sensitivity) + through_noise(sensitivity)
        return value, gradient, variance.mean(1)

    def _whiten(self, matrix: Tensor) -> _Whitened:
        m, terms = self.trend.shape
        factor, failed = torch.linalg.cholesky_ex(matrix)
        diagonal = factor.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] != 0, 1.0)
        columns = torch.cat([self.trend, self.y.reshape(m, -1)], 1)
        white = torch.linalg.solve_triangular(factor, columns, upper=False)
        basis, triangle = torch.linalg.qr(white[..., :terms])
        residual = white[..., terms:] - basis @ (basis.mT @ white[..., terms:])
        log_determinant = diagonal.log().sum(1) + triangle.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        return _Whitened(factor, failed == 0, basis, residual, log_determinant)

    def _misfit(self, squares: Tensor, log_nugget: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The part of the density that holds τ², its slope in the log nugget at fixed ``squares`` (B, c), and τ²."""
        nugget = log_nugget.exp()
        if self.noise is None:
            variance = (squares + self.scatter / nugget + _TINY) / self.freedom
            value = self.freedom * variance.log() + self.repeats * log_nugget
            nugget_slope = self.repeats - self.scatter / nugget / variance
        else:
            contrasts = len(self.y) - self.trend.shape[1]
            variance = (self.noise / nugget).expand_as(squares)
            value = contrasts * variance.log() + squares / variance
            nugget_slope = squares / variance - contrasts
        return 0.5 * value.mean(1), 0.5 * nugget_slope.mean(1), variance

    def _jointly_robust(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log of t^a e^(-bt), where t sums the scaled rates and the nugget, and its gradient."""
        m, p = self.x.shape
        spacing = m ** (-1 / max(p, 1))
        terms = torch.cat([spacing * point[:, :-1].exp(), point[:, -1:].exp()], -1)
        total, b = terms.sum(-1), spacing * (_PRIOR_POWER + p)
        value = b * total - _PRIOR_POWER * total.log()
        gradient = (b - _PRIOR_POWER / total)[:, None] * terms
        columns = self.y.shape[1:].numel()
        return value / columns, gradient / columns

    @cached_property
    def _pairs(self) -> PairCorrelations:
        return (ProductPairs if self.product else RadialPairs)(self.x, self.nu)

    def _kernel(self, point: Tensor, derivative: bool) -> tuple[Tensor, PullBack]:
        """Of a Matérn matrix only the lower triangle is filled, since the Cholesky factor needs no more."""
        if self.correlation is not None:
            matrix, pull_back = _by_autograd(partial(self.correlation, self.rows), point, derivative)
            return matrix.clone(memory_format=torch.contiguous_format), pull_back
        p, pairs = self.x.shape[1], self._pairs
        values, to_rates = pairs.correlate(point[:, :p].exp(), derivative)
        return pairs.fill(values), lambda sensitivity: pad(to_rates(pairs.pick(sensitivity)), (0, point.shape[1] - p))

    def _add_noise(self, matrix: Tensor, point: Tensor, derivative: bool) -> PullBack:
        """Add the nugget times the noise's covariance to ``matrix``, in place."""
        relative = self.noise_matrix
        if relative is not None:
            noise, pull_back = _by_autograd(lambda at: at[:, -1, None, None].exp() * relative(at), point, derivative)
            matrix += noise
            return pull_back
        variances, before = point[:, -1:].exp() / self.weights, (point.shape[1] - 1, 0)
        matrix.diagonal(dim1=1, dim2=2).add_(variances)
        return lambda sensitivity: pad((sensitivity.diagonal(dim1=1, dim2=2) * variances).sum(1, True) / 2, before)


def _by_autograd(function: Callable[[Tensor], Tensor], point: Tensor, derivative: bool) -> tuple[Tensor, PullBack]:
    """Return the matrices (B, m, m) that ``function`` gives at ``point``, and their chain rule."""
    leaf = point.detach().requires_grad_(derivative)
    with torch.enable_grad():
        matrix = function(leaf).expand(len(point), -1, -1)

    def pull_back(sensitivity: Tensor) -> Tensor:
        if not matrix.requires_grad:
            return torch.zeros_like(point)
        return torch.autograd.grad(matrix, leaf, 0.5 * sensitivity)[0]

    return matrix.detach(), pull_back


def _sensitivity(whitened: _Whitened, variance: Tensor) -> Tensor:
    """Return twice the derivative of the negative log density in each entry of the covariance, (B, m, m)."""
    columns = variance.shape[1]
    standardised = whitened.residual * (columns * variance).rsqrt()[:, None]
    explained = torch.cat([whitened.basis, standardised], -1)
    explained = torch.linalg.solve_triangular(whitened.factor.mT, explained, upper=True)
    return torch.cholesky_inverse(whitened.factor).mT.baddbmm_(explained, explained.mT, alpha=-1)


START_SIZE = 128
"""Points on which the starts compete, before the winner is refined on more."""

_LONGEST = 1e4  # a lengthscale at which an input no longer matters
# Starts come from four regimes: smooth or rough, and nearly exact or noisy. Lengthscales are those for one input.
_START_LENGTHSCALES = [[8.0, 3.0, 1.2], [0.5, 0.2, 0.07]]
_START_NUGGETS = [[1e-5, 1e-3], [3e-2, 1.0]]
_START_MARGIN = 20.0  # a start whose log density trails the best by so much is dropped
_POINTS_PER_CURVATURE = 16  # the density's curvature grows by about 1 with every so many points
_TOLERANCE = 2e-8  # times the square of the number of points, as the density's rounding grows with them
_ITERATIONS = 100


def hyperparameter_box(evidence: LogMarginalPosterior, nugget: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The lower and upper limits of a point in hyperparameter space."""
    low, high = zip(*evidence.limits(), (math.log(nugget[0]), math.log(nugget[1])), strict=True)
    return like(low, evidence.y), like(high, evidence.y)


def refine_mode(
    evidence: LogMarginalPosterior, start: Tensor, nugget: tuple[float, float], hessian: Tensor | None = None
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
        atol=evidence.tolerance,
        iterations=_ITERATIONS,
    )
    best = found.value.argmin()[None]
    return Minima(*(item[best] for item in found))


def _starts(evidence: LogMarginalPosterior, nugget: tuple[float, float]) -> Tensor:
    """Return the best start of each regime, except those that trail far behind."""
    inputs = evidence.x.shape[1]
    log_rates = -(like(_START_LENGTHSCALES, evidence.y) * math.sqrt(max(inputs, 1))).log()
    log_nuggets = like(_START_NUGGETS, evidence.y).clamp(*nugget).log()
    pairs = torch.stack([torch.cartesian_prod(rates, nuggets) for rates in log_rates for nuggets in log_nuggets])
    points = torch.cat([pairs[..., :1].expand(-1, -1, inputs), pairs[..., 1:]], -1)
    points = points.clamp(*hyperparameter_box(evidence, nugget))
    values, _ = evidence(points.flatten(0, 1), derivative=False)
    best = values.view(points.shape[:2]).min(1)
    starts = points[torch.arange(len(points), device=points.device), best.indices]
    return starts[best.values <= best.values.min() + _START_MARGIN].unique(dim=0)


def find_mode(
    evidence: LogMarginalPosterior, nugget: tuple[float, float], size: int, starts: Tensor | None = None
) -> Minima:
    """The mode on at most ``size`` points, with the nugget inside the limits ``nugget``."""
    small = evidence.subset(START_SIZE)
    starts = _starts(small, nugget) if starts is None else starts
    found = refine_mode(small, starts, nugget)
    if small is evidence:
        return found
    large = evidence.subset(size)
    identity = torch.diag(torch.ones_like(found.point[0]))
    found = refine_mode(large, found.point, nugget, (found.hessian + identity) * len(large.y) / START_SIZE)
    return found if found.value.isfinite() else refine_mode(large, starts, nugget)
