"""Ordinary least squares."""

from __future__ import annotations

from torch import Tensor

from ..pilot.least_squares import squared_error
from ..pilot.model import CalibrationModel
from ..search.objective import Expansion
from .base import Loss
from .formula import Formula

__all__ = ["LeastSquares", "LeastSquaresLoss"]


class LeastSquares(Formula):
    """Under the noise that the user declared. A form that the library chose would make it another method."""

    uses_nodes = False

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__(model)
        problem, observations = model.problem, model.problem.observations
        self.plain = problem if observations.stated.declares_form else problem.observing(observations.as_stated())

    def forward(self, points: Tensor) -> Tensor:
        return squared_error(self.plain).function(points)

    def expand(self, points: Tensor) -> Expansion:
        return squared_error(self.plain).expand(points)


class LeastSquaresLoss(Loss, formula=LeastSquares):
    r"""Wong, Storlie and Lee: least squares for θ, then a smoother for the discrepancy.

    .. math:: L_{LS}(\theta) = \frac1n \sum_i r_i^2

    The arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> LeastSquaresLoss(simulator, x, y, bounds=[(0, 3)]).theta
    """
