"""The posterior of reality, for fixed hyperparameters.

Reality is the simulator at the least-squares θ₀, plus its sensitivities there as a linear trend, plus the
discrepancy process. The responses share the trend's slopes, as they share θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.observations import Response
from ..problem.problem import Problem
from ..problem.simulator.simulator import Evaluator
from .blocks import find_blocks
from .prior import DiscrepancyPrior
from .process import DiscrepancyProcess
from .smoother import Smoother
from .solvers import Solver

__all__ = ["Functionals", "LinearisedSimulator", "RealityEstimate", "RealityPosterior", "Tangent", "tangent_of"]

_SLOPE_PRECISION = 0.1  # nearly flat: a slope may well move θ across the whole of Θ
_RIDGE = 1e-13  # of the largest eigenvalue: keeps slopes that the data cannot see finite


class Tangent(NamedTuple):
    """The simulator at θ₀."""

    values: Tensor
    """(n, k)."""
    jacobian: Tensor
    """(n, k, q)."""


def tangent_of(evaluator: Evaluator, point: Tensor) -> Tangent:
    values, jacobian = evaluator.linearise(point[None])
    return Tangent(values[0], jacobian[0].nan_to_num(0.0, 0.0, 0.0))


class LinearisedSimulator:
    """The simulator and its sensitivities at θ₀, which is ``point`` (q,).

    Attributes:
        at_data: The tangent at the settings.
        on_nodes: The tangent on the quadrature nodes.
    """

    def __init__(self, problem: Problem, point: Tensor) -> None:
        self.problem, self.point = problem, point
        self.at_data = tangent_of(problem.at_data, point)
        self.on_nodes = tangent_of(problem.at_nodes, point)
        failed = ~self.on_nodes.values.isfinite().all(1)
        if failed.any():
            raise ValueError(
                "The simulator fails or returns NaN in the domain, for one at x = "
                f"{problem.quadrature.nodes[failed][0].tolist()} with {problem.space.describe(point)}. "
                "Narrow the domain or the bounds, or give a Quadrature whose nodes avoid that part."
            )

    def at(self, x: Tensor) -> Tangent:
        return tangent_of(self.problem.simulator.at(x), self.point)

    def rows(self, column: int, response: Response) -> Tensor:
        """(q + 1, m): the sensitivities and then the residuals, on the observations of one response."""
        values, jacobian = self.at_data
        residuals = response.mean - values[response.rows, column]
        return torch.cat([jacobian[response.rows, column].T, residuals[None]])


class Functionals(NamedTuple):
    """The posterior spread of R inner products with reality."""

    trend: Tensor
    """(R, q): a square root of the covariance that the unknown slopes give."""
    process: Tensor
    """(blocks, R, R): the covariance that the discrepancy of each block of responses gives."""
    seen: list[Tensor]
    """For each block, the solver's coefficients of the loads, each response's times its τ."""

    @property
    def covariance(self) -> Tensor:
        return self.trend @ self.trend.T + self.process.sum(0)


class RealityPosterior:
    """Universal kriging. All values are in units of each response's scale.

    ``responses`` are those that ``solvers`` were made for, by default the problem's own.
    """

    def __init__(
        self,
        simulator: LinearisedSimulator,
        priors: Sequence[DiscrepancyPrior],
        solvers: Sequence[Solver],
        responses: Sequence[Response] | None = None,
    ) -> None:
        self.priors, self.solvers, self.blocks = priors, solvers, find_blocks(solvers)
        self.sizes = [prior.variance**0.5 for prior in priors]
        """Each response's τ."""
        responses = responses or simulator.problem.observations.responses
        rows = [simulator.rows(column, response) / self.sizes[column] for column, response in enumerate(responses)]
        grams, self._whitened = zip(*(block.solver.reduce(block.gather(rows)) for block in self.blocks), strict=True)
        gram = torch.stack(grams).sum(0)
        pairs = zip(self.blocks, self._whitened, strict=True)
        coefficients = [self.sizes[column] * shared for block, shared in pairs for column in block.columns]
        self.root = _inverse_root(gram[:-1, :-1], simulator.problem.space.extent(simulator.point))
        """(q, q): a square root of the slopes' covariance."""
        self.slopes = self.root @ (gram[-1, :-1] @ self.root)
        self.trend_coefficients = [c[:-1] for c in coefficients]
        self.coefficients = [c[-1] - self.slopes @ c[:-1] for c in coefficients]

    def mean(self, tangent: Tangent, bases: Sequence[Tensor]) -> Tensor:
        """(n, k), at the points where the solvers have these ``bases``."""
        smooth = torch.stack([b @ c for b, c in zip(bases, self.coefficients, strict=True)], 1)
        return tangent.values + tangent.jacobian @ self.slopes + smooth

    def spread(self, x: Tensor, tangent: Tangent, bases: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """At each point, a root (n, k, q) of the slopes' variance, and the process's variance (n, k)."""
        explained = torch.stack([b @ c.T for b, c in zip(bases, self.trend_coefficients, strict=True)], 1)
        variances = []
        for prior, basis in zip(self.priors, bases, strict=True):
            share = prior.covariance.diagonal(x) - basis.square().sum(1)
            variances.append(prior.variance * share.clamp(min=0))
        return (tangent.jacobian - explained) @ self.root, torch.stack(variances, 1)

    def functionals(self, loads: Tensor, tangent: Tangent, smoothers: Sequence[Smoother]) -> Functionals:
        """``loads`` (R, N, k) are functions on the nodes times the weights; ``tangent`` is on the nodes."""
        sized = [size * loads[..., column] for column, size in enumerate(self.sizes)]
        before = [smoother.integrate(load) @ load.T for smoother, load in zip(smoothers, sized, strict=True)]
        of_responses = [load @ smoother.basis for smoother, load in zip(smoothers, sized, strict=True)]
        seen = [block.total(of_responses) for block in self.blocks]
        trend = loads.flatten(1) @ tangent.jacobian.flatten(0, 1)
        for whitened, part in zip(self._whitened, seen, strict=True):
            trend = trend - part @ whitened[:-1].T
        after = [block.total(before) - part @ part.T for block, part in zip(self.blocks, seen, strict=True)]
        return Functionals(trend @ self.root, torch.stack(after), seen)


def _inverse_root(information: Tensor, extent: Tensor) -> Tensor:
    """A root of the slopes' covariance, from what the data say of them. ``extent`` (q,) is the width of Θ."""
    precision = information + torch.diag(_SLOPE_PRECISION / extent.square())
    size = precision.diagonal().abs().sqrt()
    values, vectors = torch.linalg.eigh(precision / size / size[:, None])
    scaled = vectors * (values.clamp(min=0) + _RIDGE * values[-1]).rsqrt()
    return scaled @ vectors.T / size[:, None]  # symmetric, so that the eigenvectors' arbitrary signs cancel


class RealityEstimate:
    """ζ̂, the posterior mean of reality under the fitted hyperparameters: ``values`` (N, k), on the nodes."""

    def __init__(self, problem: Problem, point: Tensor, process: DiscrepancyProcess) -> None:
        self.problem, self.process = problem, process
        self.simulator = LinearisedSimulator(problem, point)
        smoothers = process.smoothers
        self.posterior = RealityPosterior(self.simulator, process.priors, [smoother.solver for smoother in smoothers])
        self.values = self.posterior.mean(self.simulator.on_nodes, [smoother.basis for smoother in smoothers])

    def smoothers_of(self, member: RealityPosterior) -> list[Smoother]:
        """For a posterior under other hyperparameters."""
        pairs = zip(self.process.smoothers, member.solvers, strict=True)
        return [own if own.solver is solver else Smoother(solver, own.nodes, reused=False) for own, solver in pairs]

    def covariance(self, functions: Tensor) -> Tensor:
        """The covariance (R, R) of the inner products of reality with ``functions`` (R, N, k)."""
        loads = self.problem.inner.weigh(functions)
        return self.posterior.functionals(loads, self.simulator.on_nodes, self.process.smoothers).covariance
