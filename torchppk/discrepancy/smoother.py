"""One response's discrepancy process, conditioned on the design and seen from the quadrature nodes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.chunks import by_rows

from .covariance import Covariance
from .solvers import Solver

__all__ = ["Smoother"]

_DENSE_NODES = 4096  # the most nodes whose covariance matrix is kept


class _SymmetricProduct(torch.autograd.Function):
    """rows @ K(nodes, nodes), with K made anew in the backward pass instead of being kept."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, covariance: Covariance, nodes: Tensor) -> Tensor:
        ctx.arguments = covariance, nodes
        return covariance.times(rows.reshape(-1, len(nodes)), nodes, nodes).reshape(rows.shape)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _SymmetricProduct.apply(gradients[0], *ctx.arguments), None, None


class Smoother(nn.Module):
    """All that does not move with θ. A *load* (..., p, N) is a function on the nodes times their weights."""

    nodes: Tensor
    basis: Tensor
    prior: Tensor | None

    def __init__(self, solver: Solver, nodes: Tensor, reused: bool = True) -> None:
        super().__init__()
        self.solver = solver
        self.register_buffer("nodes", nodes, persistent=False)
        self.register_buffer("basis", by_rows(solver.basis, nodes, width=solver.rank))
        keep = reused and len(nodes) <= _DENSE_NODES
        self.register_buffer("prior", solver.covariance(nodes, nodes) if keep else None)

    def integrate(self, loads: Tensor) -> Tensor:
        """``loads`` times K(nodes, nodes)."""
        if self.prior is None:
            return _SymmetricProduct.apply(loads, self.solver.covariance, self.nodes)
        return loads @ self.prior
