"""∂yˢ/∂θ for a batch of points in the unit cube, by autograd or by finite differences.

Either way the Jacobian is itself differentiable, which the gradient of a projected loss needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

__all__ = [
    "Function",
    "autograd_agrees",
    "by_autograd",
    "by_differences",
    "by_forward_mode",
    "choose_step",
    "computing",
]

Function = Callable[[Tensor], Tensor]
"""(B, q) -> (B, n, k), each row on its own."""


@contextmanager
def computing() -> Iterator[None]:
    """No graph is kept, but the simulator's derivatives can be taken, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def by_autograd(function: Function, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the Jacobian (B, n, k, q), in one forward pass and q + 1 backward passes.

    A vector-Jacobian product is linear in its vector, so its derivative in that vector is a column of the
    Jacobian. Unlike forward mode, this works for Python branches, ODE solvers and custom functions.
    """
    track = unit.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        point = unit if track else unit.detach().clone().requires_grad_()
        values = function(point)
        vector = torch.zeros_like(values, requires_grad=True)
        (product,) = torch.autograd.grad(values, point, vector, create_graph=True)
        columns = [
            torch.autograd.grad(total, vector, create_graph=track, retain_graph=True)[0]
            for total in product.sum(0).unbind()
        ]
    return values if track else values.detach(), torch.stack(columns, -1)


def by_forward_mode(function: Function, unit: Tensor) -> tuple[Tensor, Tensor]:
    """As :func:`by_autograd`, by torch.func, which works inside its own transforms."""
    directions = torch.diag(unit.new_ones(unit.shape[1]))
    pairs = [torch.func.jvp(function, (unit,), (direction.expand_as(unit),)) for direction in directions]
    return pairs[0][0], torch.stack([pair[1] for pair in pairs], -1)


def by_differences(function: Function, unit: Tensor, step: float, curved: bool = True) -> tuple[Tensor, Tensor]:
    """The values and the Jacobian from a stencil that stays inside the cube.

    Autograd sees the local quadratic model, or the linear one unless ``curved``.
    """
    track = unit.requires_grad and torch.is_grad_enabled()
    point, q = unit.detach(), unit.shape[1]
    eye = torch.eye(q, dtype=unit.dtype, device=unit.device)
    first = torch.where(point + step > 1, -1.0, 1.0).to(unit.dtype) * step
    second = torch.where((point - step < 0) | (point + step > 1), 2 * first, -first)
    along = first[:, :, None] * eye
    i, j = torch.triu_indices(q, q, 1 if track and curved else q, device=unit.device)
    moves = torch.cat([0 * along[:, :1], along, second[:, :, None] * eye, along[:, i] + along[:, j]], 1)
    with torch.no_grad():
        outputs = function((point[:, None] + moves).flatten(0, 1)).unflatten(0, moves.shape[:2]).movedim(1, -1)
    values = outputs[..., 0]
    near, far, corners = (outputs[..., 1:] - outputs[..., :1]).split([q, q, len(i)], -1)
    a, b = first[:, None, None], second[:, None, None]
    bend = 2 * (near / a - far / b) / (a - b)
    jacobian = near / a - bend * a / 2
    if not track:
        return values, jacobian
    shift = (unit - point)[:, None, None]
    values = values + (jacobian * shift).sum(-1)
    if curved:
        cross = (corners - near[..., i] - near[..., j]) / (a[..., i] * a[..., j])
        jacobian = (jacobian + bend * shift).index_add(-1, i, cross * shift[..., j])
        jacobian = jacobian.index_add(-1, j, cross * shift[..., i])
    return values, jacobian


def _size(tensor: Tensor) -> Tensor:
    """The norm over points and responses."""
    return torch.linalg.vector_norm(tensor, dim=(1, 2))


def choose_step(function: Function, unit: Tensor) -> float:
    """The step at which differences are steadiest: between the simulator's curvature and its own noise."""
    step = best = 0.04
    least, previous = torch.inf, by_differences(function, unit, step)[1]
    while step > 1e-7 and least > 1e-6:
        current = by_differences(function, unit, step / 4)[1]
        scale = _size(previous).nan_to_num(0.0)
        change = _size(current - previous) / (scale + 1e-3 * scale.amax(-1, keepdim=True))
        change = change[change.isfinite()]
        error = float(change.max()) if len(change) else torch.inf
        if error < least:
            best, least = step, error
        elif error > 10 * least or not current.any():  # noise has taken over
            break
        step, previous = step / 4, current
    return min(best, 1e-3) if least < 1e-9 else best


def autograd_agrees(function: Function, unit: Tensor) -> bool:
    """Whether autograd's first and second derivatives match finite differences wherever the values exist."""
    try:
        point = unit.detach().requires_grad_()
        with torch.enable_grad():
            values, jacobian = by_autograd(function, point)
            return _slopes_agree(function, unit, values.detach(), jacobian.detach()) and _curvature_agrees(
                function, point, jacobian, ~_size(values.detach()).isfinite()
            )
    except MemoryError:
        raise
    except Exception:
        return False


def _slopes_agree(function: Function, unit: Tensor, values: Tensor, jacobian: Tensor) -> bool:
    agrees = ~_size(values).isfinite()[:, None].expand_as(unit)
    for step in (1e-5, 1e-3, 1e-7, 1e-4, 1e-2):
        expected = by_differences(function, unit, step)[1]
        scale = _size(expected)
        agrees = agrees | (_size(jacobian - expected) <= 5e-4 * scale + 1e-9 * scale.amax(-1, keepdim=True))
        if agrees.all():
            return True
    return False


def _curvature_agrees(function: Function, point: Tensor, jacobian: Tensor, agrees: Tensor) -> bool:
    unit, slope = point.detach(), jacobian.detach()
    direction = like([0.5 + 0.5 * (0.618 * i % 1) for i in range(unit.shape[1])], unit)
    direction = torch.where(unit > 0.5, -direction, direction)
    for step in (1e-5, 1e-3, 1e-7):
        bend = (by_autograd(function, unit + step * direction)[1] - slope) / step
        total = (jacobian * bend).sum() + 0 * point.sum()  # a linear simulator's Jacobian has no graph
        (pulled,) = torch.autograd.grad(total, point, retain_graph=True)
        expected = bend.square().sum((1, 2, 3))
        error = ((pulled * direction).sum(-1) - expected).abs()
        agrees = agrees | (error <= 0.05 * expected + 1e-6 * slope.square().sum((1, 2, 3)))
        if agrees.all():
            return True
    return False
