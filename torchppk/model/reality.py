"""The posterior of reality for fixed hyperparameters, by universal kriging.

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
    "SLOPE_PRECISION",
    "ErrorView",
    "Functionals",
    "RealityEstimate",
    "RealityPosterior",
    "Tangent",
    "slope_root",
    "tangent_of",
]

SLOPE_PRECISION = 0.1  # of the slopes' prior, per squared width of Θ: nearly flat, so θ may move across all of Θ
_RIDGE = 1e-13  # of the largest eigenvalue: keeps slopes that the data cannot see finite


class Tangent(NamedTuple):
    """The simulator's values (n, k) and Jacobian (n, k, q) at θ₀."""

    values: Tensor
    jacobian: Tensor


def tangent_of(evaluator: Evaluator, point: Tensor) -> Tangent:
    values, jacobian = evaluator.linearise(point[None])
    return Tangent(values[0], jacobian[0].nan_to_num(0.0, 0.0, 0.0))


class _LinearisedSimulator:
    """The simulator's tangent at θ₀ = ``point`` (q,): ``at_data`` at the settings, and ``on_nodes`` on the nodes."""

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
        """Stack the sensitivities and then the residuals (q + 1, m), on the observations of one response."""
        values, jacobian = self.at_data
        residuals = response.mean - values[response.rows, column]
        return torch.cat([jacobian[response.rows, column].T, residuals[None]])


class Functionals(NamedTuple):
    """The posterior covariance of R inner products ⟨ζ, f⟩, in two parts."""

    trend: Tensor
    """(R, q): a square root of the covariance that the unknown slopes give."""
    process: Tensor
    """(blocks, R, R): the covariance that the discrepancy of each block of responses gives."""
    coefficients: list[Tensor]
    """For each block, the weighted functions times the solver's basis, with each response's scaled by its τ."""

    @property
    def covariance(self) -> Tensor:
        return self.trend @ self.trend.T + self.process.sum(0)


class RealityPosterior:
    """The posterior of ζ, with the slopes fitted by generalised least squares. Values are in units of scale.

    ``responses`` are those that ``solvers`` were made for, by default the problem's own. ``is_working`` says whether
    their noise has the working form, which is the one under which θ is estimated.
    """

    def __init__(
        self,
        simulator: _LinearisedSimulator,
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
        grams, self._block_coefficients = zip(
            *(block.solver.gram_and_coefficients(block.gather(rows)) for block in self.blocks), strict=True
        )
        gram = torch.stack(grams).sum(0)
        pairs = zip(self.blocks, self._block_coefficients, strict=True)
        coefficients = [self.sizes[column] * shared for block, shared in pairs for column in block.columns]
        self.root = slope_root(gram[:-1, :-1], simulator.problem.space.extent(simulator.point))
        """(q, q): a square root of the slopes' covariance."""
        self.slopes = self.root @ (gram[-1, :-1] @ self.root)
        self.trend_coefficients = [c[:-1] for c in coefficients]
        self.coefficients = [c[-1] - self.slopes @ c[:-1] for c in coefficients]

    def _rows(self, simulator: _LinearisedSimulator) -> list[Tensor]:
        """Return each response's sensitivities and then residuals, divided by its τ."""
        return [simulator.rows(column, response) / self.sizes[column] for column, response in enumerate(self.responses)]

    def mean(self, tangent: Tangent, bases: Sequence[Tensor]) -> Tensor:
        """Return the posterior mean (n, k) at the points where the solvers have these ``bases``."""
        smooth = torch.stack([b @ c for b, c in zip(bases, self.coefficients, strict=True)], 1)
        return tangent.values + tangent.jacobian @ self.slopes + smooth

    def spread(self, x: Tensor, tangent: Tangent, bases: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the pointwise variance as a square root (n, k, q) of the trend's part, and the process's (n, k)."""
        explained = torch.stack([b @ c.T for b, c in zip(bases, self.trend_coefficients, strict=True)], 1)
        variances = []
        for prior, basis in zip(self.priors, bases, strict=True):
            share = prior.covariance.diagonal(x) - basis.square().sum(1)
            variances.append(prior.variance * share.clamp(min=0))
        return (tangent.jacobian - explained) @ self.root, torch.stack(variances, 1)

    def functionals(self, weighted: Tensor, tangent: Tangent, smoothers: Sequence[Smoother]) -> Functionals:
        """Return the covariance of ⟨ζ, f⟩, for functions f (R, N, k) on the nodes that are ``weighted`` already."""
        scaled = [size * weighted[..., column] for column, size in enumerate(self.sizes)]
        prior = [smoother.integrate(values) @ values.T for smoother, values in zip(smoothers, scaled, strict=True)]
        of_responses = [values @ smoother.basis for smoother, values in zip(smoothers, scaled, strict=True)]
        projected = [block.total(of_responses) for block in self.blocks]
        trend = weighted.flatten(1) @ tangent.jacobian.flatten(0, 1)
        for of_block, part in zip(self._block_coefficients, projected, strict=True):
            trend = trend - part @ of_block[:-1].T
        posterior = [block.total(prior) - part @ part.T for block, part in zip(self.blocks, projected, strict=True)]
        return Functionals(trend @ self.root, torch.stack(posterior), projected)

    def weights(self, functionals: Functionals, simulator: _LinearisedSimulator) -> list[Tensor]:
        """Return each response's kriging weights (R, m): those of its observations in the means of ``functionals``."""
        rows, of_slopes = self._rows(simulator), functionals.trend @ self.root.T
        weights: list[Tensor] = []
        for block, projected in zip(self.blocks, functionals.coefficients, strict=True):
            sensitivities = block.gather(rows)[:-1]
            whole = by_rows(
                partial(_weights, block.solver, sensitivities), of_slopes, projected, width=len(sensitivities.T)
            )
            parts = whole.split([len(self.responses[column].rows) for column in block.columns], 1)
            weights += [part / self.sizes[column] for part, column in zip(parts, block.columns, strict=True)]
        return weights


def _weights(solver: Solver, sensitivities: Tensor, of_slopes: Tensor, projected: Tensor) -> Tensor:
    """Return the kriging weights (R, m). The means are linear in the residuals, so the weights are their gradients."""
    q, m = sensitivities.shape
    with torch.enable_grad():
        residuals = projected.new_zeros(len(projected), m, requires_grad=True)
        gram, coefficients = solver.gram_and_coefficients(torch.cat([sensitivities, residuals]))
        means = (gram[q:, :q] * of_slopes).sum() + (coefficients[q:] * projected).sum()
        return torch.autograd.grad(means, residuals)[0]


def slope_root(information: Tensor, extent: Tensor) -> Tensor:
    """Return a square root of the slopes' posterior covariance, given FᵀC⁻¹F and the widths ``extent`` (q,) of Θ."""
    precision = information + torch.diag(SLOPE_PRECISION / extent.square())
    size = precision.diagonal().abs().sqrt()
    values, vectors = torch.linalg.eigh(precision / size / size[:, None])
    scaled = vectors * (values.clamp(min=0) + _RIDGE * values[-1]).rsqrt()
    return scaled @ vectors.T / size[:, None]  # symmetric, so that the eigenvectors' arbitrary signs cancel


class RealityEstimate:
    """ζ̂, the posterior mean of reality under the fitted hyperparameters: ``values`` (N, k), on the nodes."""

    def __init__(self, problem: Problem, point: Tensor, process: DiscrepancyProcess) -> None:
        self.problem, self.process = problem, process
        self.simulator = _LinearisedSimulator(problem, point)
        smoothers = process.smoothers
        self.posterior = RealityPosterior(self.simulator, process.priors, [smoother.solver for smoother in smoothers])
        self.values = self.posterior.mean(self.simulator.on_nodes, [smoother.basis for smoother in smoothers])

    def smoothers_of(self, member: RealityPosterior) -> list[Smoother]:
        """Return the smoothers on the same nodes for ``member``, which may have other hyperparameters."""
        pairs = zip(self.process.smoothers, member.solvers, strict=True)
        return [own if own.solver is solver else own.under(solver) for own, solver in pairs]

    def covariance(self, functions: Tensor, members: Sequence[RealityPosterior] = ()) -> Tensor:
        """Return the covariance (R, R) of the errors in ⟨ζ̂, f⟩, for ``functions`` f (R, N, k).

        It is averaged over ``members``. By default it is that under the working noise.
        """
        counts, view = Counter(members or [self.posterior]), ErrorView(self, self.problem.inner.weigh(functions))
        covariances = [count * view.under(member)[1].covariance for member, count in counts.items()]
        return torch.stack(covariances).sum(0) / counts.total()


class ErrorView:
    """The error of ⟨ζ̂, f⟩ under other posteriors, for functions f (R, N, k) on the nodes, ``weighted`` already."""

    def __init__(self, estimate: RealityEstimate, weighted: Tensor) -> None:
        self._estimate, self._weighted, self._simulator = estimate, weighted, estimate.simulator

    @cached_property
    def _working_weights(self) -> list[Tensor]:
        posterior, smoothers = self._estimate.posterior, self._estimate.process.smoothers
        functionals = posterior.functionals(self._weighted, self._simulator.on_nodes, smoothers)
        return posterior.weights(functionals, self._simulator)

    def under(self, member: RealityPosterior) -> tuple[Tensor, Functionals]:
        """The centre (N, k) of reality on the nodes, and the spread of the inner products about it.

        A ``member`` under the working form of noise has its own mean for the centre. Any other keeps the estimate's.
        """
        smoothers = self._estimate.smoothers_of(member)
        functionals = member.functionals(self._weighted, self._simulator.on_nodes, smoothers)
        if member.is_working:
            return member.mean(self._simulator.on_nodes, [smoother.basis for smoother in smoothers]), functionals
        process = functionals.process + self.gap(member, functionals)
        return self._estimate.values, functionals._replace(process=process)

    def gap(self, member: RealityPosterior, functionals: Functionals) -> Tensor:
        """Return (a − b)ᵀC(a − b) (blocks, R, R), for the estimate's weights a, and the b and C of ``member``."""
        own_weights, differences = member.weights(functionals, self._simulator), []
        for column, response in enumerate(member.responses):
            working = response.adopt_weights(self._working_weights[column], self._estimate.posterior.responses[column])
            differences.append((working - own_weights[column]) * member.sizes[column])
        return torch.stack([block.solver.covariance_of_sums(block.gather(differences)) for block in member.blocks])
