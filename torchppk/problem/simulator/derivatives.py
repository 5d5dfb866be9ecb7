"""∂yˢ/∂θ for a batch of points, by autograd.

The Jacobian is itself differentiable, which the gradient of a projected loss needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

__all__ = ["Function", "by_autograd", "by_autograd_at_once", "by_forward_mode", "computing", "is_tracked"]

Function = Callable[[Tensor], Tensor]
"""(B, q) -> (B, n, k), each row on its own."""


@contextmanager
def computing() -> Iterator[None]:
    """No graph is kept, but the simulator's derivatives can be taken, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def is_tracked(points: Tensor) -> bool:
    return points.requires_grad and torch.is_grad_enabled()


def _pulled_back(function: Function, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, a vector, and its product (B, q) with the Jacobian.

    The product is linear in the vector, so its derivative in that vector is a column of the Jacobian. Unlike forward
    mode, this works for Python branches, ODE solvers and custom functions.
    """
    values = function(points)
    vector = torch.zeros_like(values, requires_grad=True)
    (product,) = torch.autograd.grad(values, points, vector, create_graph=True)
    return values, vector, product


def by_autograd(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the Jacobian (B, n, k, q), in one forward pass and q + 1 backward passes."""
    track = is_tracked(points)
    with torch.inference_mode(False), torch.enable_grad():
        values, vector, product = _pulled_back(function, points if track else points.detach().clone().requires_grad_())
        totals = product.sum(0).unbind()
        columns = [torch.autograd.grad(total, vector, create_graph=track, retain_graph=True)[0] for total in totals]
    return values if track else values.detach(), torch.stack(columns, -1)


def by_autograd_at_once(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """As :func:`by_autograd`, in three passes over q copies of each point. It is faster where the batch is small."""
    track, (count, q) = is_tracked(points), points.shape
    with torch.inference_mode(False), torch.enable_grad():
        copies = (points if track else points.detach().clone().requires_grad_()).repeat(q, 1)
        values, vector, product = _pulled_back(function, copies)
        own_column = product.view(q, count, q).diagonal(dim1=0, dim2=2).sum()
        (columns,) = torch.autograd.grad(own_column, vector, create_graph=track)
        values, jacobian = values[:count], columns.unflatten(0, (q, count)).movedim(0, -1)
    return values if track else values.detach(), jacobian


def by_forward_mode(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """As :func:`by_autograd`, by torch.func, which works inside its own transforms."""
    directions = torch.diag(points.new_ones(points.shape[1]))
    pairs = [torch.func.jvp(function, (points,), (direction.expand_as(points),)) for direction in directions]
    return pairs[0][0], torch.stack([pair[1] for pair in pairs], -1)
