"""The discrepancy of all the responses as one Gaussian process: all that a loss needs of it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..problem.problem import Problem
from .blocks import factor_responses, find_blocks
from .prior import DiscrepancyPrior
from .smoother import Smoother, make_smoother
from .solvers import Solver

__all__ = ["DiscrepancyProcess"]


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

    def reduce(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows V (..., p, M) -> V C⁻¹ Vᵀ (..., p, p) and their coefficients (..., p, R)."""
        parts = [_times(part, 1 / size) for part, size in zip(self.observations.split(rows), self._sizes, strict=True)]
        grams, coefficients = zip(*(block.solver.reduce(block.gather(parts)) for block in self._blocks), strict=True)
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
