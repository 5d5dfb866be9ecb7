"""L2 calibration."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor

from ..discrepancy.family import families
from ..pilot.model import CalibrationModel
from ..search.objective import Expansion
from .base import Loss
from .formula import Formula, distance_on_nodes

__all__ = ["L2", "L2Loss"]


class L2(Formula):
    label = "L2"
    efficient = True
    reality: Tensor
    """(N, k): ζ̂ on the nodes."""

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__(model)
        self.register_buffer("reality", self._regression())

    def _regression(self, x: Tensor | None = None) -> Tensor:
        """Ordinary kriging of y, at ``x`` or else on the nodes."""
        observations, process = self.problem.observations, self.model.process
        means = torch.stack([response.mean.mean() for response in observations.responses])
        constants = torch.diag(torch.ones_like(means))[:, observations.columns]
        gram, coefficients = process.reduce(torch.cat([constants, (observations.mean - means @ constants)[None]]))
        levels = torch.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return means + levels + process.smooth(coefficients[-1] - levels @ coefficients[:-1], x)

    def tuned(self) -> Self:
        if not self.problem.data.controls:  # there are no hyperparameters
            return self
        priors = []
        for family in families(self.problem, self.model.tuning):
            y = family.response.mean
            priors.append(family.prior(family.evidence(y - y.mean(), torch.ones_like(y)[None])))
        return self.replace(self.model.under(priors))

    def forward(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.reality - self.problem.at_nodes(points))

    def expand(self, points: Tensor) -> Expansion:
        return distance_on_nodes(self.problem, self.reality, *self.problem.at_nodes.linearise(points))

    def discrepancy(self, point: Tensor, x: Tensor) -> Tensor:
        return self._regression(x) - self.problem.simulator.at(x)(point[None])[0]


class L2Loss(Loss, formula=L2):
    r"""Tuo and Wu: the distance to a kernel ridge regression of y about a constant, with its own hyperparameters.

    .. math:: L_2(\theta) = \lVert \hat\zeta - y^s(\cdot, \theta) \rVert^2

    The arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> L2Loss(simulator, x, y, bounds=[(0, 3)], domain=[(0, 5)]).theta
    """

    formula: L2

    @property
    def reality(self) -> Tensor:
        return self.formula.reality
