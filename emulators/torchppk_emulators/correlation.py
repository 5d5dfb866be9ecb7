"""The product Matérn 5/2 correlation of some points with fixed runs, with its derivatives written by hand.

A calibration spends most of an emulator's time here. Autograd would keep a dozen tensors for each input, and go
through them all for each column of a Jacobian. Here ∂k/∂uᵢ = k · ∂log kᵢ/∂uᵢ, so one tensor of log slopes serves.
With d = √5 (uᵢ - runᵢ) and s = |d|, kᵢ = (1 + s + s²/3) e⁻ˢ.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from .matern import matern
from .shared.chunks import CHUNK

__all__ = ["NU", "correlate", "correlate_with_slopes"]

NU = 2.5

_ROOT = math.sqrt(2 * NU)
_IN_CACHE = 2**16  # numbers in a block, so that the few tensors of a block stay in a core's own cache


def correlate(points: Tensor, runs: Tensor) -> Tensor:
    """(..., p) and (m, p), both in lengthscales -> (..., m). It has derivatives of every order that the kernel has."""
    if points.numel() and not runs.requires_grad:
        with contextlib.suppress(RuntimeError):  # torch.func and forward mode take only plain operations
            slopes_wanted = points.requires_grad and torch.is_grad_enabled()
            values, _ = _Correlation.apply(points.reshape(-1, points.shape[-1]), runs, slopes_wanted)
            return values.reshape(*points.shape[:-1], len(runs))
    return matern(points[..., None, :], runs, NU, product=True)[..., 0, :]


def correlate_with_slopes(points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
    """(b, p) -> the correlations (b, m) and their slopes (b, p, m). Under torch.func it raises a RuntimeError."""
    values, log_slopes = _Correlation.apply(points, runs.detach(), True)
    return values, values[:, None] * log_slopes


class _Correlation(torch.autograd.Function):
    """Gives the correlations (b, m) and log slopes (b, p, m). Both are outputs, so its gradient has a gradient."""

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
