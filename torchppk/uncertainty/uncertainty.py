"""All that is known of θ* from one model, whichever method gives the estimate."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from torch import Tensor

from ..discrepancy.mixture import RealityMixture
from ..losses.estimated_l2 import EstimatedL2Loss
from ..pilot.building import build_mixture
from ..problem.simulator_error import SimulatorError
from .draws import ParameterDraws
from .linearisation import Linearisation

__all__ = ["Uncertainty"]

_ERROR_DRAWS = 128  # enough for a standard error, to about 6%


class Uncertainty:
    """``basins`` (B, q) are the minima of ``loss``, best first. Each part is computed on first use."""

    def __init__(self, loss: EstimatedL2Loss, basins: Tensor) -> None:
        self.loss, self.basins, self.model = loss, basins, loss.model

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
        return ParameterDraws(self.linearisation, self.basins, self.mixture)

    def lead(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """By how much the loss at each of ``points[1:]`` exceeds that at ``points[0]``, and its standard error."""
        discrepancy = self.loss.discrepancy(points)
        values = self.model.problem.squared_norm(discrepancy)
        of_data = 4 * self.loss.reality.covariance(discrepancy[1:] - discrepancy[0]).diagonal()
        errors = self._simulator_error.on_loss(points, discrepancy)
        of_simulator = (errors[:, 1:] - errors[:, :1]).var(0)
        return values[1:] - values[0], (of_data.clamp(min=0) + of_simulator).sqrt()
