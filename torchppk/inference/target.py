"""The posterior of the target θ*, which every method shares, and the intervals and bands that come from it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..losses.batch_loss import EstimatedL2Loss
from ..model.calibration_model import CalibrationModel
from ..model.mixture import RealityMixture
from ..model.simulator_error import SimulatorError
from ..problem.quadrature import Quadrature
from ..search.objective import find_again
from .draws import ParameterDraws
from .linearisation import Linearisation

__all__ = ["NEAR", "Refinements", "TargetPosterior", "check_level", "half_width", "quantiles"]


NEAR = 0.05
"""The share of the span within which the minima of two losses count as the same."""

_SAME_CENTRE = 3.0  # standard errors
_SAME_SPREAD = 0.1  # of a standard error, for the worst parameter
_ERROR_DRAWS = 128  # enough for a standard error, to about 6%


class TargetPosterior:
    """The posterior of θ*, about the minima ``basins`` (B, q) of ``loss``. Each part is computed on first use."""

    def __init__(self, loss: EstimatedL2Loss, basins: Tensor, coarser: Sequence[TargetPosterior] = ()) -> None:
        """``coarser`` holds the same posterior on earlier rules."""
        self._coarser = list(coarser)
        self.loss, self.basins, self.model = loss, basins, loss.model

    def on(self, rule: Quadrature) -> TargetPosterior:
        """Return the same posterior on a finer ``rule``."""
        loss = EstimatedL2Loss(self.model.on(rule))
        return TargetPosterior(loss, find_again(loss.objective(), self.basins).point, [*self._coarser, self])

    @cached_property
    def _simulator_error(self) -> SimulatorError:
        return SimulatorError(self.model.problem, _ERROR_DRAWS, np.random.default_rng([self.model.options.seed, 1]))

    @cached_property
    def linearisation(self) -> Linearisation:
        """The local model about the best basin."""
        return Linearisation(self.loss, self.basins[0], self._simulator_error)

    @cached_property
    def mixture(self) -> RealityMixture:
        return self.model.mixture()

    @cached_property
    def draws(self) -> ParameterDraws:
        """Their centre needs fine nodes, but their spread does not, so they come from the coarsest that will do."""
        for coarse in self._coarser if self.loss.objective().budget.is_cheap else ():  # else it would only cost calls
            if self._spreads_like(coarse):
                return coarse.draws.moved(self.basins[0] - coarse.basins[0])
        return ParameterDraws(self.linearisation, self.basins, self.mixture)

    def _spreads_like(self, other: TargetPosterior) -> bool:
        ours, theirs = self.linearisation.standard_error, other.linearisation.standard_error
        is_near = (self.basins[0] - other.basins[0]).abs() <= _SAME_CENTRE * ours
        return bool((is_near & ((ours - theirs).abs() <= _SAME_SPREAD * ours)).all())

    def loss_difference(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the excess of the loss at each of ``points[1:]`` over that at ``points[0]``, and its error."""
        discrepancy = self.loss.misfit(points)
        values = self.model.problem.squared_norm(discrepancy)
        of_data = 4 * self.model.error_covariance(discrepancy[1:] - discrepancy[0]).diagonal()
        errors = self._simulator_error.on_loss(points, discrepancy)
        of_simulator = (errors[:, 1:] - errors[:, :1]).var(0)
        return values[1:] - values[0], (of_data.clamp(min=0) + of_simulator).sqrt()


class Refinements:
    """The posterior of θ* on the nodes of ``model``, and on each finer rule. Methods that are compared share it.

    A posterior refers only to coarser ones. A cycle of references would hold a fit's memory after the fit is dropped.
    """

    def __init__(self, model: CalibrationModel) -> None:
        loss = EstimatedL2Loss(model)
        self.first = TargetPosterior(loss, loss.search().point)
        self._finer: dict[int, TargetPosterior] = {}

    def after(self, coarse: TargetPosterior, rule: Quadrature) -> TargetPosterior:
        """Return the posterior on ``rule``, the standard one that follows that of ``coarse``."""
        if len(rule.nodes) not in self._finer:
            self._finer[len(rule.nodes)] = coarse.on(rule)
        return self._finer[len(rule.nodes)]


def check_level(level: float) -> float:
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level!r}.")
    return float(level)


def quantiles(draws: Tensor, level: float, estimate: Tensor) -> Tensor:
    """Return the ends (..., 2) of the central ``level`` of ``draws`` (D, ...), stretched to hold ``estimate``."""
    low, high = draws.nanquantile(like([(1 - level) / 2, (1 + level) / 2], draws), dim=0)
    return torch.stack([torch.minimum(low, estimate), torch.maximum(high, estimate)], -1)


def half_width(target: TargetPosterior, x: Tensor, centre: Tensor, level: float, noisy: bool) -> Tensor:
    """Return the half width (n, k) of a band about ``centre`` for reality, or if ``noisy`` for a new measurement.

    It comes from the mixture's mean square about the centre, with Student's quantile within each member.
    """
    mixture, tangent = target.mixture, target.loss.reality.simulator.at(x)
    within, between = torch.zeros_like(centre), torch.zeros_like(centre)
    for i, member in enumerate(mixture.members):
        bases = [solver.basis(x) for solver in member.solvers]
        trend, variance = member.spread(x, tangent, bases)
        within += trend.square().sum(-1) + variance
        mean = member.mean(tangent, bases)
        if noisy:
            within += mixture.noise_variance(i, mean)
        between += (mean - centre).square()
    tail = (1 + level) / 2
    student, normal = like(special.stdtrit(mixture.freedom, tail), x), special.ndtri(tail)
    return ((student**2 * within + normal**2 * between) / len(mixture.members)).sqrt()
