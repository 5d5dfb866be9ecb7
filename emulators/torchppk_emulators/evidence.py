"""A Gaussian process's marginal likelihood times the jointly robust prior, with its exact gradient.

The model is y ~ N(Fβ, τ²(R + nugget / weights)), with β and τ² integrated out. A point in hyperparameter
space is (log 1/ℓ₁, ..., log 1/ℓ_p, log nugget), for inputs that span about one unit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .matern import polynomial, slope

__all__ = ["Evidence"]

_PRIOR_POWER = 0.2


@dataclass(frozen=True)
class Evidence:
    x: Tensor
    """(m, p) distinct inputs."""
    y: Tensor
    """(m,) means of the replicates."""
    trend: Tensor
    """(m, t), of full rank."""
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
    correlation: Callable[[Tensor, Tensor], Tensor] | None = None
    """(``rows``, points) -> (B, m, m), differentiable, to use instead of the Matérn matrix."""
    rows: Tensor | None = None
    """(m, d) inputs for ``correlation``. ``x`` then only says how many lengthscales there are."""
    prior: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """Points -> the negative log prior and its gradient, to use instead of the jointly robust prior."""
    shortest: float = 1e-3
    """The least lengthscale."""

    def subset(self, size: int) -> Evidence:
        """The same model on at most ``size`` of the points, always the same ones."""
        m = len(self.y)
        if m <= size:
            return self
        rows = torch.as_tensor(np.random.default_rng(0).permutation(m)[:size], device=self.y.device)
        left, singular, _ = torch.linalg.svd(self.trend[rows], full_matrices=False)
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            trend=left[:, singular > 1e-8 * singular.sum()],
            weights=self.weights[rows],
            rows=None if self.rows is None else self.rows[rows],
        )

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Each pair's place in the flattened lower triangle, and its distances (p, pairs), squared if radial."""
        m = len(self.y)
        i, j = torch.tril_indices(m, m, -1, device=self.y.device)
        distance = torch.stack([(c[i] - c[j]).abs_() for c in self.x.T]) * math.sqrt(2 * self.nu)
        return i * m + j, distance if self.product else distance.square_()

    def _correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, list[Tensor]]:
        """The pairs' correlations, and the factors from which :meth:`_pull_back` gets their derivatives."""
        distance = self._pairs[1]
        if not self.product:
            s = (rate.square() @ distance).sqrt_()
            decay = torch.exp(-s)
            factors = [slope(s, self.nu).mul_(decay).div_(s.clamp(min=1e-100))] if derivative else []
            return polynomial(s, self.nu).mul_(decay), factors
        value, factors = (rate @ distance).neg_().exp_(), []
        for column, along in zip(rate.T, distance, strict=True):
            s = column[:, None] * along
            factor = polynomial(s, self.nu)
            value.mul_(factor)
            if derivative:
                factors.append(slope(s, self.nu).mul_(s).div_(factor))
        return value, factors

    def _pull_back(self, rate: Tensor, value: Tensor, factors: list[Tensor], weight: Tensor) -> Tensor:
        """Σ over pairs of weight × ∂correlation / ∂log rate."""
        if not self.product:
            return -(weight.mul_(factors[0]) @ self._pairs[1].T) * rate.square()
        weight = weight.mul_(value)
        return -torch.stack([torch.linalg.vecdot(weight, factor) for factor in factors], -1)

    def _jointly_robust(self, point: Tensor) -> tuple[Tensor, Tensor]:
        m, p = self.x.shape
        unit = m ** (-1 / max(p, 1))
        terms = torch.cat([unit * point[:, :-1].exp(), point[:, -1:].exp()], -1)
        total, b = terms.sum(-1), unit * (_PRIOR_POWER + p)
        return b * total - _PRIOR_POWER * total.log(), (b - _PRIOR_POWER / total)[:, None] * terms

    def __call__(self, point: Tensor, derivative: bool = True) -> tuple[Tensor, Tensor]:
        """The negative log density (B,) at ``point`` (B, p + 1) and, if asked, its gradient."""
        return self._evaluate(point, derivative)[:2]

    @property
    def freedom(self) -> float:
        """The degrees of freedom with which τ² is estimated."""
        return len(self.y) - self.trend.shape[1] + self.repeats if self.noise is None else math.inf

    def with_variance(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density and the estimate of τ², each (B,)."""
        return self._evaluate(point, False)[::2]

    def _evaluate(self, point: Tensor, derivative: bool) -> tuple[Tensor, Tensor, Tensor]:
        (m, t), count = self.trend.shape, len(point)
        rate, nugget = point[:, :-1].exp(), point[:, -1].exp()
        if self.correlation is None:
            pairs, factors = self._correlate(rate, derivative)
            matrix = point.new_zeros(count, m * m).index_copy_(1, self._pairs[0], pairs).view(count, m, m)
            matrix.diagonal(dim1=1, dim2=2).fill_(1.0)
        else:
            assert self.rows is not None
            leaf = point.detach().requires_grad_(derivative)
            with torch.enable_grad():
                custom = self.correlation(self.rows, leaf).expand(count, m, m)
            matrix = custom.detach().clone(memory_format=torch.contiguous_format)
        matrix.diagonal(dim1=1, dim2=2).add_(nugget[:, None] / self.weights)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        factor.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] != 0, 1.0)
        white = torch.linalg.solve_triangular(factor, torch.cat([self.trend, self.y[:, None]], 1), upper=False)
        basis, triangle = torch.linalg.qr(white[..., :t])
        residual = white[..., t:] - basis @ (basis.mT @ white[..., t:])
        squares = residual.square().sum((1, 2))
        value = factor.diagonal(dim1=1, dim2=2).log().sum(1)
        value = value + triangle.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        if self.noise is None:
            variance = (squares + self.scatter / nugget + 1e-60) / self.freedom
            value = value + 0.5 * (self.freedom * variance.log() + self.repeats * point[:, -1])
            direct = 0.5 * (self.repeats - self.scatter / nugget / variance)
        else:
            variance = self.noise / nugget
            value = value + 0.5 * ((m - t) * variance.log() + squares / variance)
            direct = 0.5 * (squares / variance - (m - t))
        prior, gradient = (self.prior or self._jointly_robust)(point)
        value = torch.where((failed == 0) & value.isfinite(), value + prior, torch.inf)
        if derivative:
            explained = torch.cat([basis, residual * variance.rsqrt()[:, None, None]], -1)
            explained = torch.linalg.solve_triangular(factor.mT, explained, upper=True)
            weight = torch.cholesky_inverse(factor).mT.baddbmm_(explained, explained.mT, alpha=-1)
            gradient[:, -1] += direct + 0.5 * nugget * (weight.diagonal(dim1=1, dim2=2) / self.weights).sum(1)
            if self.correlation is None:
                lower = weight.reshape(count, -1).index_select(1, self._pairs[0])
                gradient[:, :-1] += self._pull_back(rate, pairs, factors, lower)
            elif custom.requires_grad:
                gradient += torch.autograd.grad(custom, leaf, 0.5 * weight)[0]
        return value, gradient, variance
