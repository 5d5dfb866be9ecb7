"""The estimate for all the specimens, and draws from its posterior.

This is Lindstrom and Bates's (1990) algorithm for nonlinear mixed effects, on the projected kernel loss. In turns, Σ is
fitted to the linearised problem, and θ takes Newton's step on the loss plus the population's penalty. Where the steps
end, each θ is the best fit in L2 to its specimen's estimate of reality, so PPK's direct penalty is least there too.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import bounded_step
from torchppk_emulators.shared.chunks import rows_per_chunk

from ..model.discrepancy import DiscrepancyProcess
from ..model.gaussian_process import DiscrepancyPrior
from ..model.likelihood import GPOptions
from ..model.mixture import KNOWN_FREEDOM
from ..model.reality import Tangent
from ..model.simulator_error import SimulatorError
from ..search.marquardt import Box
from .cohort import Cohort
from .discrepancy import factor_each, fit_priors
from .equations import Equations, Solved, coefficients_of_detail
from .spread import Spread
from .start import least_squares

__all__ = ["Estimate", "PopulationDraws", "estimate"]

_SETTLED = 0.02  # of a specimen's standard error
_ROUNDING = 1e-9  # of a unit step, for data without noise
_MOST_STEPS = 40
_MOST_GROWTH = 2.0  # of the next step: Σ is refitted after each, so a sound one may lengthen the next a little
_LONGEST_STEP = 0.2  # of a parameter's span
_BEND_STEP = 1e-3  # of a unit step: long enough for a Jacobian by differences
_DRAWS = 2048
_MOST_DRAWN = 200_000  # draws times specimens, down to half as many draws
_ERROR_DRAWS = 256


class PopulationDraws(NamedTuple):
    points: Tensor
    """(D, S, q): each specimen's θ*."""
    slopes: Tensor
    """(D, S, q): the slopes of its reality along the sensitivities."""
    mean: Tensor
    """(D, p): μ."""
    root: Tensor
    """(D, p, p): the Cholesky factor of Σ."""


class Estimate:
    """The model about ``points`` (S, q). ``freedom`` is that with which the ``priors``' variances were estimated."""

    def __init__(
        self,
        cohort: Cohort,
        options: GPOptions,
        priors: list[DiscrepancyPrior],
        freedom: float,
        points: Tensor,
        processes: list[DiscrepancyProcess] | None = None,
    ) -> None:
        self.cohort, self.options, self.priors, self.freedom, self.points = cohort, options, priors, freedom, points
        self.problem, self.problems = cohort.fullest, cohort.problems
        self.processes = processes or factor_each(cohort, priors, options.solver)
        self.equations = Equations(cohort, self.processes, points)
        if self.equations.works:
            self._solve()

    def _solve(self) -> None:
        self.spread = Spread(self.equations)
        self.shape = self.spread.mode()
        self.mode = Solved(*(part[0] for part in self.equations.mode(self.spread.root(self.shape[None]))))

    def checked(self) -> Estimate:
        """Return this estimate, or raise if the simulator fails or the population is not identified."""
        specimens = self.cohort.specimens
        for label, tangent, point in zip(specimens.labels, self.equations.tangents, self.points, strict=True):
            if not tangent.values.isfinite().all():
                raise ValueError(
                    f"The simulator fails or returns NaN in the domain of {specimens.column} {label!r}, with "
                    f"{self.cohort.space.describe(point)}. Narrow the domain or the bounds."
                )
        tangled = self.equations.on_ridge()
        if tangled.any():  # the spread could then shrink without end, as the parameters slide along the ridge
            raise ValueError(
                f"A change in {self.cohort.space.list_names(tangled)} is made up by changes in the specimens' own "
                "parameters, so their population is not identified. Hold one of them fixed, or give it a prior."
            )
        return self

    def at(self, points: Tensor) -> Estimate:
        return Estimate(self.cohort, self.options, self.priors, self.freedom, points, self.processes)

    def with_curvature(self) -> Estimate:
        """Allow for the simulator's second derivatives, which matter to θ* where the discrepancy is large."""
        cohort, equations, columns = self.cohort, self.equations, []
        weighted = []
        for specimen, (problem, tangent) in enumerate(zip(cohort.problems, equations.tangents, strict=True)):
            on_nodes = Tangent(*(part[len(problem.data.settings) :] for part in tangent))
            weighted.append(problem.inner.weigh(self.discrepancy(specimen, on_nodes)))
        for move in torch.diag(_BEND_STEP * equations.unit):
            sign = torch.where((self.points + move > cohort.space.upper).any(1, keepdim=True), -1.0, 1.0)
            moved = cohort.at_both.tangents(cohort.everyone, self.points + sign * move)
            changes = (new.jacobian - old.jacobian for new, old in zip(moved, equations.tangents, strict=True))
            products = [torch.tensordot(w, change[-len(w) :], 2) for w, change in zip(weighted, changes, strict=True)]
            columns.append(torch.stack(products) * sign / move.sum())
        bend = torch.stack(columns, -1)
        self.equations = Equations(cohort, self.processes, self.points, (bend + bend.mT) / 2)
        self._solve()
        return self

    def _detail(self, specimen: int) -> tuple[Tensor, Tensor, Tensor]:
        parts = self.cohort.problems[specimen], self.processes[specimen], self.equations.tangents[specimen]
        return coefficients_of_detail(*parts, self.mode.slopes[specimen], self.mode.multipliers[specimen])

    def discrepancy(self, specimen: int, tangent: Tangent, x: Tensor | None = None) -> Tensor:
        """Estimate reality less the simulator (n, k), whose ``tangent`` is at ``x`` or else on the nodes."""
        process, (coefficients, pulled, _) = self.processes[specimen], self._detail(specimen)
        detail = process.smooth(coefficients, x) + process.integrate(pulled[None], x)[0]
        return tangent.jacobian @ self.mode.slopes[specimen] + detail

    def reality_errors(self, specimen: int, tangent: Tangent, x: Tensor, draws: slice) -> tuple[Tensor, Tensor]:
        """Return the error of that estimate: some ``draws`` (D, n, k) of the slopes' part, and the rest's variance."""
        process = self.processes[specimen]
        left = tangent.jacobian.permute(2, 0, 1) - process.smooth(self._detail(specimen)[2], x)
        variances = [
            prior.variance * (prior.covariance.diagonal(x) - smoother.solver.basis(x).square().sum(1)).clamp(min=0)
            for prior, smoother in zip(process.priors, process.smoothers, strict=True)
        ]
        slopes = self.draws.slopes[draws, specimen] - self.mode.slopes[specimen]
        return torch.tensordot(slopes, left, 1), torch.stack(variances, 1)

    def step(self) -> Tensor:
        """Return the allowed step (S, q) that changes each specimen's simulator most nearly as Newton's would."""
        equations, space, wanted = self.equations, self.cohort.space, self.mode.steps
        unit, longest = equations.unit, _LONGEST_STEP * equations.span
        lower = torch.maximum(space.lower - self.points, -longest)
        upper = torch.minimum(space.upper - self.points, longest)
        held = wanted.clamp(lower, upper) * ~self.cohort.is_own
        lower, upper = (torch.where(self.cohort.is_own, end, 0.0) for end in (lower, upper))
        hessian = equations.hessian + _ROUNDING * torch.diag(torch.ones_like(unit))
        gradient = (hessian @ ((held - wanted) / unit)[..., None])[..., 0]
        step, start = bounded_step(gradient, hessian, lower / unit, upper / unit) * unit, self.points + held
        if space.region is not None:
            step = space.region.divert(step, start, gradient / unit, hessian / unit / unit[:, None], (lower, upper))
        return Box.of(space).holding(~self.cohort.is_own, start).confine(start + step) - self.points

    def length(self, step: Tensor) -> float:
        """Measure ``step`` (S, q) by the most that it changes any specimen's simulator, in standard errors."""
        equations = self.equations
        changes = (step[:, None] @ equations.terms.gram @ step[..., None])[:, 0, 0].clamp(min=0).sqrt()
        errors = changes.new_tensor([(each.lam * each.typical_variance) ** 0.5 for each in self.processes])
        return float((changes / errors.clamp(min=_ROUNDING / _SETTLED)).max())

    @property
    def is_settled(self) -> bool:
        return self.length(self.step()) < 10 * _SETTLED

    @cached_property
    def draws(self) -> PopulationDraws:
        rng = np.random.default_rng([self.options.seed, 6])
        count = _DRAWS if _DRAWS * len(self.points) <= _MOST_DRAWN else _DRAWS // 2
        roots = self.spread.root(self.spread.draw(self.shape, count, rng))
        freedom = min(self.freedom, KNOWN_FREEDOM)
        scales = like(np.sqrt(freedom / rng.chisquare(freedom, len(roots))), roots)
        size = rows_per_chunk(4 * self.spread.width)
        parts = [self.equations.draw(*pair, rng) for pair in zip(roots.split(size), scales.split(size), strict=True)]
        steps, slopes, _, mean = map(torch.cat, zip(*parts, strict=True))
        roots = self.equations.unit[self.cohort.own, None] * roots
        return self._with_simulators_error(PopulationDraws(self.points + steps, slopes, mean, roots), rng)

    def _with_simulators_error(self, draws: PopulationDraws, rng: np.random.Generator) -> PopulationDraws:
        """Move the draws by an emulator's error. It is one function for all the specimens, so it may move μ whole."""
        cohort, own = self.cohort, self.cohort.own
        error = SimulatorError(cohort.fullest, _ERROR_DRAWS, rng)
        if not error:
            return draws
        products, every = [], torch.arange(error.count, device=self.points.device)
        for problem, tangent, point in zip(cohort.problems, self.equations.tangents, self.points, strict=True):
            jacobian = tangent.jacobian[len(problem.data.settings) :]
            nothing = jacobian.new_zeros(error.count, *jacobian.shape[:2])
            errors = error.add(nothing, point.expand(error.count, -1), every, error.prepare(problem.quadrature.nodes))
            products.append(-torch.tensordot(problem.inner.weigh(errors), jacobian, 2))
        shifts = self.equations.best_fit_shift(torch.stack(products, 1)).repeat(len(draws.mean) // error.count, 1, 1)
        points = draws.points + shifts
        stretch = points[..., own].std(1) / draws.points[..., own].std(1)
        mean = draws.mean + shifts[..., own].mean(1)
        return draws._replace(points=points, mean=mean, root=stretch[..., None] * draws.root)


def _settle(current: Estimate) -> Estimate:
    """Take Newton's steps. They are halved if the next is no shorter, and retracted if it is far longer."""
    share, step = 1.0, current.step()
    for _ in range(min(_MOST_STEPS, current.cohort.fullest.simulator.search.iterations)):
        if share * current.length(step) < _SETTLED:
            break
        trial = current.at(current.points + share * step)
        next_step = trial.step() if trial.equations.works else None
        growth = math.inf if next_step is None else trial.length(next_step) / current.length(step)
        share = share / 2 if growth >= 1 else min(1.5 * share, 1.0)
        if next_step is not None and growth < _MOST_GROWTH:
            current, step = trial, next_step
    return current


def estimate(cohort: Cohort, options: GPOptions) -> Estimate:
    points = least_squares(cohort, options.seed)
    return _settle(Estimate(cohort, options, *fit_priors(cohort, options, points), points).checked()).with_curvature()
