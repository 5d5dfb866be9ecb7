"""Kennedy–O'Hagan calibration, with an ordinary and with a scaled Gaussian process."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import START_SIZE, LogMarginalPosterior, refine_mode
from torchppk_emulators.matern import matern
from torchppk_emulators.shared.arrays import like

from ..model.gaussian_process import DiscrepancyPrior, ScaledCovariance, scaled_matrix
from ..model.likelihood import PriorFamily, residual_evidence
from ..model.pilot import residuals_and_slopes
from ..search.marquardt import QuadraticModel
from .batch_loss import BatchLoss, global_minima
from .module import Loss

__all__ = ["KOLoss", "SGPLoss"]


_ROUNDS = 8  # the turns usually settle in three or four
_SETTLED = 1e-4  # a move of θ, as a share of its size, that no longer changes the hyperparameters


class KO(BatchLoss):
    label = "KO"
    targets_l2 = False
    uses_nodes = False

    def forward(self, points: Tensor) -> Tensor:
        process = self.model.process
        residuals = self.problem.observations.residuals(self.problem.at_data(points))
        squares = process.gram_and_coefficients(residuals[:, None])[0][:, 0, 0]
        return process.lam * (squares + process.scatter)

    def expand(self, points: Tensor) -> QuadraticModel:
        process = self.model.process
        gram = process.lam * process.gram_and_coefficients(residuals_and_slopes(self.problem, points))[0]
        return QuadraticModel(gram[:, 0, 0] + process.lam * process.scatter, -2 * gram[:, 0, 1:], 2 * gram[:, 1:, 1:])

    def fit_prior(self, family: PriorFamily, evidence: LogMarginalPosterior) -> DiscrepancyPrior:
        return family.prior(evidence)

    def tuned(self) -> Self:
        """Fit θ and the hyperparameters by turns, until they reach their joint mode."""
        if not self.model.learns_discrepancy:
            return self
        formula, point = self, self.model.pilot.point
        for _ in range(_ROUNDS):
            priors = [self.fit_prior(*pair) for pair in residual_evidence(self.problem, self.model.options, point)]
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


_CONSTRAINTS = 256  # the most nodes on which ‖δ‖ is measured, since their matrix is factored at every step


def _constraints(nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Keep the nodes that have a weight, and thin them by systematic sampling if they are many."""
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    if len(nodes) <= _CONSTRAINTS:
        return nodes, weights
    marks = (np.arange(_CONSTRAINTS) + 0.5) / _CONSTRAINTS
    rows, counts = np.unique(np.searchsorted(weights.cpu().numpy().cumsum(), marks), return_counts=True)
    return nodes[rows.tolist()], like(counts / _CONSTRAINTS, weights)


def _scaled_correlation(family: PriorFamily, nodes: Tensor, weights: Tensor, x: Tensor, points: Tensor) -> Tensor:
    """Compute the scaled process's correlation (B, m, m) at ``x``, for each point in hyperparameter space."""
    size, rates, nuggets = len(nodes), points[:, None, :-1].exp(), points[:, -1:].exp()
    inputs = family.standardise(torch.cat([nodes, x]))[:, family.varies] * rates
    matrix = matern(inputs, inputs, family.options.nu)
    strength = (family.response.count / nuggets).sqrt()
    root = (weights * strength).sqrt()
    factor = scaled_matrix(matrix[:, :size, :size], root)
    removed = torch.linalg.solve_triangular(factor, root[..., None] * matrix[:, :size, size:], upper=False)
    return matrix[:, size:, size:] - removed.mT @ removed


class SGP(KO):
    label = "SGP"

    def fit_prior(self, family: PriorFamily, evidence: LogMarginalPosterior) -> DiscrepancyPrior:
        column = self.problem.observations.responses.index(family.response)
        nodes, weights = _constraints(self.problem.quadrature.nodes, self.problem.weights[:, column])
        point = family.mode(evidence)
        if family.given is None:
            scaled = replace(evidence, correlation=partial(_scaled_correlation, family, nodes, weights))
            point = refine_mode(scaled.subset(2 * START_SIZE), point[None], family.nugget_limits()).point[0]
        base = family.prior(evidence, point)
        strength = (family.response.count / base.nugget) ** 0.5
        return base._replace(covariance=ScaledCovariance(base.covariance, nodes, weights, strength))


class SGPLoss(KOLoss, formula=SGP):
    r"""Gu and Wang's scaled Gaussian process: Kennedy–O'Hagan under a prior that favours a small discrepancy.

    .. math:: L_{SGP}(\theta) = \min_\delta \frac1n \sum_i (r_i - \delta(x_i))^2 + \lambda \lVert \delta \rVert_K^2
              + \lambda \lambda_z \lVert \delta \rVert_{L_2}^2, \qquad \lambda_z = \lambda^{-1/2}

    The arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> SGPLoss(simulator, x, y, bounds=[(0, 3)]).theta
    """
