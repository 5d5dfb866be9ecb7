"""BFGS inside a box, for a whole batch of problems at once.

torch's LBFGS and SciPy's L-BFGS-B take one problem at a time. Here the starts of a search for hyperparameters share
each evaluation, and the host waits for the device once an iteration instead of once a problem.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Minima", "bfgs_update", "bounded_step", "minimize", "quadratic"]

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points (b, p) and their rows in the batch (b,) to values (b,) and gradients (b, p)."""

_SMALLEST_STEP = 1e-10
_PASSES = 5  # of the active-set method: each pins at least one more coordinate, and most steps need one or two


class Minima(NamedTuple):
    point: Tensor
    value: Tensor
    hessian: Tensor
    """BFGS's approximation."""
    remaining: Tensor
    """The decrease that one more step would be predicted to make: near 0 once the search has converged."""


def quadratic(gradient: Tensor, hessian: Tensor, step: Tensor) -> Tensor:
    """Return the change that the quadratic model predicts for ``step`` (..., q)."""
    return (step * (gradient + (hessian @ step[..., None])[..., 0] / 2)).sum(-1)


def bounded_step(gradient: Tensor, hessian: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Find Newton's step within limits on either side of 0 by an active-set method. ``hessian`` is positive definite.

    Every pass lowers the model. Merely clipping Newton's step would not: in a narrow valley it climbs the wall.
    """
    target = torch.linalg.solve_ex(hessian, -gradient[..., None])[0][..., 0]
    if ((target > lower) & (target < upper)).all():
        return target
    step = torch.zeros_like(gradient)
    pinned = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)) | (lower >= upper)
    for _ in range(_PASSES):
        if pinned.any():
            target = _newton(gradient, hessian, step, pinned)
        target = target.nan_to_num(0.0, 0.0, 0.0)
        clipped = target.clamp(lower, upper)
        is_outside = clipped != target
        if not is_outside.any():
            return target
        shares = torch.where(is_outside, (clipped - step) / (target - step), 1.0)
        first = shares.amin(-1, keepdim=True)
        is_hit = is_outside & (shares <= first)
        stopped = torch.where(is_hit, clipped, torch.lerp(step, target, first))
        clips = (quadratic(gradient, hessian, clipped) <= quadratic(gradient, hessian, stopped))[..., None]
        step = torch.where(clips, clipped, stopped)
        pinned = pinned | torch.where(clips, is_outside, is_hit)
    return step


def _newton(gradient: Tensor, hessian: Tensor, step: Tensor, pinned: Tensor) -> Tensor:
    """Minimise the model with the ``pinned`` coordinates kept as in ``step``."""
    free = (~pinned).to(gradient.dtype)
    system = hessian * free[..., None] + torch.diag_embed(1 - free)
    solution = torch.linalg.solve_ex(system, torch.where(pinned, step, -gradient)[..., None])[0][..., 0]
    return torch.where(pinned, step, solution)


def bfgs_update(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = (hessian @ step[..., None])[..., 0]
    model, actual = (step * expected).sum(-1, keepdim=True), (step * change).sum(-1, keepdim=True)
    mix = torch.where(actual < 0.2 * model, 0.8 * model / (model - actual), 1.0)
    change = torch.lerp(expected, change, mix)
    gained, lost = change * torch.lerp(model, actual, mix).rsqrt(), expected * model.rsqrt()
    updated = hessian + gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
    return torch.where(updated.sum((-1, -2), keepdim=True).isfinite(), updated, hessian)


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    hessian: Tensor,
    radius: float,
    atol: float = 0.0,
    rtol: float = 0.0,
    iterations: int = 200,
) -> Minima:
    """Minimise from each row of ``start`` (B, p). A step to where ``objective`` is not finite is retracted.

    Args:
        hessian: A positive definite first guess, (p, p) or (B, p, p).
        radius: The longest first step along any axis.
        atol, rtol: A row stops when its next step promises less than ``atol + rtol * abs(value)``.
    """
    count, size = start.shape
    low, high = low.expand_as(start), high.expand_as(start)
    point = start.clamp(low, high)
    rows = torch.arange(count, device=start.device)
    value, gradient = objective(point, rows)
    usable = value.isfinite() & gradient.isfinite().all(-1)
    value = torch.where(value.isfinite(), value, torch.inf)
    gradient = torch.where(usable[:, None], gradient, 0.0)
    hessian = hessian.expand(count, size, size)
    trust = torch.full_like(value, radius)
    result = Minima(point.clone(), value.clone(), hessian.clone(), torch.zeros_like(value))
    for iteration in range(iterations + 1):
        step = bounded_step(gradient, hessian, low - point, high - point)
        promise, length = -(gradient * step).sum(-1), step.abs().amax(-1)
        fraction = (trust / length).clamp(max=1.0)
        active = (promise * fraction > atol + rtol * value.abs()) & (length * fraction > _SMALLEST_STEP)
        if iteration == iterations or not active.all():
            for stored, current in zip(result, (point, value, hessian, promise), strict=True):
                stored[rows] = current
            keep = active.nonzero()[:, 0]
            if iteration == iterations or len(keep) == 0:
                break
            rows, point, value, gradient, hessian, trust, low, high, step, promise, length, fraction = (
                item[keep]
                for item in (rows, point, value, gradient, hessian, trust, low, high, step, promise, length, fraction)
            )
        step, promise, length = step * fraction[:, None], promise * fraction, length * fraction
        trial = (point + step).clamp(low, high)
        trial = torch.where(trial - low < 1e-14, low, torch.where(high - trial < 1e-14, high, trial))
        new_value, new_gradient = objective(trial, rows)
        accept = (new_value <= value - 1e-4 * promise) & (new_value + new_gradient.sum(-1)).isfinite()
        shrink = (0.5 * promise / (new_value - value + promise)).nan_to_num(0.5).clamp(0.1, 0.5)
        trust = torch.where(accept, torch.maximum(trust, 2 * length), shrink * length)
        hessian = torch.where(accept[:, None, None], bfgs_update(hessian, step, new_gradient - gradient), hessian)
        point = torch.where(accept[:, None], trial, point)
        gradient = torch.where(accept[:, None], new_gradient, gradient)
        value = torch.where(accept, new_value, value)
    return result
