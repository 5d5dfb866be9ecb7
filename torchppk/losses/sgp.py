"""Calibration with a scaled Gaussian process."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import START_SIZE, refine_mode
from torchppk_emulators.matern import matern
from torchppk_emulators.shared.arrays import like

from ..discrepancy.covariance import ScaledCovariance, scaled_matrix
from ..discrepancy.family import PriorFamily
from ..discrepancy.prior import DiscrepancyPrior
from .ko import KO, KOLoss

__all__ = ["SGP", "SGPLoss"]

_CONSTRAINTS = 256  # the most nodes on which ‖δ‖ is measured, since their matrix is factored at every step


def _constraints(nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes that have a weight, thinned by systematic sampling if they are many."""
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    if len(nodes) <= _CONSTRAINTS:
        return nodes, weights
    marks = (np.arange(_CONSTRAINTS) + 0.5) / _CONSTRAINTS
    rows, counts = np.unique(np.searchsorted(weights.cpu().numpy().cumsum(), marks), return_counts=True)
    return nodes[rows.tolist()], like(counts / _CONSTRAINTS, weights)


def _scaled_correlation(family: PriorFamily, nodes: Tensor, weights: Tensor, x: Tensor, points: Tensor) -> Tensor:
    """The scaled process's correlation (B, m, m) at ``x``, for each point in hyperparameter space."""
    size, rates, nuggets = len(nodes), points[:, None, :-1].exp(), points[:, -1:].exp()
    inputs = family.standardise(torch.cat([nodes, x]))[:, family.varies] * rates
    matrix = matern(inputs, inputs, family.tuning.nu)
    strength = (family.response.count / nuggets).sqrt()
    root = (weights * strength).sqrt()
    factor = scaled_matrix(matrix[:, :size, :size], root)
    removed = torch.linalg.solve_triangular(factor, root[..., None] * matrix[:, :size, size:], upper=False)
    return matrix[:, size:, size:] - removed.mT @ removed


class SGP(KO):
    label = "SGP"

    def fit_prior(self, family: PriorFamily, evidence: Evidence) -> DiscrepancyPrior:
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
