"""The two correlations that an emulator's process may have: Matérn 5/2, and rational quadratic on warped inputs.

The first is RobustGaSP's, and copes with kinks. The second is far more accurate where the simulator is smooth. Its warp
stretches each input towards the end where the simulator changes fastest. With a large α it is the Gaussian kernel, and
with a small one it suits a sum of separate effects. Both are products over the inputs, so they factor into a part in x
and a part in θ.
"""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from .matern import NU, correlate, correlate_with_slopes

__all__ = ["Correlation", "Matern", "WarpedRQ", "WarpedRQKernel", "warped"]


_LEAST_RATE = 1e-12  # keeps 0/0 out, and bends no input beyond rounding
_MOST_EXPONENT = 30.0  # so far beyond the runs every correlation is 0, and the exponential must not overflow
# On 17 trial simulators, 95% bands had to be 1.4 times as wide as the process said with 33 runs for each input, about
# 2.4 times with 10, and at most 3.1 times with fewer.
_OVERFIT = 14.0
_MOST_OVERFIT = 3.0


def warped(centred: Tensor, rate: Tensor) -> Tensor:
    """Map each input u to (e^(rate · u) − 1) / rate, which has the slope 1 at u = 0."""
    rate = torch.where(rate.abs() < _LEAST_RATE, rate + 2 * _LEAST_RATE, rate)
    return (rate * centred).clamp(max=_MOST_EXPONENT).expm1() / rate


def _rational_quadratic(first: Tensor, second: Tensor, alpha: Tensor) -> Tensor:
    """Return Π (1 + d² / 2α)^(−α) over the last axis of two tensors that broadcast, in lengthscales."""
    logs = first.new_zeros(torch.broadcast_shapes(first.shape[:-1], second.shape[:-1]))
    for a, b in zip(first.unbind(-1), second.unbind(-1), strict=True):
        logs = logs + ((a - b).square() / (2 * alpha)).log1p()
    return torch.exp(-alpha * logs)


class Correlation(nn.Module):
    """What a process asks of its correlation. By default the inputs are not warped."""

    def overfit(self, runs: int, inputs: int) -> float:
        """Return the variance of the errors on new runs, over that which the fitted process expects."""
        return 1.0

    def warp(self, centred: Tensor, columns: slice) -> Tensor:
        """Warp the ``centred`` values of these input ``columns``."""
        return centred

    def slope(self, centred: Tensor, columns: slice) -> Tensor:
        """Return the derivative of :meth:`warp`."""
        return torch.ones_like(centred)

    def forward(self, points: Tensor, runs: Tensor) -> Tensor:
        """Return the correlation (..., m) of ``points`` (..., p) with ``runs`` (m, p), warped and in lengthscales."""
        raise NotImplementedError

    def with_slopes(self, points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the correlations (b, m) and their derivatives (b, p, m)."""
        raise NotImplementedError

    def draw_frequencies(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Draw from the spectrum of one input's kernel."""
        raise NotImplementedError

    def log_spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Return the log density of that spectrum, up to a constant."""
        raise NotImplementedError

    def widenings(self, share: float) -> tuple[float, float]:
        """Return the least and greatest widening of that spectrum, to draw an error with this ``share`` of variance."""
        raise NotImplementedError


class Matern(Correlation):
    """A product of Matérn 5/2 kernels of the inputs as they are."""

    def forward(self, points: Tensor, runs: Tensor) -> Tensor:
        return correlate(points, runs)

    def with_slopes(self, points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        return correlate_with_slopes(points, runs)

    def draw_frequencies(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_t(2 * NU, shape)

    def log_spectrum(self, frequency: np.ndarray) -> np.ndarray:
        return -(NU + 0.5) * np.log1p(frequency**2 / (2 * NU))

    def widenings(self, share: float) -> tuple[float, float]:
        """Above ω the spectrum holds about ω^(-2ν). The factors reach twice as far, and at least to a share of 1e-7."""
        return 3.0, max(30.0, 2 * share ** (-1 / (2 * NU)))


class WarpedRQ(Correlation):
    """A product of rational quadratic kernels with the shape ``alpha``, of inputs :func:`warped` at ``rate`` (p,)."""

    rate: Tensor
    alpha: Tensor

    def __init__(self, rate: Tensor, alpha: Tensor) -> None:
        super().__init__()
        self.register_buffer("alpha", alpha.clone(), persistent=False)
        self.register_buffer("rate", rate.clone(), persistent=False)

    def overfit(self, runs: int, inputs: int) -> float:
        """Left-out runs do not show this, since a warp and a lengthscale for each input were fitted to them too."""
        return min(1 + _OVERFIT * inputs / runs, _MOST_OVERFIT) ** 2

    def warp(self, centred: Tensor, columns: slice) -> Tensor:
        return warped(centred, self.rate[columns])

    def slope(self, centred: Tensor, columns: slice) -> Tensor:
        return (self.rate[columns] * centred).clamp(max=_MOST_EXPONENT).exp()

    def forward(self, points: Tensor, runs: Tensor) -> Tensor:
        return _rational_quadratic(points[..., None, :], runs, self.alpha)

    def with_slopes(self, points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        towards_run = runs.T - points[..., None]
        excess = towards_run.square() / (2 * self.alpha)
        values = torch.exp(-self.alpha * excess.log1p().sum(1))
        return values, values[:, None] * towards_run / (1 + excess)

    def draw_frequencies(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """The kernel is a mixture of Gaussian ones, whose inverse squared lengthscales have a gamma distribution."""
        alpha = float(self.alpha)
        return rng.standard_normal(shape) * np.sqrt(rng.gamma(alpha, 1 / alpha, shape))

    def log_spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """That gives the variance-gamma density. Where its Bessel function would overflow, it is flat."""
        alpha = float(self.alpha)
        z = np.maximum(math.sqrt(2 * alpha) * np.abs(frequency), math.exp(-500 / (alpha + 1)))
        return (alpha - 0.5) * np.log(z) + np.log(special.kve(alpha - 0.5, z)) - z

    def widenings(self, share: float) -> tuple[float, float]:
        """The factors reach the ω above which the spectrum holds this share. Its tail is normal, then exponential."""
        depth = -math.log(min(share, 1.0))
        return 1.5, max(2.0, math.sqrt(2 * depth), depth / math.sqrt(2 * float(self.alpha)))


class WarpedRQKernel(gpytorch.kernels.Kernel):
    """:class:`WarpedRQ` as a GPyTorch kernel. ``warp`` holds the rates, shaped as ``lengthscale``."""

    has_lengthscale = True
    warp: Tensor
    alpha: Tensor
    centre: Tensor

    def __init__(self, warp: Tensor, alpha: Tensor, centre: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_buffer("warp", warp.reshape(self.raw_lengthscale.shape).clone())
        self.register_buffer("alpha", alpha.reshape(*self.batch_shape, 1).clone())
        self.register_buffer("centre", centre)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = (warped(x - self.centre, self.warp) / self.lengthscale for x in (x1, x2))
        if diag:
            return _rational_quadratic(x1, x2, self.alpha)
        return _rational_quadratic(x1.unsqueeze(-2), x2.unsqueeze(-3), self.alpha[..., None])
