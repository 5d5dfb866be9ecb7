"""Matérn correlations for half-integer smoothness, twice differentiable where the mathematics is."""

from __future__ import annotations

import functools
import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

__all__ = ["MaternKernel", "check_smoothness", "matern", "polynomial", "slope"]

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


def polynomial(s: Tensor, nu: float) -> Tensor:
    """k(s) exp(s)."""
    return _horner(_P[nu], s)


def slope(s: Tensor, nu: float) -> Tensor:
    """-k'(s) exp(s)."""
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
    return polynomial(s, nu) * torch.exp(-s)


def _of_squared_distance(squared: Tensor, nu: float) -> Tensor:
    """The square root has no derivative at 0, so a series takes over there. ``squared`` may be overwritten."""
    if not squared.requires_grad:
        s = squared.sqrt_()
        return polynomial(s, nu).mul_(s.neg_().exp_())
    series, power = _SERIES[nu]
    near = squared < torch.finfo(squared.dtype).eps ** power
    s = squared.masked_fill(near, 1.0).sqrt()
    return torch.where(near, _horner(series, squared), polynomial(s, nu) * torch.exp(-s))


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
