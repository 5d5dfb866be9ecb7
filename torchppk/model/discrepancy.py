"""The discrepancy of all the responses as one Gaussian process, conditioned on the design and seen from the nodes."""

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


# ----------------------------------------------------------------------------------------------------------------------
# Responses whose noise is correlated must be solved together. Each set of them is a block; mostly it holds one.


class Block(NamedTuple):
    solver: Solver
    """Of these responses' observations, each divided by its τ. They all share its coefficients."""
    columns: list[int]

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """Rows on the block's observations, from rows (..., m) on each response's."""
        own = [parts[column] for column in self.columns]
        return own[0] if len(own) == 1 else torch.cat(own, -1)

    def total(self, parts: Sequence[Tensor]) -> Tensor:
        """The sum over the block's responses."""
        first, *others = (parts[column] for column in self.columns)
        return sum(others, first)


def find_blocks(solvers: Sequence[Solver]) -> list[Block]:
    """From each response's solver, in the order of the responses."""
    blocks: dict[int, Block] = {}
    for column, solver in enumerate(solvers):
        whole = solver.whole if isinstance(solver, _SharedSolver) else solver
        blocks.setdefault(id(whole), Block(whole, [])).columns.append(column)
    return list(blocks.values())


def factor_responses(
    observations: Observations, responses: Sequence[Response], priors: Sequence[DiscrepancyPrior], kind: str = "auto"
) -> list[Solver]:
    """A solver for each of ``responses``, which are those of ``observations`` under some noise."""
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
    """Independent processes as one, on settings that are tagged with the response in a last column."""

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
    """One response's view of the solver of its block. Rows are reduced by that solver, ``whole``."""

    def __init__(self, whole: Solver, covariance: Covariance, column: int) -> None:
        super().__init__()
        self.whole, self.covariance, self.column, self.rank = whole, covariance, column, whole.rank
        self.is_low_rank = whole.is_low_rank

    def basis(self, x: Tensor) -> Tensor:
        return self.whole.basis(_tagged(x, self.column))

    def unshrink(self, coefficients: Tensor) -> Tensor:
        return self.whole.unshrink(coefficients)


# ----------------------------------------------------------------------------------------------------------------------
# One response's discrepancy process, conditioned on the design and seen from the quadrature nodes.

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


# ----------------------------------------------------------------------------------------------------------------------
# The discrepancy of all the responses as one Gaussian process: all that a loss needs of it.


class DiscrepancyProcess(nn.Module):
    """K is its covariance and C = K(X, X) + nλN that of the observations, both relative to ``typical_variance``.

    A *load* (..., N, k) is a function on the nodes times their weights. *Coefficients* (..., R) stand for a
    smoothed function: rows v on the observations have the coefficients of K(·, X) C⁻¹ vᵀ.

    Attributes:
        typical_variance: The geometric mean of the responses' τ².
        lam: What takes λ's place when there are several responses.
        scatter: What replicates add to rᵀC⁻¹r, whatever θ is.
    """

    def __init__(self, problem: Problem, priors: Sequence[DiscrepancyPrior], solvers: Sequence[Solver]) -> None:
        super().__init__()
        self.priors, self.observations = list(priors), problem.observations
        self._smoothers = nn.ModuleList(make_smoother(solver, problem, j) for j, solver in enumerate(solvers))
        self._blocks = find_blocks(solvers)
        self.typical_variance = math.exp(sum(math.log(prior.variance) for prior in priors) / len(priors))
        self._sizes = [math.sqrt(prior.variance / self.typical_variance) for prior in priors]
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
        """Rows V (..., p, M) -> V C⁻¹ Vᵀ (..., p, p) and their coefficients (..., p, R)."""
        parts = [_times(part, 1 / size) for part, size in zip(self.observations.split(rows), self._sizes, strict=True)]
        grams, coefficients = zip(
            *(block.solver.gram_and_coefficients(block.gather(parts)) for block in self._blocks), strict=True
        )
        return sum(grams[1:], grams[0]), _join(coefficients)

    def project(self, loads: Tensor) -> Tensor:
        """The coefficients s (..., R) for which ⟨K(·, X) C⁻¹ vᵀ, load⟩ is s times the coefficients of v."""
        parts = zip(self.smoothers, loads.unbind(-1), self._sizes, strict=True)
        seen = [_times(load @ smoother.basis, size) for smoother, load, size in parts]
        return _join([block.total(seen) for block in self._blocks])

    def smooth(self, coefficients: Tensor, x: Tensor | None = None) -> Tensor:
        """The functions (..., n, k) that have these coefficients, at ``x`` or else on the nodes."""
        of_blocks = coefficients.split([block.solver.rank for block in self._blocks], -1)
        parts = [shared for block, shared in zip(self._blocks, of_blocks, strict=True) for _ in block.columns]
        columns = []
        for smoother, part, size in zip(self.smoothers, parts, self._sizes, strict=True):
            basis = smoother.basis if x is None else smoother.solver.basis(x)
            columns.append(_times(part, size) @ basis.T)
        return _stack(columns)

    def integrate(self, loads: Tensor, x: Tensor | None = None) -> Tensor:
        """K(·, nodes) times ``loads``: (..., n, k), at ``x`` or else on the nodes."""
        columns = []
        for smoother, load, size in zip(self.smoothers, loads.unbind(-1), self._sizes, strict=True):
            column = smoother.integrate(load) if x is None else smoother.integrate_at(load, x)
            columns.append(_times(column, size**2))
        return _stack(columns)


# With one response these three do nothing, and so cost nothing in the inner loop of a search.


def _times(values: Tensor, factor: float) -> Tensor:
    return values if math.isclose(factor, 1, rel_tol=1e-13) else values * factor


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return columns[0][..., None] if len(columns) == 1 else torch.stack(list(columns), -1)
