"""The posterior of reality, for fixed hyperparameters.

Reality is the simulator at the least-squares θ₀, plus its sensitivities there as a linear trend, plus the
discrepancy process. The responses share the trend's slopes, as they share θ.

An estimate of ⟨ζ, f⟩ is a weighted sum aᵀr of the residuals. Under another model, whose own weights are b and whose
observations have the covariance C, its error has that model's posterior variance plus (a − b)ᵀC(a − b). So a form of
noise can set the width of an interval about an estimate in which it had no part.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.chunks import by_rows

from ..problem.observations import Response
from ..simulators.simulator import Evaluator
from .discrepancy import DiscrepancyProcess, Smoother, find_blocks
from .gaussian_process import DiscrepancyPrior, Solver
from .posing import Problem

__all__ = [
    "ErrorView",
    "Functionals",
    "LinearisedSimulator",
    "RealityEstimate",
    "RealityPosterior",
    "Tangent",
    "slope_root",
    "tangent_of",
]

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

    ``responses`` are those that ``solvers`` were made for, by default the problem's own. ``is_working`` says whether
    their noise has the form under which θ is estimated.
    """

    def __init__(
        self,
        simulator: LinearisedSimulator,
        priors: Sequence[DiscrepancyPrior],
        solvers: Sequence[Solver],
        responses: Sequence[Response] | None = None,
        is_working: bool = True,
    ) -> None:
        self.priors, self.solvers, self.blocks = priors, solvers, find_blocks(solvers)
        self.sizes = [prior.variance**0.5 for prior in priors]
        """Each response's τ."""
        self.responses, self.is_working = responses or simulator.problem.observations.responses, is_working
        rows = self._rows(simulator)
        grams, self._whitened = zip(
            *(block.solver.gram_and_coefficients(block.gather(rows)) for block in self.blocks), strict=True
        )
        gram = torch.stack(grams).sum(0)
        pairs = zip(self.blocks, self._whitened, strict=True)
        coefficients = [self.sizes[column] * shared for block, shared in pairs for column in block.columns]
        self.root = slope_root(gram[:-1, :-1], simulator.problem.space.extent(simulator.point))
        """(q, q): a square root of the slopes' covariance."""
        self.slopes = self.root @ (gram[-1, :-1] @ self.root)
        self.trend_coefficients = [c[:-1] for c in coefficients]
        self.coefficients = [c[-1] - self.slopes @ c[:-1] for c in coefficients]

    def _rows(self, simulator: LinearisedSimulator) -> list[Tensor]:
        """For each response, the sensitivities and then the residuals, divided by its τ."""
        return [simulator.rows(column, response) / self.sizes[column] for column, response in enumerate(self.responses)]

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

    def weights(self, functionals: Functionals, simulator: LinearisedSimulator) -> list[Tensor]:
        """For each response, the weights (R, m) of its observations in the posterior means of ``functionals``."""
        rows, of_slopes = self._rows(simulator), functionals.trend @ self.root.T
        weights: list[Tensor] = []
        for block, seen in zip(self.blocks, functionals.seen, strict=True):
            sensitivities = block.gather(rows)[:-1]
            whole = by_rows(partial(_weights, block.solver, sensitivities), of_slopes, seen, width=len(sensitivities.T))
            parts = whole.split([len(self.responses[column].rows) for column in block.columns], 1)
            weights += [part / self.sizes[column] for part, column in zip(parts, block.columns, strict=True)]
        return weights


def _weights(solver: Solver, sensitivities: Tensor, of_slopes: Tensor, seen: Tensor) -> Tensor:
    """(R, m). The means are linear in the residuals, so their weights are their gradients at any residuals."""
    q, m = sensitivities.shape
    with torch.enable_grad():
        residuals = seen.new_zeros(len(seen), m, requires_grad=True)
        gram, coefficients = solver.gram_and_coefficients(torch.cat([sensitivities, residuals]))
        means = (gram[q:, :q] * of_slopes).sum() + (coefficients[q:] * seen).sum()
        return torch.autograd.grad(means, residuals)[0]


def slope_root(information: Tensor, extent: Tensor) -> Tensor:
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
        return [own if own.solver is solver else own.under(solver) for own, solver in pairs]

    def covariance(self, functions: Tensor, members: Sequence[RealityPosterior] = ()) -> Tensor:
        """(R, R): of the errors in the inner products of ζ̂ with ``functions`` (R, N, k).

        It is averaged over ``members``. By default it holds under the working noise.
        """
        counts, view = Counter(members or [self.posterior]), ErrorView(self, self.problem.inner.weigh(functions))
        covariances = [count * view.under(member)[1].covariance for member, count in counts.items()]
        return torch.stack(covariances).sum(0) / counts.total()


class ErrorView:
    """What other posteriors say of the inner products of reality with some functions, whose ``loads`` are (R, N, k)."""

    def __init__(self, estimate: RealityEstimate, loads: Tensor) -> None:
        self._estimate, self._loads, self._simulator = estimate, loads, estimate.simulator

    @cached_property
    def _working_weights(self) -> list[Tensor]:
        posterior, smoothers = self._estimate.posterior, self._estimate.process.smoothers
        functionals = posterior.functionals(self._loads, self._simulator.on_nodes, smoothers)
        return posterior.weights(functionals, self._simulator)

    def under(self, member: RealityPosterior) -> tuple[Tensor, Functionals]:
        """The centre (N, k) of reality on the nodes, and the spread of the inner products about it.

        A ``member`` under the working form of noise has its own mean for the centre. Any other keeps the estimate's.
        """
        smoothers = self._estimate.smoothers_of(member)
        functionals = member.functionals(self._loads, self._simulator.on_nodes, smoothers)
        if member.is_working:
            return member.mean(self._simulator.on_nodes, [smoother.basis for smoother in smoothers]), functionals
        process = functionals.process + self.gap(member, functionals)
        return self._estimate.values, functionals._replace(process=process)

    def gap(self, member: RealityPosterior, functionals: Functionals) -> Tensor:
        """(blocks, R, R): (a − b)ᵀC(a − b), for the estimate's weights a, and the b and C of ``member``."""
        own_weights, differences = member.weights(functionals, self._simulator), []
        for column, response in enumerate(member.responses):
            working = response.adopt_weights(self._working_weights[column], self._estimate.posterior.responses[column])
            differences.append((working - own_weights[column]) * member.sizes[column])
        return torch.stack([block.solver.covariance_of_sums(block.gather(differences)) for block in member.blocks])
