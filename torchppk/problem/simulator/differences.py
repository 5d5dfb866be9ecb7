"""∂yˢ/∂θ by finite differences, on stencils that stay inside the bounds."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..parameters import ParameterSpace
from .derivatives import Function, is_tracked

__all__ = ["Stencil", "by_differences", "by_one_sided_differences"]


class Stencil(NamedTuple):
    """Two moves (B, q) along each axis: to either side, or twice to one side beside a bound."""

    near: Tensor
    far: Tensor

    @classmethod
    def within(cls, space: ParameterSpace, points: Tensor, steps: Tensor) -> Stencil:
        points = points.detach()
        steps = torch.minimum(steps, space.width / 4).expand_as(points)
        at_upper, at_lower = points + steps > space.upper, points - steps < space.lower
        near = torch.where(at_upper, -steps, steps)
        return cls(near, torch.where(at_upper | at_lower, 2 * near, -near))


def _changes(function: Function, points: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """The values (B, n, k), and how each of ``moves`` (B, m, q) changes them: (B, n, k, m)."""
    visited = points.detach()[:, None] + torch.nn.functional.pad(moves, (0, 0, 1, 0))
    with torch.no_grad():
        outputs = function(visited.flatten(0, 1)).unflatten(0, visited.shape[:2]).movedim(1, -1)
    return outputs[..., 0], outputs[..., 1:] - outputs[..., :1]


def by_one_sided_differences(function: Function, points: Tensor, stencil: Stencil) -> tuple[Tensor, Tensor]:
    """The values and a rough Jacobian from q + 1 calls, with no graph."""
    values, changes = _changes(function, points, torch.diag_embed(stencil.near))
    return values, changes / stencil.near[:, None, None]


def by_differences(function: Function, points: Tensor, stencil: Stencil, curved: bool = True) -> tuple[Tensor, Tensor]:
    """The values and the Jacobian. Autograd sees the local quadratic model, or the linear one unless ``curved``."""
    q, with_corners = points.shape[1], is_tracked(points) and curved
    first, second = torch.triu_indices(q, q, 1 if with_corners else q, device=points.device)
    along = torch.diag_embed(stencil.near)
    moves = torch.cat([along, torch.diag_embed(stencil.far), along[:, first] + along[:, second]], 1)
    values, changes = _changes(function, points, moves)
    near, far, corners = changes.split([q, q, len(first)], -1)

    near_step, far_step = stencil.near[:, None, None], stencil.far[:, None, None]
    near_slope, far_slope = near / near_step, far / far_step
    # Where the simulator fails on one side, the other serves alone.
    near_slope = torch.where(near_slope.isnan(), far_slope, near_slope)
    far_slope = torch.where(far_slope.isnan(), near_slope, far_slope)
    bend = 2 * (near_slope - far_slope) / (near_step - far_step)
    jacobian = near_slope - bend * near_step / 2
    if not is_tracked(points):
        return values, jacobian

    shift = (points - points.detach())[:, None, None]
    values = values + (jacobian * shift).sum(-1)
    if not curved:
        return values, jacobian
    twist = (corners - near[..., first] - near[..., second]) / (near_step[..., first] * near_step[..., second])
    twist = torch.where(twist.isnan(), 0.0, twist)
    axes = torch.diag(points.new_ones(q))
    across = (twist * shift[..., second]) @ axes[first] + (twist * shift[..., first]) @ axes[second]
    return values, jacobian + bend * shift + across
