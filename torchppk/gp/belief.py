"""The posterior of reality, for fixed hyperparameters.

Reality is the simulator at the least-squares θ₀, plus its sensitivities there as a linear trend, plus the
discrepancy process. The responses share the trend's slopes, as they share θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..simulators.simulator import Evaluator
from .smoother import Prior, Smoother
from .solvers import Solver

__all__ = ["Anchor", "Belief", "Estimate", "Functionals", "Tangent"]

_SLOPE_PRECISION = 0.1  # nearly flat: a slope of 1 moves θ across the whole of Θ


class Tangent(NamedTuple):
    """The simulator at θ₀."""

    values: Tensor
    """(n, k)."""
    jacobian: Tensor
    """(n, k, q)."""


class Anchor:
    """The residuals and the trend at θ₀, for each response."""

    def __init__(self, problem: Problem, unit: Tensor) -> None:
        self.problem, self.unit = problem, unit[None]
        values, jacobian = self.linearise(problem.at_data)
        self.residuals = self.problem.residuals(values)
        self.trends = [jacobian[r.rows, j].T for j, r in enumerate(self.problem.data.responses)]

    def tangent(self, x: Tensor) -> Tangent:
        return self.linearise(self.problem.simulator.at(x))

    def linearise(self, evaluator: Evaluator) -> Tangent:
        values, jacobian = evaluator.linearise(self.unit)
        return Tangent(values[0], jacobian[0].nan_to_num(0.0, 0.0, 0.0))


class Functionals(NamedTuple):
    """The posterior spread of R inner products with reality."""

    trend: Tensor
    """(R, q): a square root of the covariance that the unknown slopes give."""
    process: Tensor
    """(k, R, R): the covariance that each response's discrepancy gives."""
    seen: list[Tensor]
    """For each response, the solver's coefficients of the loads."""

    @property
    def covariance(self) -> Tensor:
        return self.trend @ self.trend.T + self.process.sum(0)


class Belief:
    """All values are in units of each response's scale."""

    def __init__(self, anchor: Anchor, priors: Sequence[Prior], solvers: Sequence[Solver]) -> None:
        self.priors, self.solvers = priors, solvers
        reduced = [
            solver.reduce(torch.cat([trend, residual[None]]))
            for solver, trend, residual in zip(solvers, anchor.trends, anchor.residuals, strict=True)
        ]
        gram = torch.stack([g / prior.variance for (g, _), prior in zip(reduced, priors, strict=True)]).sum(0)
        values, vectors = torch.linalg.eigh(gram[:-1, :-1])
        self.root = vectors * (values.clamp(min=0) + 1e-13 * values[-1] + _SLOPE_PRECISION).rsqrt()
        self.slopes = self.root @ (gram[-1, :-1] @ self.root)
        self.trend_coefficients = [c[:-1] for _, c in reduced]
        self.coefficients = [c[-1] - self.slopes @ c[:-1] for _, c in reduced]

    def mean(self, tangent: Tangent, bases: Sequence[Tensor]) -> Tensor:
        """(n, k), at the points where the solvers have these ``bases``."""
        smooth = torch.stack([b @ c for b, c in zip(bases, self.coefficients, strict=True)], 1)
        return tangent.values + tangent.jacobian @ self.slopes + smooth

    def spread(self, x: Tensor, tangent: Tangent, bases: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """At each point, a root (n, k, q) of the slopes' variance, and the process's variance (n, k)."""
        explained = torch.stack([b @ c.T for b, c in zip(bases, self.trend_coefficients, strict=True)], 1)
        variances = [
            prior.variance * (prior.covariance.diagonal(x) - basis.square().sum(1)).clamp(min=0)
            for prior, basis in zip(self.priors, bases, strict=True)
        ]
        return (tangent.jacobian - explained) @ self.root, torch.stack(variances, 1)

    def functionals(self, loads: Tensor, tangent: Tangent, smoothers: Sequence[Smoother]) -> Functionals:
        """``loads`` (R, N, k) are functions on the nodes times the weights; ``tangent`` is on the nodes."""
        spreads, seen = zip(*(s.spread(loads[..., j]) for j, s in enumerate(smoothers)), strict=True)
        trend = loads.flatten(1) @ tangent.jacobian.flatten(0, 1)
        for coefficients, part in zip(self.trend_coefficients, seen, strict=True):
            trend = trend - part @ coefficients.T
        process = torch.stack([prior.variance * s for prior, s in zip(self.priors, spreads, strict=True)])
        return Functionals(trend @ self.root, process, list(seen))


class Estimate:
    """ζ̂, the posterior mean of reality, on the quadrature nodes: ``reality`` (N, k)."""

    def __init__(self, problem: Problem, unit: Tensor, priors: Sequence[Prior], smoothers: Sequence[Smoother]) -> None:
        self.problem, self.anchor, self.smoothers = problem, Anchor(problem, unit), smoothers
        nodes = self.problem.quadrature.nodes
        self.tangent = self.anchor.linearise(problem.at_nodes)
        failed = ~self.tangent.values.isfinite().all(1)
        if failed.any():
            raise ValueError(
                f"The simulator fails or returns NaN in the domain, for one at x = {nodes[failed][0].tolist()} "
                f"with {self.problem.space.describe(self.anchor.unit[0])}. Narrow the domain or the bounds, "
                "or give a Quadrature whose nodes avoid that part."
            )
        self.belief = Belief(self.anchor, priors, [smoother.solver for smoother in smoothers])
        self.reality = self.belief.mean(self.tangent, [smoother.basis for smoother in smoothers])

    def covariance(self, functions: Tensor) -> Tensor:
        """The covariance (R, R) of the inner products of reality with ``functions`` (R, N, k)."""
        loads = functions * self.problem.quadrature.weights[:, None]
        return self.belief.functionals(loads, self.tangent, self.smoothers).covariance
