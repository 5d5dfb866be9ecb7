"""What the losses tend to with endless data, for studies in which reality is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_matrix, like
from torchppk_emulators.shared.chunks import by_rows

from ..kernels.projection import orthonormalise
from ..problem.quadrature import Quadrature
from ..problem.simulator.simulator import Simulator

__all__ = ["l2_loss", "pkl2_loss"]


def _limit(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, rule: Quadrature, project: bool) -> Tensor:
    nodes, weights = rule.nodes, rule.weights
    truth = as_matrix(reality(nodes.clone()), "reality(x)", nodes.device)
    if truth.shape != (len(nodes), 1):
        raise ValueError(f"reality must give one value for each row of x, not shape {tuple(truth.shape)}.")
    theta = torch.atleast_1d(like(theta, nodes))
    flat = theta.reshape(-1, theta.shape[-1])
    wrapped = Simulator.around(simulator, flat, nodes)
    at_nodes = wrapped.at(nodes)

    def function(points: Tensor) -> Tensor:
        if not project:
            return (truth - at_nodes(points))[..., 0].square() @ weights
        values, jacobian = at_nodes.linearise(points)
        basis = orthonormalise(jacobian[:, :, 0].mT, weights, wrapped.differentiator.rank_tolerance)
        return ((basis * weights) @ (truth - values)).square().sum((1, 2))

    width = len(nodes) * (1 + flat.shape[1])
    return by_rows(function, wrapped.space.to_point(flat), width=width).reshape(theta.shape[:-1])


def l2_loss(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, quadrature: Quadrature) -> Tensor:
    r""":math:`\lVert \zeta - y^s(\cdot, \theta) \rVert^2`, whose minimiser is θ*. (..., q) gives (...)."""
    return _limit(reality, simulator, theta, quadrature, project=False)


def pkl2_loss(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, quadrature: Quadrature) -> Tensor:
    r"""The squared norm of the discrepancy's part along :math:`g`. (..., q) gives (...).

    The PK loss tends to this plus the noise variance. It is 0 at every stationary point of the L2 loss.
    """
    return _limit(reality, simulator, theta, quadrature, project=True)
