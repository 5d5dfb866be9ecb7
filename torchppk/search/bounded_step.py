"""The step that lowers a quadratic most within a box, nearly."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["bounded_step", "quadratic"]

_PASSES = 5  # each pins at least one more coordinate, and most steps need one or two


def quadratic(gradient: Tensor, hessian: Tensor, step: Tensor) -> Tensor:
    """What the quadratic model says that ``step`` (..., q) adds."""
    return (step * (gradient + (hessian @ step[..., None])[..., 0] / 2)).sum(-1)


def bounded_step(gradient: Tensor, hessian: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """An active-set method, for a positive definite ``hessian`` and limits on either side of 0.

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
    """The minimum with the ``pinned`` coordinates kept as in ``step``."""
    free = (~pinned).to(gradient.dtype)
    system = hessian * free[..., None] + torch.diag_embed(1 - free)
    solution = torch.linalg.solve_ex(system, torch.where(pinned, step, -gradient)[..., None])[0][..., 0]
    return torch.where(pinned, step, solution)
