"""Whether autograd's derivatives of a simulator are right, and the steps at which finite differences are."""

from __future__ import annotations

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..parameters import ParameterSpace
from .derivatives import Function, by_autograd
from .differences import Stencil, by_differences

__all__ = ["autograd_agrees", "choose_steps", "lengths"]

_LONGEST_STEP = 0.04  # of the parameter's size: long enough to see through outputs with three digits
_RUNG = 4  # each step that is tried is this much shorter than the last
_RUNGS = 14
_STEADY = 1e-6  # a relative change between two steps that no shorter one need improve on
_RELIABLE = 0.3  # with more change than this, the differences are no derivative
_STRAIGHT = 1e-9  # with less, the simulator is linear here, though it need not be elsewhere
_STRAIGHT_STEP = 1e-3
_TRIAL_STEPS = (1e-5, 1e-3, 1e-7, 1e-4, 1e-2)  # of the size, for comparing with autograd: the likeliest first
_SLOPES_AGREE = 5e-4  # about what an adaptive solver's own derivative achieves
_BENDS_AGREE = 0.05  # a second derivative that is missing is wrong by much more
_NEGLIGIBLE = 1e-9  # of the largest sensitivity
_GOLDEN = 0.618


def lengths(tensor: Tensor) -> Tensor:
    """(B, n, k, ...) -> (B, ...): the root mean square over settings and responses."""
    return tensor.square().mean((1, 2)).sqrt()


def choose_steps(function: Function, space: ParameterSpace, point: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For each parameter, the step at which differences are steadiest, and their relative error there.

    That step lies between the simulator's curvature and its own noise. The error is inf if there is none.
    """

    def slopes(steps: Tensor) -> Tensor:
        return by_differences(function, point[None], Stencil.within(space, point[None], steps))[1]

    steps = best = torch.minimum(_LONGEST_STEP * sizes, space.width / 4)
    least, searching, previous = torch.full_like(sizes, torch.inf), torch.ones_like(sizes) > 0, slopes(steps)
    for _ in range(_RUNGS):
        current = slopes(steps / _RUNG)
        error = (lengths(current - previous) / lengths(previous))[0].nan_to_num(torch.inf)
        better = searching & (error < least)
        best, least = torch.where(better, steps, best), torch.where(better, error, least)
        is_noise = (error > 10 * least) & (least < _RELIABLE)
        searching = searching & (least > _STEADY) & ~is_noise & (lengths(current)[0] != 0)
        if not searching.any():
            break
        steps, previous = steps / _RUNG, current
    best = torch.where(least < _STRAIGHT, torch.minimum(best, _STRAIGHT_STEP * sizes), best)
    return best, torch.where(least < _RELIABLE, least, torch.inf)


def autograd_agrees(function: Function, space: ParameterSpace, points: Tensor, sizes: Tensor) -> bool:
    """Whether autograd's first and second derivatives match finite differences wherever the values exist."""
    try:
        leaves = points.detach().requires_grad_()
        with torch.enable_grad():
            values, jacobian = by_autograd(function, leaves)
            failed = ~lengths(values.detach()).isfinite()
            if not _slopes_agree(function, space, points, sizes, jacobian.detach(), failed):
                return False
            return _bends_agree(function, space, leaves, sizes, jacobian * sizes[:, None, None], failed)
    except MemoryError:
        raise
    except Exception:
        return False


def _slopes_agree(
    function: Function, space: ParameterSpace, points: Tensor, sizes: Tensor, jacobian: Tensor, failed: Tensor
) -> bool:
    agrees = failed[:, None].expand_as(points)
    for step in _TRIAL_STEPS:
        values, expected = by_differences(function, points, Stencil.within(space, points, step * sizes))
        effect, error = lengths(expected) * sizes, lengths(jacobian - expected) * sizes
        rounding = _NEGLIGIBLE * (effect.amax(-1) + lengths(values))
        agrees = agrees | (error <= _SLOPES_AGREE * effect + rounding[:, None])
        if agrees.all():
            return True
    return False


def _bends_agree(
    function: Function, space: ParameterSpace, leaves: Tensor, sizes: Tensor, effects: Tensor, failed: Tensor
) -> bool:
    """``effects`` is the Jacobian times the sizes. Its change along one generic direction is compared."""
    points, before, agrees = leaves.detach(), effects.detach(), failed
    direction = sizes * like([0.5 + 0.5 * (_GOLDEN * i % 1) for i in range(space.size)], points)
    direction = torch.where(points - space.lower > space.upper - points, -direction, direction)
    for step in _TRIAL_STEPS[:3]:
        after = by_autograd(function, points + step * direction)[1] * sizes[:, None, None]
        bend = (after - before) / step
        total = (effects * bend).sum() + 0 * leaves.sum()  # a linear simulator's Jacobian has no graph
        (pulled,) = torch.autograd.grad(total, leaves, retain_graph=True)
        expected = bend.square().sum((1, 2, 3))
        error = ((pulled * direction).sum(-1) - expected).abs()
        agrees = agrees | (error <= _BENDS_AGREE * expected + _STEADY * before.square().sum((1, 2, 3)))
        if agrees.all():
            return True
    return False
