"""Ordinary least squares."""

from __future__ import annotations

from torch import Tensor

from ..model.pilot import squared_error
from ..search.marquardt import QuadraticModel
from .batch_loss import BatchLoss
from .module import Loss

__all__ = ["LeastSquares", "LeastSquaresLoss"]


class LeastSquares(BatchLoss):
    """Least squares, generalised to the working noise, which is even unless the user declared otherwise."""

    label = "LeastSquares"
    uses_nodes = False

    def forward(self, points: Tensor) -> Tensor:
        return squared_error(self.problem).function(points)

    def expand(self, points: Tensor) -> QuadraticModel:
        return squared_error(self.problem).expand(points)


class LeastSquaresLoss(Loss, formula=LeastSquares):
    r"""Wong, Storlie and Lee: least squares for θ, then a smoother for the discrepancy.

    .. math:: L_{LS}(\theta) = \frac1n \sum_i r_i^2

    The arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> LeastSquaresLoss(simulator, x, y, bounds=[(0, 3)]).theta
    """
