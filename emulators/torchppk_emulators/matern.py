"""Matérn correlations for half-integer smoothness, in three forms.

``matern`` and ``MaternKernel`` use autograd, and are twice differentiable where the mathematics is. The other two
have derivatives written by hand, for speed: ``PairCorrelations`` in the lengthscales, for fitting hyperparameters,
and ``correlate`` in the inputs, for calibrating with an emulator.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .shared.chunks import CHUNK

__all__ = [
    "NU",
    "MaternKernel",
    "PairCorrelations",
    "ProductPairs",
    "RadialPairs",
    "check_smoothness",
    "correlate",
    "correlate_with_slopes",
    "matern",
]


# With s = sqrt(2 nu) r, k(s) = P(s) exp(-s) and -k'(s) = Q(s) exp(-s). Coefficients rise in degree.
_P = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3), 3.5: (1.0, 1.0, 2 / 5, 1 / 15)}
_Q = {0.5: (1.0,), 1.5: (0.0, 1.0), 2.5: (0.0, 1 / 3, 1 / 3), 3.5: (0.0, 1 / 5, 1 / 5, 1 / 15)}
# k as a series in s², and the power of the machine epsilon below which s² uses it.
_SERIES = {
    0.5: ((1.0,), 2.0),
    1.5: ((1.0, -1 / 2), 1.0),
    2.5: ((1.0, -1 / 6, 1 / 24), 0.5),
    3.5: ((1.0, -1 / 10, 1 / 200), 0.5),
}


def check_smoothness(nu: float) -> None:
    if nu not in _P:
        raise ValueError(f"nu must be 0.5, 1.5, 2.5 or 3.5, not {nu!r}.")


def _horner(coefficients: tuple[float, ...], s: Tensor) -> Tensor:
    if len(coefficients) == 1:
        return torch.full_like(s, coefficients[0])
    value = (s * coefficients[-1]).add_(coefficients[-2])
    for coefficient in coefficients[-3::-1]:
        value = (value * s if s.requires_grad else value.mul_(s)).add_(coefficient)
    return value


def _polynomial(s: Tensor, nu: float) -> Tensor:
    """Return P(s) = k(s) exp(s)."""
    return _horner(_P[nu], s)


def _slope(s: Tensor, nu: float) -> Tensor:
    """Return Q(s) = -k'(s) exp(s)."""
    return _horner(_Q[nu], s)


def matern(x1: Tensor, x2: Tensor, nu: float, *, product: bool = False, diag: bool = False) -> Tensor:
    """Correlations at unit lengthscale: (..., n, d), (..., m, d) -> (..., n, m), or (..., n) for ``diag``."""
    x1, x2 = x1 * math.sqrt(2 * nu), x2 * math.sqrt(2 * nu)
    if not diag:
        x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
    if x1.shape[-1] == 0:
        return (x1 - x2).prod(-1)  # an empty product, so 1 in the right shape
    differences = (a - b for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True))
    if product or x1.shape[-1] == 1:
        return functools.reduce(torch.mul, (_along_one_input(difference, nu) for difference in differences))
    squared = x1.new_zeros(())
    for difference in differences:
        squared = torch.addcmul(squared, difference, difference)
    return _of_squared_distance(squared, nu)


def _along_one_input(difference: Tensor, nu: float) -> Tensor:
    # abs() has slope 0 at 0 and would drop the curvature there. Either one-sided branch keeps it.
    keep_curvature = nu > 1 and difference.requires_grad
    s = torch.where(difference < 0, -difference, difference) if keep_curvature else difference.abs()
    return _polynomial(s, nu) * torch.exp(-s)


def _of_squared_distance(squared: Tensor, nu: float) -> Tensor:
    """The square root has no derivative at 0, so a series takes over there. ``squared`` may be overwritten."""
    if not squared.requires_grad:
        s = squared.sqrt_()
        return _polynomial(s, nu).mul_(s.neg_().exp_())
    series, power = _SERIES[nu]
    near = squared < torch.finfo(squared.dtype).eps ** power
    s = squared.masked_fill(near, 1.0).sqrt()
    return torch.where(near, _horner(series, squared), _polynomial(s, nu) * torch.exp(-s))


class MaternKernel(gpytorch.kernels.Kernel):
    r"""The Matérn kernel for :math:`\nu` = 1/2, 3/2, 5/2 or 7/2, radial or as a product over inputs.

    .. math:: k(s) = P_\nu(s)\, e^{-s}, \qquad s = \sqrt{2\nu}\, \lVert (x - x') / \ell \rVert

    Unlike :class:`gpytorch.kernels.MaternKernel` it has second derivatives in its inputs, and for
    :math:`\nu > 1` they are right at distance 0 too.

    Args:
        nu: The smoothness.
        product: Multiply one-dimensional kernels instead of taking the Euclidean distance.
        **kwargs: As for :class:`gpytorch.kernels.Kernel`: ``ard_num_dims``, ``batch_shape``, priors...

    Shapes:
        (..., n, d) and (..., m, d) give (..., n, m).

    Example:
        >>> kernel = MaternKernel(nu=3.5, ard_num_dims=4).double()
        >>> covariance = kernel(torch.rand(10, 4, dtype=torch.float64))
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, *, product: bool = False, **kwargs: Any) -> None:
        check_smoothness(nu)
        super().__init__(**kwargs)
        self.nu = nu
        self.product = product

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("last_dim_is_batch is not supported. For a product over inputs, set product=True.")
        centre = x1.detach()[..., :1, :] if x1.shape[-2] else 0.0  # keeps a large offset out of the rounding
        x1, x2 = (x1 - centre) / self.lengthscale, (x2 - centre) / self.lengthscale
        return matern(x1, x2, self.nu, product=self.product, diag=diag)


_LEAST_DISTANCE = 1e-100  # keeps 0/0 out where two points coincide

_ToRates = Callable[[Tensor], Tensor]
"""Maps a weight for each pair (B, pairs), which it overwrites, to Σ weight × ∂correlation / ∂log rate, (B, p)."""


class PairCorrelations:
    """The correlations of the pairs below the diagonal among fixed points ``x`` (m, p), row by row.

    Fitting spends most of its time here, so each pair is computed once, in place, with no autograd graph.
    """

    def __init__(self, x: Tensor, nu: float) -> None:
        self.nu, self._size = nu, len(x)
        rows, columns = torch.tril_indices(len(x), len(x), -1, device=x.device)
        self._places = rows * len(x) + columns
        self._below = torch.ones(len(x), len(x), dtype=torch.bool, device=x.device).tril(-1)
        self.distance = torch.stack([(axis[rows] - axis[columns]).abs_() for axis in x.T]) * math.sqrt(2 * nu)
        """(p, pairs): the scaled distance along each input."""

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        """Return the correlations (B, pairs) at the inverse lengthscales ``rate`` (B, p), and their chain rule."""
        raise NotImplementedError

    def fill(self, values: Tensor) -> Tensor:
        """Build matrices (B, m, m) that have ``values`` below a diagonal of ones."""
        matrix = values.new_zeros(len(values), self._size, self._size).masked_scatter_(self._below, values)
        matrix.diagonal(dim1=1, dim2=2).fill_(1.0)
        return matrix

    def pick(self, matrix: Tensor) -> Tensor:
        """Return the entries (B, pairs) of ``matrix`` (B, m, m) that :meth:`fill` fills."""
        return matrix.flatten(1).gather(1, self._places.expand(len(matrix), -1))


class RadialPairs(PairCorrelations):
    """The kernel of the Euclidean distance."""

    def __init__(self, x: Tensor, nu: float) -> None:
        super().__init__(x, nu)
        self.distance.square_()

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        s = (rate.square() @ self.distance).sqrt_()
        decay = torch.exp(-s)

        def to_rates(weight: Tensor) -> Tensor:
            steepness = _slope(s, self.nu).mul_(decay).div_(s.clamp(min=_LEAST_DISTANCE))
            return -(weight.mul_(steepness) @ self.distance.T) * rate.square()

        return _polynomial(s, self.nu).mul_(decay), to_rates


class ProductPairs(PairCorrelations):
    """The product of a kernel for each input."""

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        values = (rate @ self.distance).neg_().exp_()
        log_slopes = []
        for of_input, distance in zip(rate.T, self.distance, strict=True):
            s = of_input[:, None] * distance
            factor = _polynomial(s, self.nu)
            values.mul_(factor)
            if derivative:
                log_slopes.append(_slope(s, self.nu).mul_(s).div_(factor))

        def to_rates(weight: Tensor) -> Tensor:
            weight = weight.mul_(values)
            return -torch.stack([torch.linalg.vecdot(weight, log_slope) for log_slope in log_slopes], -1)

        return values, to_rates


NU = 2.5  # the smoothness of an emulator's Matérn kernel

_ROOT = math.sqrt(2 * NU)
_IN_CACHE = 2**16  # numbers in a block, so that the few tensors of a block stay in a core's own cache


def correlate(points: Tensor, runs: Tensor) -> Tensor:
    """Return the product Matérn 5/2 correlation (..., m) of ``points`` (..., p) with ``runs`` (m, p).

    Both are in lengthscales. The result has derivatives of every order that the kernel has.
    """
    if points.numel() and not runs.requires_grad:
        with contextlib.suppress(RuntimeError):  # torch.func and forward mode take only plain operations
            slopes_wanted = points.requires_grad and torch.is_grad_enabled()
            values, _ = _Correlation.apply(points.reshape(-1, points.shape[-1]), runs, slopes_wanted)
            return values.reshape(*points.shape[:-1], len(runs))
    return matern(points[..., None, :], runs, NU, product=True)[..., 0, :]


def correlate_with_slopes(points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlations (b, m) and their derivatives (b, p, m). Under torch.func it raises a RuntimeError."""
    values, log_slopes = _Correlation.apply(points, runs.detach(), True)
    return values, values[:, None] * log_slopes


class _Correlation(torch.autograd.Function):
    """Gives the correlations (b, m) and log slopes (b, p, m). Both are outputs, so its gradient has a gradient.

    Autograd would keep a dozen tensors for each input, and go through them all for each column of a Jacobian. Here
    ∂k/∂uᵢ = k · ∂log kᵢ/∂uᵢ, so one tensor of log slopes serves. With s = √5 |uᵢ - runᵢ|, kᵢ = (1 + s + s²/3) e⁻ˢ.
    """

    @staticmethod
    def forward(ctx: Any, points: Tensor, runs: Tensor, slopes_wanted: bool) -> tuple[Tensor, Tensor]:
        values = points.new_empty(len(points), len(runs))
        log_slopes = points.new_empty(len(points), points.shape[1] if slopes_wanted else 0, len(runs))
        size = max(1, (_IN_CACHE if points.is_cpu else CHUNK) // runs.numel())
        by_input = (_ROOT * runs.T).contiguous()
        blocks = (_ROOT * points[..., None]).split(size)
        for block, its_values, its_slopes in zip(blocks, values.split(size), log_slopes.split(size), strict=True):
            towards_run = by_input - block
            s = towards_run.abs()
            decay = s.sum(1).neg_().exp_()
            linear = s + 1
            polynomial = torch.addcmul(linear, s, s, value=1 / 3)
            torch.mul(polynomial.prod(1), decay, out=its_values)
            its_values.masked_fill_(decay < torch.finfo(decay.dtype).tiny, 0.0)  # the product may have overflowed
            if slopes_wanted:
                torch.div(towards_run.mul_(linear).mul_(_ROOT / 3), polynomial, out=its_slopes)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(points, runs, values, log_slopes)
        return values, log_slopes

    @staticmethod
    def backward(ctx: Any, of_values: Tensor | None, of_slopes: Tensor | None) -> tuple[Tensor, None, None]:
        points, runs, values, log_slopes = ctx.saved_tensors
        gradient = torch.zeros_like(points)
        if of_values is not None:
            gradient = gradient + ((of_values * values)[:, None] @ log_slopes.mT)[:, 0]
        if of_slopes is not None:
            s = _ROOT * (points[..., None] - runs.T).abs()
            log_curvature = -(_ROOT**2) * (3 + 6 * s + 2 * s**2) / (3 + 3 * s + s**2) ** 2
            gradient = gradient + (of_slopes * log_curvature).sum(-1)
        return gradient, None, None
