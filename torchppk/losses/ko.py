"""Kennedy–O'Hagan calibration."""

from __future__ import annotations

from typing import Self

from torch import Tensor

from torchppk_emulators.evidence import Evidence

from ..discrepancy.family import PriorFamily, residual_evidence
from ..discrepancy.prior import DiscrepancyPrior
from ..pilot.least_squares import residuals_and_slopes
from ..search.objective import Expansion
from .base import Loss
from .formula import Formula
from .minimise import global_minima

__all__ = ["KO", "KOLoss"]

_ROUNDS = 8  # the turns usually settle in three or four
_SETTLED = 1e-4  # a move of θ, as a share of its size, that no longer changes the hyperparameters


class KO(Formula):
    label = "KO"
    targets_l2 = False
    uses_nodes = False

    def forward(self, points: Tensor) -> Tensor:
        process = self.model.process
        residuals = self.problem.observations.residuals(self.problem.at_data(points))
        squares = process.reduce(residuals[:, None])[0][:, 0, 0]
        return process.lam * (squares + process.scatter)

    def expand(self, points: Tensor) -> Expansion:
        process = self.model.process
        gram = process.lam * process.reduce(residuals_and_slopes(self.problem, points))[0]
        return Expansion(gram[:, 0, 0] + process.lam * process.scatter, -2 * gram[:, 0, 1:], 2 * gram[:, 1:, 1:])

    def fit_prior(self, family: PriorFamily, evidence: Evidence) -> DiscrepancyPrior:
        return family.prior(evidence)

    def tuned(self) -> Self:
        """θ and the hyperparameters at their joint mode, which is found by turns."""
        if not self.problem.data.controls:  # there are no hyperparameters
            return self
        formula, point = self, self.model.pilot.point
        for _ in range(_ROUNDS):
            priors = [self.fit_prior(*pair) for pair in residual_evidence(self.problem, self.model.tuning, point)]
            formula = self.replace(self.model.under(priors))
            previous, point = point, global_minima(formula).point[0]
            if ((point - previous).abs() < _SETTLED * self.problem.space.magnitude(point)).all():
                break
        return formula


class KOLoss(Loss, formula=KO):
    r"""Kennedy and O'Hagan, at the joint mode of θ and the hyperparameters. It does not aim at θ*.

    .. math:: L_{KO}(\theta) = \lambda\, r^\top (K(X, X) + n \lambda I)^{-1} r

    The arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> KOLoss(simulator, x, y, bounds=[(0, 3)]).theta
    """
