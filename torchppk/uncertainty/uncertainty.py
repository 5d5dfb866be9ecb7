"""All that is known of θ* from one model, whichever method gives the estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..discrepancy.mixture import RealityMixture
from ..losses.estimated_l2 import EstimatedL2Loss
from ..pilot.building import build_mixture
from ..pilot.model import CalibrationModel
from ..problem.quadrature import Quadrature
from ..problem.simulator_error import SimulatorError
from ..search.edges import find_again
from .draws import ParameterDraws
from .linearisation import Linearisation

__all__ = ["NEAR", "Uncertainty"]

NEAR = 0.05
"""Of the span: a minimum of one loss that is this near one of another is the same."""

_SAME_CENTRE = 3.0  # standard errors
_SAME_SPREAD = 0.1  # of a standard error, for the worst parameter
_ERROR_DRAWS = 128  # enough for a standard error, to about 6%


class Uncertainty:
    """``basins`` (B, q) are the minima of ``loss``, best first. Each part is computed on first use."""

    def __init__(self, loss: EstimatedL2Loss, basins: Tensor, coarser: Sequence[Uncertainty] = ()) -> None:
        """``coarser`` are the same on earlier rules."""
        self._coarser = list(coarser)
        self.loss, self.basins, self.model = loss, basins, loss.model
        self._finer: dict[int, Uncertainty] = {}

    @classmethod
    def of(cls, model: CalibrationModel) -> Uncertainty:
        loss = EstimatedL2Loss(model)
        return cls(loss, loss.search().point)

    def _is_known(self, points: Tensor) -> Tensor:
        return ((points[:, None] - self.basins).abs() < NEAR * self.linearisation.span).all(-1).any(1)

    def extended(self, guesses: Tensor) -> Uncertainty:
        """With any further basins that the first of ``guesses`` (B, q), or any better one, leads to."""
        values = self.loss.landscape.values(torch.cat([self.basins[:1], guesses]))
        is_promising = values[1:] <= values[:2].max()
        guesses = guesses[is_promising & ~self._is_known(guesses)]
        if not len(guesses):
            return self
        basins = self.loss.landscape.search(guesses[:0], guesses).point
        is_known = self._is_known(basins)
        if is_known.all():
            return self
        basins = torch.cat([self.basins, basins[~is_known]])
        return Uncertainty(self.loss, basins[self.loss.landscape.values(basins).argsort(stable=True)])

    def on(self, rule: Quadrature) -> Uncertainty:
        """The same on the next standard ``rule``. Methods that are compared ask for the same ones."""
        if len(rule.nodes) not in self._finer:
            loss = EstimatedL2Loss(self.model.on(rule), self.loss.scan)
            self._finer[len(rule.nodes)] = Uncertainty(
                loss, find_again(loss.landscape, self.basins).point, [*self._coarser, self]
            )
        return self._finer[len(rule.nodes)]

    @cached_property
    def _simulator_error(self) -> SimulatorError:
        return SimulatorError(self.model.problem, _ERROR_DRAWS, np.random.default_rng([self.model.tuning.seed, 1]))

    @cached_property
    def linearisation(self) -> Linearisation:
        """About the best basin."""
        return Linearisation(self.loss, self.basins[0], self._simulator_error)

    @cached_property
    def mixture(self) -> RealityMixture:
        return build_mixture(self.model)

    @cached_property
    def draws(self) -> ParameterDraws:
        """Their centre needs fine nodes, but their spread does not. So a large problem takes them from coarse ones."""
        if self.loss.landscape.cheap and not self.loss.landscape.is_small:
            for coarse in self._coarser:
                if self._spreads_like(coarse):
                    return coarse.draws.moved(self.basins[0] - coarse.basins[0])
        return ParameterDraws(self.linearisation, self.basins, self.mixture)

    def _spreads_like(self, other: Uncertainty) -> bool:
        ours, theirs = self.linearisation.standard_error, other.linearisation.standard_error
        is_near = (self.basins[0] - other.basins[0]).abs() <= _SAME_CENTRE * ours
        return bool((is_near & ((ours - theirs).abs() <= _SAME_SPREAD * ours)).all())

    def lead(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """By how much the loss at each of ``points[1:]`` exceeds that at ``points[0]``, and its standard error."""
        discrepancy = self.loss.discrepancy(points)
        values = self.model.problem.squared_norm(discrepancy)
        of_data = 4 * self.model.error_covariance(discrepancy[1:] - discrepancy[0]).diagonal()
        errors = self._simulator_error.on_loss(points, discrepancy)
        of_simulator = (errors[:, 1:] - errors[:, :1]).var(0)
        return values[1:] - values[0], (of_data.clamp(min=0) + of_simulator).sqrt()
