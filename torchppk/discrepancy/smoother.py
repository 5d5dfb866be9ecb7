"""One response's discrepancy process, conditioned on the design and seen from the quadrature nodes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.chunks import by_rows

from ..problem.problem import Problem
from .covariance import Covariance
from .solvers import Solver

__all__ = ["Smoother", "make_smoother"]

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
    """All that does not move with θ. A *load* (..., p, N) is a function on the nodes times their weights.

    Args:
        counted: The places of the nodes on which this response has a weight, if those are not all.
        reused: Whether it pays to keep the kernel's matrix on those nodes.
    """

    nodes: Tensor
    counted: Tensor | None
    basis: Tensor
    prior: Tensor | None

    def __init__(self, solver: Solver, nodes: Tensor, counted: Tensor | None = None, reused: bool = True) -> None:
        super().__init__()
        self.solver = solver
        self.register_buffer("nodes", nodes, persistent=False)
        self.register_buffer("counted", counted, persistent=False)
        self.register_buffer("basis", by_rows(solver.basis, nodes, width=solver.rank))
        own = self._own_nodes
        self.register_buffer("prior", solver.covariance(own, own) if reused and len(own) <= _DENSE_NODES else None)

    @property
    def _own_nodes(self) -> Tensor:
        return self.nodes if self.counted is None else self.nodes[self.counted]

    def under(self, solver: Solver) -> Smoother:
        """On the same nodes, for other hyperparameters and for a single use."""
        return Smoother(solver, self.nodes, self.counted, reused=False)

    def integrate(self, loads: Tensor) -> Tensor:
        """``loads`` times K(nodes, nodes). It is left at 0 on nodes that have no weight."""
        own = loads if self.counted is None else loads[..., self.counted]
        if self.prior is None:
            product = _SymmetricProduct.apply(own, self.solver.covariance, self._own_nodes)
        else:
            product = own @ self.prior
        return product if self.counted is None else torch.zeros_like(loads).index_copy(-1, self.counted, product)

    def integrate_at(self, loads: Tensor, x: Tensor) -> Tensor:
        """``loads`` (p, N) times K(nodes, ``x``)."""
        return self.solver.covariance.times(loads, self.nodes, x)


class NystromSmoother(Smoother):
    """For nodes that are the settings of a solver of low rank, whose approximation of K then serves on them too.

    Time and memory are linear in the number of nodes, so that every row of a long series can be one.
    """

    def __init__(self, solver: Solver, nodes: Tensor) -> None:
        super().__init__(solver, nodes, reused=False)

    def under(self, solver: Solver) -> Smoother:
        return NystromSmoother(solver, self.nodes) if solver.is_low_rank else super().under(solver)

    def integrate(self, loads: Tensor) -> Tensor:
        return self.solver.unshrink(loads @ self.basis) @ self.basis.T

    def integrate_at(self, loads: Tensor, x: Tensor) -> Tensor:
        return self.solver.unshrink(loads @ self.basis) @ self.solver.basis(x).T


def make_smoother(solver: Solver, problem: Problem, column: int) -> Smoother:
    """For the response ``column``."""
    nodes, has_weight = problem.quadrature.nodes, problem.weights[:, column] > 0
    if solver.is_low_rank and problem.nodes_are_settings:
        return NystromSmoother(solver, nodes)
    return Smoother(solver, nodes, None if has_weight.all() else has_weight.nonzero()[:, 0])
