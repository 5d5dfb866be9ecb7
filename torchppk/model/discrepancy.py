"""The discrepancy of all the responses as one Gaussian process, with the products and integrals that a loss needs.

The responses have independent priors, but those whose noise is correlated must be solved together, as a *block*.
Usually each response is a block of its own. An argument called ``weighted`` holds functions on the quadrature nodes,
multiplied by the quadrature weights, so that a plain sum over the nodes is an integral.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..problem.observations import Observations, Response
from .gaussian_process import Covariance, DiscrepancyPrior, Solver, make_solver
from .posing import Problem

__all__ = ["DiscrepancyProcess", "Smoother", "factor_responses", "find_blocks"]


# Blocks of responses


class _Block(NamedTuple):
    solver: Solver
    """The solver for these responses' observations, each divided by its τ. They share its coefficients."""
    columns: list[int]

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """Join the block's own entries of ``parts``, which holds rows (..., m) for every response."""
        own = [parts[column] for column in self.columns]
        return own[0] if len(own) == 1 else torch.cat(own, -1)

    def total(self, parts: Sequence[Tensor]) -> Tensor:
        """Sum the block's own entries of ``parts``."""
        first, *others = (parts[column] for column in self.columns)
        return sum(others, first)


def find_blocks(solvers: Sequence[Solver]) -> list[_Block]:
    """Group the responses by the solver that they share."""
    blocks: dict[int, _Block] = {}
    for column, solver in enumerate(solvers):
        whole = solver.whole if isinstance(solver, _SharedSolver) else solver
        blocks.setdefault(id(whole), _Block(whole, [])).columns.append(column)
    return list(blocks.values())


def factor_responses(
    observations: Observations, responses: Sequence[Response], priors: Sequence[DiscrepancyPrior], kind: str = "auto"
) -> list[Solver]:
    """Make a solver for each of ``responses``, which are those of ``observations``, perhaps under other noise."""
    settings = observations.data.settings
    if observations.joint is None:
        return [prior.solver(settings, response, kind) for prior, response in zip(priors, responses, strict=True)]
    covariance = _SideBySide([prior.covariance for prior in priors])
    x = torch.cat([_tagged(settings[response.rows], column) for column, response in enumerate(responses)])
    sizes = like([prior.variance for prior in priors], settings).sqrt()
    whole = make_solver(covariance, x, observations.join(responses, sizes), kind)
    return [_SharedSolver(whole, prior.covariance, column) for column, prior in enumerate(priors)]


def _tagged(x: Tensor, column: int) -> Tensor:
    return torch.cat([x, x.new_full((len(x), 1), column)], 1)


class _SideBySide(Covariance):
    """The block-diagonal kernel of independent processes. A last column of x holds the index of the response."""

    def __init__(self, covariances: Sequence[Covariance]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(covariances)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix = x1.new_zeros(len(x1), len(x2))
        for column, part in enumerate(self.parts):
            left, right = ((x[:, -1] == column).nonzero()[:, 0] for x in (x1, x2))
            if len(left) and len(right):
                matrix[left[:, None], right] = part(x1[left, :-1], x2[right, :-1])
        return matrix

    def diagonal(self, x: Tensor) -> Tensor:
        variances = x.new_zeros(len(x))
        for column, part in enumerate(self.parts):
            assert isinstance(part, Covariance)
            variances = torch.where(x[:, -1] == column, part.diagonal(x[:, :-1]), variances)
        return variances


class _SharedSolver(Solver):
    """One response's view of the solver of its block, ``whole``, which alone computes coefficients."""

    def __init__(self, whole: Solver, covariance: Covariance, column: int) -> None:
        super().__init__()
        self.whole, self.covariance, self.column, self.rank = whole, covariance, column, whole.rank
        self.is_low_rank = whole.is_low_rank

    def basis(self, x: Tensor) -> Tensor:
        return self.whole.basis(_tagged(x, self.column))

    def unshrink(self, coefficients: Tensor) -> Tensor:
        return self.whole.unshrink(coefficients)


# Integrals over the quadrature nodes

_DENSE_NODES = 4096  # the most nodes whose covariance matrix is kept


class _SymmetricProduct(torch.autograd.Function):
    """Computes rows @ K(nodes, nodes). To save memory, the backward pass makes K anew."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, covariance: Covariance, nodes: Tensor) -> Tensor:
        ctx.arguments = covariance, nodes
        return covariance.times(rows.reshape(-1, len(nodes)), nodes, nodes).reshape(rows.shape)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _SymmetricProduct.apply(gradients[0], *ctx.arguments), None, None


class Smoother(nn.Module):
    """One response's solver, with its basis and its kernel on the N quadrature nodes. Nothing here depends on θ.

    Args:
        support: The indices of the nodes on which this response has a weight, or None for all.
        reused: Whether it pays to keep the kernel's matrix on those nodes.
    """

    nodes: Tensor
    support: Tensor | None
    basis: Tensor
    node_covariance: Tensor | None

    def __init__(self, solver: Solver, nodes: Tensor, support: Tensor | None = None, reused: bool = True) -> None:
        super().__init__()
        self.solver = solver
        self.register_buffer("nodes", nodes, persistent=False)
        self.register_buffer("support", support, persistent=False)
        self.register_buffer("basis", by_rows(solver.basis, nodes, width=solver.rank))
        own = self._support_nodes
        is_kept = reused and len(own) <= _DENSE_NODES
        self.register_buffer("node_covariance", solver.covariance(own, own) if is_kept else None)

    @property
    def _support_nodes(self) -> Tensor:
        return self.nodes if self.support is None else self.nodes[self.support]

    def under(self, solver: Solver) -> Smoother:
        """Return a smoother on the same nodes for another ``solver``, to be used once."""
        return Smoother(solver, self.nodes, self.support, reused=False)

    def integrate(self, weighted: Tensor) -> Tensor:
        """Return ``weighted`` (..., p, N) times K(nodes, nodes). It is left at 0 on nodes that have no weight."""
        own = weighted if self.support is None else weighted[..., self.support]
        if self.node_covariance is None:
            product = _SymmetricProduct.apply(own, self.solver.covariance, self._support_nodes)
        else:
            product = own @ self.node_covariance
        return product if self.support is None else torch.zeros_like(weighted).index_copy(-1, self.support, product)

    def integrate_at(self, weighted: Tensor, x: Tensor) -> Tensor:
        """Return ``weighted`` (p, N) times K(nodes, ``x``)."""
        return self.solver.covariance.times(weighted, self.nodes, x)


class _NystromSmoother(Smoother):
    """A smoother whose nodes are the settings of a low-rank solver, so that its approximation of K serves there too.

    Time and memory are linear in the number of nodes, so every row of a long series can be one.
    """

    def __init__(self, solver: Solver, nodes: Tensor) -> None:
        super().__init__(solver, nodes, reused=False)

    def under(self, solver: Solver) -> Smoother:
        return _NystromSmoother(solver, self.nodes) if solver.is_low_rank else super().under(solver)

    def integrate(self, weighted: Tensor) -> Tensor:
        return self.solver.unshrink(weighted @ self.basis) @ self.basis.T

    def integrate_at(self, weighted: Tensor, x: Tensor) -> Tensor:
        return self.solver.unshrink(weighted @ self.basis) @ self.solver.basis(x).T


def _make_smoother(solver: Solver, problem: Problem, column: int) -> Smoother:
    nodes, has_weight = problem.quadrature.nodes, problem.weights[:, column] > 0
    if solver.is_low_rank and problem.nodes_are_settings:
        return _NystromSmoother(solver, nodes)
    return Smoother(solver, nodes, None if has_weight.all() else has_weight.nonzero()[:, 0])


class DiscrepancyProcess(nn.Module):
    """The joint process. Its kernel K, and C = K(X, X) + nλN, are relative to ``typical_variance``.

    The *coefficients* (..., R) of a row v on the observations represent the smoothed function K(·, X) C⁻¹ vᵀ.

    Attributes:
        typical_variance: The geometric mean of the responses' τ².
        lam: The paper's λ, pooled over the responses.
        scatter: What replicates add to rᵀC⁻¹r, whatever θ is.
    """

    def __init__(self, problem: Problem, priors: Sequence[DiscrepancyPrior], solvers: Sequence[Solver]) -> None:
        super().__init__()
        self.priors, self.observations = list(priors), problem.observations
        self._smoothers = nn.ModuleList(_make_smoother(solver, problem, j) for j, solver in enumerate(solvers))
        self._blocks = find_blocks(solvers)
        self.typical_variance = math.exp(sum(math.log(prior.variance) for prior in priors) / len(priors))
        self._sds = [math.sqrt(prior.variance / self.typical_variance) for prior in priors]  # the relative τ
        noises = [prior.noise_variance / self.typical_variance for prior in priors]
        pairs = list(zip(self.observations.responses, noises, strict=True))
        self.lam = len(pairs) / sum(response.count / noise for response, noise in pairs)
        self.scatter = sum(response.scatter / noise for response, noise in pairs)

    @classmethod
    def factor(cls, problem: Problem, priors: Sequence[DiscrepancyPrior], solver: str) -> DiscrepancyProcess:
        observations = problem.observations
        return cls(problem, priors, factor_responses(observations, observations.responses, priors, solver))

    def on(self, problem: Problem) -> DiscrepancyProcess:
        """The same process on the nodes of ``problem``. Nothing is factored again."""
        return DiscrepancyProcess(problem, self.priors, [smoother.solver for smoother in self.smoothers])

    @property
    def smoothers(self) -> list[Smoother]:
        return [module for module in self._smoothers if isinstance(module, Smoother)]

    @property
    def rank(self) -> int:
        """The largest number of coefficients that one response has."""
        return max(smoother.solver.rank for smoother in self.smoothers)

    def gram_and_coefficients(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For the rows V (..., p, M), return V C⁻¹ Vᵀ (..., p, p) and their coefficients (..., p, R)."""
        parts = [_times(part, 1 / sd) for part, sd in zip(self.observations.split(rows), self._sds, strict=True)]
        grams, coefficients = zip(
            *(block.solver.gram_and_coefficients(block.gather(parts)) for block in self._blocks), strict=True
        )
        return sum(grams[1:], grams[0]), _join(coefficients)

    def project(self, weighted: Tensor) -> Tensor:
        """For ``weighted`` f (..., N, k), return s (..., R) with ⟨K(·, X) C⁻¹ vᵀ, f⟩ = s · (the coefficients of v)."""
        parts = zip(self.smoothers, weighted.unbind(-1), self._sds, strict=True)
        projected = [_times(values @ smoother.basis, sd) for smoother, values, sd in parts]
        return _join([block.total(projected) for block in self._blocks])

    def smooth(self, coefficients: Tensor, x: Tensor | None = None) -> Tensor:
        """The functions (..., n, k) that have these coefficients, at ``x`` or else on the nodes."""
        of_blocks = coefficients.split([block.solver.rank for block in self._blocks], -1)
        parts = [shared for block, shared in zip(self._blocks, of_blocks, strict=True) for _ in block.columns]
        columns = []
        for smoother, part, sd in zip(self.smoothers, parts, self._sds, strict=True):
            basis = smoother.basis if x is None else smoother.solver.basis(x)
            columns.append(_times(part, sd) @ basis.T)
        return _stack(columns)

    def integrate(self, weighted: Tensor, x: Tensor | None = None) -> Tensor:
        """For ``weighted`` f (..., N, k), return ⟨K(x, ·), f⟩ (..., n, k), at ``x`` or else on the nodes."""
        columns = []
        for smoother, values, sd in zip(self.smoothers, weighted.unbind(-1), self._sds, strict=True):
            column = smoother.integrate(values) if x is None else smoother.integrate_at(values, x)
            columns.append(_times(column, sd**2))
        return _stack(columns)


# With one response these three helpers copy nothing, which saves time in the inner loop of a search.


def _times(values: Tensor, factor: float) -> Tensor:
    return values if math.isclose(factor, 1, rel_tol=1e-13) else values * factor


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return columns[0][..., None] if len(columns) == 1 else torch.stack(list(columns), -1)
