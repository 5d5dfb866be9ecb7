"""L2 calibration, and the exact losses to which the estimated ones tend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_matrix, like
from torchppk_emulators.shared.chunks import by_rows

from ..kernels.projection import orthonormalise
from ..model.calibration_model import CalibrationModel
from ..model.likelihood import families
from ..problem.quadrature import Quadrature
from ..search.marquardt import QuadraticModel
from ..simulators.simulator import Simulator
from .batch_loss import BatchLoss, distance_on_nodes
from .module import Loss

__all__ = ["L2Loss", "l2_loss", "pkl2_loss"]


class L2(BatchLoss):
    label = "L2"
    efficient = True
    reality: Tensor
    """(N, k): ζ̂ on the nodes."""

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__(model)
        self.register_buffer("reality", self._regression())

    def _regression(self, x: Tensor | None = None) -> Tensor:
        """Estimate reality by ordinary kriging of y, at ``x`` or else on the nodes."""
        observations, process = self.problem.observations, self.model.process
        means = torch.stack([response.mean.mean() for response in observations.responses])
        constants = torch.diag(torch.ones_like(means))[:, observations.columns]
        gram, coefficients = process.gram_and_coefficients(
            torch.cat([constants, (observations.mean - means @ constants)[None]])
        )
        levels = torch.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return means + levels + process.smooth(coefficients[-1] - levels @ coefficients[:-1], x)

    def tuned(self) -> Self:
        if not self.model.learns_discrepancy:
            return self
        priors = []
        for family in families(self.problem, self.model.options):
            y = family.response.mean
            priors.append(family.prior(family.evidence(y - y.mean(), torch.ones_like(y)[None])))
        return self.replace(self.model.under(priors))

    def forward(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.reality - self.problem.at_nodes(points))

    def expand(self, points: Tensor) -> QuadraticModel:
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


def _limit(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, rule: Quadrature, project: bool) -> Tensor:
    nodes, weights = rule.nodes, rule.weights
    truth = as_matrix(reality(nodes.clone()), "reality(x)", nodes.device)
    if truth.shape != (len(nodes), 1):
        raise ValueError(f"reality must give one value for each row of x, not shape {tuple(truth.shape)}.")
    theta = torch.atleast_1d(like(theta, nodes))
    flat = theta.reshape(-1, theta.shape[-1])
    wrapped = Simulator.around(simulator, flat, nodes)
    at_nodes = wrapped.at(nodes)

    def function(points: Tensor) -> Tensor:
        if not project:
            return (truth - at_nodes(points))[..., 0].square() @ weights
        values, jacobian = at_nodes.linearise(points)
        basis = orthonormalise(jacobian[:, :, 0].mT, weights, wrapped.differentiator.rank_tolerance)
        return ((basis * weights) @ (truth - values)).square().sum((1, 2))

    width = len(nodes) * (1 + flat.shape[1])
    return by_rows(function, wrapped.space.to_point(flat), width=width).reshape(theta.shape[:-1])


def l2_loss(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, quadrature: Quadrature) -> Tensor:
    r""":math:`\lVert \zeta - y^s(\cdot, \theta) \rVert^2`, whose minimiser is θ*. (..., q) gives (...)."""
    return _limit(reality, simulator, theta, quadrature, project=False)


def pkl2_loss(reality: Callable[[Tensor], Any], simulator: Any, theta: Any, quadrature: Quadrature) -> Tensor:
    r"""The squared norm of the discrepancy's part along :math:`g`. (..., q) gives (...).

    The PK loss tends to this plus the noise variance. It is 0 at every stationary point of the L2 loss.
    """
    return _limit(reality, simulator, theta, quadrature, project=True)
