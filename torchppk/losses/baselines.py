"""The methods that the paper compares with. Each takes the arguments of :class:`torchppk.PKLoss`."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import START_SIZE, refine_mode
from torchppk_emulators.matern import matern

from ..gp.covariance import ScaledCovariance, scaled_matrix
from ..gp.smoother import Prior
from ..gp.tuning import Family
from .base import Loss
from .model import Model, families, residual_evidence, squared_error
from .search import Landscape

__all__ = ["KOLoss", "L2Loss", "LeastSquaresLoss", "SGPLoss"]

_ROUNDS = 8
_CONSTRAINTS = 256


class LeastSquaresLoss(Loss):
    r"""Wong, Storlie and Lee: :math:`\frac1n \sum_i r_i^2`, then a smoother for the discrepancy."""

    uses_nodes = False

    def evaluate(self, unit: Tensor) -> Tensor:
        return self.landscape().function(unit)

    def landscape(self) -> Landscape:
        return squared_error(self.problem)


class L2Loss(Loss):
    r"""Tuo and Wu: :math:`\lVert \hat\zeta - y^s(\cdot, \theta) \rVert^2`.

    :math:`\hat\zeta` is the kernel ridge regression of y about a constant, with its own hyperparameters.
    """

    efficient = True
    reality: Tensor

    def _attach(self, model: Model) -> None:
        super()._attach(model)
        self.register_buffer("reality", self._regression(model.problem.quadrature.nodes))

    def _regression(self, x: Tensor) -> Tensor:
        columns = []
        for smoother, response in zip(self.model.smoothers, self.problem.data.responses, strict=True):
            y, solver = response.mean, smoother.solver
            gram, (ones, centred) = solver.reduce(torch.stack([torch.ones_like(y), y - y.mean()]))
            level = gram[0, 1] / gram[0, 0]
            columns.append(y.mean() + level + solver.basis(x) @ (centred - level * ones))
        return torch.stack(columns, 1)

    def tune(self) -> None:
        priors = []
        for family in families(self.problem, self.model.tuning):
            y = family.response.mean
            priors.append(family.prior(family.evidence(y - y.mean(), torch.ones_like(y)[None])))
        self._attach(self.model.under(priors))

    def evaluate(self, unit: Tensor) -> Tensor:
        return self.problem.squared_norm(self.reality - self.problem.at_nodes(unit))

    def discrepancy(self, unit: Tensor, x: Tensor) -> Tensor:
        return self._regression(x) - self.problem.simulator.at(x)(unit[None])[0]


class KOLoss(Loss):
    r"""Kennedy and O'Hagan: :math:`\lambda\, r^\top (K + n \lambda I)^{-1} r`.

    θ and the hyperparameters are at their joint mode, which is found by turns.
    """

    targets_l2 = False
    uses_nodes = False

    def _reduced(self, rows: list[Tensor]) -> Tensor:
        parts = zip(self.model.smoothers, rows, self.model.variances, strict=True)
        return torch.stack([smoother.solver.reduce(r)[0] / variance for smoother, r, variance in parts]).sum(0)

    def evaluate(self, unit: Tensor) -> Tensor:
        residuals = self.problem.residuals(self.problem.at_data(unit))
        return self.model.lam * (self._reduced([r[:, None] for r in residuals])[:, 0, 0] + self.model.scatter)

    def landscape(self) -> Landscape:
        def curvature(unit: Tensor) -> Tensor:
            jacobian, responses = self.problem.at_data.linearise(unit)[1], self.problem.data.responses
            return 2 * self.model.lam * self._reduced([jacobian[:, r.rows, j].mT for j, r in enumerate(responses)])

        return super().landscape()._replace(curvature=curvature)

    def _prior(self, family: Family, evidence: Evidence) -> Prior:
        return family.prior(evidence)

    def tune(self) -> None:
        unit = self.model.pilot.minima[0]
        for _ in range(_ROUNDS):
            priors = [self._prior(*pair) for pair in residual_evidence(self.problem, self.model.tuning, unit)]
            self._attach(self.model.under(priors))
            previous, unit = unit, self.search().point[0]
            if (unit - previous).abs().max() < 1e-4:
                break


class SGPLoss(KOLoss):
    r"""Gu and Wang's scaled Gaussian process: Kennedy–O'Hagan under a prior that favours a small discrepancy.

    The loss is the least of :math:`\frac1n \sum_i (r_i - \delta(x_i))^2 + \lambda \lVert \delta \rVert_K^2
    + \lambda \lambda_z \lVert \delta \rVert_{L_2}^2`, with :math:`\lambda_z = \lambda^{-1/2}`.
    """

    def _constraints(self) -> tuple[Tensor, Tensor]:
        """Where ‖δ‖ is measured: on the quadrature, thinned by systematic sampling if it is large."""
        nodes, weights = self.problem.quadrature.nodes, self.problem.quadrature.weights
        if len(nodes) <= _CONSTRAINTS:
            return nodes, weights
        marks = (torch.arange(_CONSTRAINTS, dtype=nodes.dtype, device=nodes.device) + 0.5) / _CONSTRAINTS
        rows, counts = torch.searchsorted(weights.cumsum(0), marks).unique(return_counts=True)
        return nodes[rows], counts.to(weights) / _CONSTRAINTS

    def _prior(self, family: Family, evidence: Evidence) -> Prior:
        (nodes, weights), n = self._constraints(), family.response.count
        point = family.mode(evidence)

        def correlation(x: Tensor, points: Tensor) -> Tensor:
            both = ((torch.cat([nodes, x]) - family.centre) / family.spread)[:, family.varies]
            scaled, size = both * points[:, None, :-1].exp(), len(nodes)
            matrix = matern(scaled, scaled, family.tuning.nu)
            root = (weights * (n / points[:, -1:].exp()).sqrt()).sqrt()
            factor = scaled_matrix(matrix[:, :size, :size], root)
            removed = torch.linalg.solve_triangular(factor, root[..., None] * matrix[:, :size, size:], upper=False)
            return matrix[:, size:, size:] - removed.mT @ removed

        if family.given is None:
            scaled_evidence = replace(evidence, correlation=correlation).subset(2 * START_SIZE)
            point = refine_mode(scaled_evidence, point[None], family.nugget_limits()).point[0]
        base = family.prior(evidence, point)
        return base._replace(covariance=ScaledCovariance(base.covariance, nodes, weights, (n / base.nugget) ** 0.5))
