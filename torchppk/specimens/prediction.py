"""Predictions for specimens that were measured, and for a new one.

A new specimen's θ is drawn from the population, and its discrepancy is that of a measured specimen, chosen by lot.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..inference.prediction import Prediction
from ..inference.target import check_level, quantiles
from ..model.posing import Problem
from ..model.reality import Tangent, tangent_of
from ..model.simulator_error import SimulatorError
from ..problem.axes import check_positive
from ..problem.placement import Placement
from ..simulators.derivatives import no_graph
from .estimate import Estimate
from .labels import NEW

__all__ = ["SpecimenPrediction"]

_LENDERS = 16  # the best-measured specimens, whose discrepancies stand for a new one's
_DRAWS = 1024
_COSTLY_DRAWS = 256  # where each is a call of an expensive simulator


class _Measured:
    """One measured specimen at the settings ``x``. Values are (n, k), in units of the scale."""

    def __init__(self, estimate: Estimate, specimen: int, x: Tensor) -> None:
        self.estimate, self.specimen, self.x = estimate, specimen, x
        self.problem: Problem = estimate.cohort.problems[specimen]
        point = estimate.points[specimen]
        self.problem.simulator.check_settings(x, point)
        self.tangent: Tangent = tangent_of(self.problem.simulator.at(x), point)
        self.simulator = self.tangent.values
        self.discrepancy = estimate.discrepancy(specimen, self.tangent, x)

    def reality(self, draws: slice, rng: np.random.Generator) -> Tensor:
        """Return pointwise draws (D, n, k)."""
        errors, variance = self.estimate.reality_errors(self.specimen, self.tangent, self.x, draws)
        rest = like(rng.standard_normal((len(errors), 1, 1)), errors) * variance.sqrt()
        return self.simulator + self.discrepancy + errors + rest

    def simulated(self, rng: np.random.Generator) -> Tensor:
        return _simulate(self.problem, self.x, self.estimate.draws.points[:, self.specimen], rng)

    def draws(self, of: str, rng: np.random.Generator) -> Tensor:
        if of == "simulator":
            return self.simulated(rng)
        reality = self.reality(slice(None), rng)
        if of == "reality":
            return reality
        simulated = self.simulated(rng)
        return reality[: len(simulated)] - simulated


class _New:
    """A specimen that was not measured. Its estimate is the simulator at μ, plus the mean of the discrepancies."""

    def __init__(self, estimate: Estimate, x: Tensor) -> None:
        cohort = estimate.cohort
        self.estimate, self.x, self.problem = estimate, x, cohort.fullest
        self.lenders = [_Measured(estimate, specimen, x) for specimen in cohort.by_size[:_LENDERS]]
        typical = estimate.points[0].clone()
        typical[cohort.own] = estimate.mode.mean
        self.simulator = self.problem.simulator.at(x)(cohort.space.confine(typical)[None])[0]
        self.discrepancy = torch.stack([lender.discrepancy for lender in self.lenders]).mean(0)

    def draws(self, of: str, rng: np.random.Generator) -> Tensor:
        draws, count = self.estimate.draws, len(self.lenders)
        lent = [each.reality(slice(i, None, count), rng) - each.simulator for i, each in enumerate(self.lenders)]
        discrepancy = torch.cat(lent)[rng.permutation(len(draws.mean)).tolist()]
        if of == "discrepancy":
            return discrepancy
        points, scores = draws.points[:, 0].clone(), like(rng.standard_normal(draws.mean.shape), draws.mean)
        points[:, self.estimate.cohort.own] = draws.mean + (draws.root @ scores[..., None])[..., 0]
        simulated = _simulate(self.problem, self.x, points, rng)
        return simulated if of == "simulator" else simulated + discrepancy[: len(simulated)]


def _simulate(problem: Problem, x: Tensor, points: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the true simulator (D, n, k) at the first of the draws ``points``, with an emulator's error."""
    points = problem.space.confine(points[: _DRAWS if problem.simulator.is_cheap else _COSTLY_DRAWS])
    evaluator, error = problem.simulator.at(x), SimulatorError(problem, len(points), rng)
    values = by_rows(evaluator, points, width=evaluator.width)
    return error.add(values, points, torch.arange(len(points), device=x.device), error.prepare(x))


class SpecimenPrediction(Prediction):
    """A :class:`Prediction` whose rows belong to the specimens ``numbers``. It is not differentiable in x."""

    def __init__(self, estimate: Estimate, numbers: list[int], x: Tensor, level: float, placement: Placement) -> None:
        self._estimate, self._problem, self._deliver = estimate, estimate.cohort.fullest, placement.deliver
        self.x, self.level = placement.deliver(x), check_level(level)
        check_positive(x, self._problem.domain.log, self._problem.data.controls, "x")
        self._rows = {number: np.flatnonzero(np.equal(numbers, number)).tolist() for number in set(numbers)}
        with no_graph():
            self._specimens = [
                _New(estimate, x[rows]) if number == NEW else _Measured(estimate, number, x[rows])
                for number, rows in self._rows.items()
            ]
        parts = [torch.stack([each.simulator, each.discrepancy], -1) for each in self._specimens]
        self.simulator, self.discrepancy = self._for_user(torch.cat(parts)[self._order])
        self.mean = self.simulator + self.discrepancy

    @cached_property
    def _order(self) -> list[int]:
        return np.argsort([row for rows in self._rows.values() for row in rows]).tolist()

    def _for_user(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        """The specimens' column is a control to the user, so there is a row for each row of x."""
        data = self._problem.data
        first, second = data.parts.join(pair.movedim(-1, 0) * data.scale).squeeze(2)
        return self._deliver(first.contiguous()), self._deliver(second.contiguous())

    def _ends(self, of: str) -> Tensor:
        ends, noise = [], [prior.noise_variance**0.5 for prior in self._estimate.priors]
        for each in self._specimens:
            rng = np.random.default_rng([self._estimate.options.seed, 7])
            with no_graph():
                draws = each.draws("reality" if of == "measurement" else of, rng)
            if of == "measurement":
                draws = draws + like(rng.standard_normal((len(draws), 1, 1)) * noise, draws)
            centre = each.simulator * (of != "discrepancy") + each.discrepancy * (of != "simulator")
            ends.append(quantiles(draws, self.level, centre))
        return torch.cat(ends)[self._order]
