"""The projected kernel loss.

K_θ(X, X) + nλI is a fixed matrix C plus a term of rank 2q, so each θ costs a 2q × 2q solve (Woodbury).
With e a basis for the span of g, E = ⟨e, eᵀ⟩, h = ⟨K, e⟩ and H = ⟨h, eᵀ⟩, that system and its right side are

    [ eᵀC⁻¹e      eᵀC⁻¹h - E ]      [ eᵀC⁻¹r ]
    [ hᵀC⁻¹e - E  hᵀC⁻¹h - H ]      [ hᵀC⁻¹r ]

An orthonormal basis keeps the system well conditioned. Any basis gives the same loss, so autograd need not follow how
it was chosen.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Schema

from ..kernels.projection import orthonormalising_matrix
from ..model.calibration_model import CalibrationModel
from ..search.marquardt import QuadraticModel
from .batch_loss import BatchLoss
from .module import Loss

__all__ = ["PK", "PKLoss", "ProjectedSolve"]


class ProjectedSolve(NamedTuple):
    """The system above, solved for a batch of θ."""

    value: Tensor
    """(B,) L_PK."""
    simulated: Tensor
    """(B, N, k): the simulator on the nodes."""
    jacobian: Tensor
    """(B, N, k, q): g on the nodes."""
    basis: Tensor
    """(B, q, N, k): e on the nodes."""
    basis_beyond: Tensor
    """(B, q, n, k): e at any further points."""
    coefficients: Tensor
    """(B, q + 1, R): the process's coefficients of e and then of r."""
    multipliers: Tensor
    """(B, 2q): the solution of the system."""
    gram: Tensor
    """(B, q, q): eᵀC⁻¹e."""
    system: Tensor
    """(B, 2q, 2q)."""
    of_basis: Tensor
    """(B, 2q, q): the right side with e in the place of r."""


class PK(BatchLoss):
    label = "PK"
    schema = Schema("pinned")
    efficient = True

    def __init__(self, model: CalibrationModel, pinned: Sequence[int] = ()) -> None:
        super().__init__(model)
        self.pinned = tuple(pinned)
        if not set(self.pinned) <= set(range(model.problem.space.size)):
            raise ValueError(f"pinned must hold positions of free parameters, not {pinned!r}.")

    def forward(self, points: Tensor) -> Tensor:
        return self._value(self.solve(points))

    @property
    def width(self) -> int:
        return self.problem.at_both.width * (1 + self.problem.space.size)

    @property
    def needs_sensitivities(self) -> bool:
        return True

    def expand(self, points: Tensor) -> QuadraticModel:
        """Build the quadratic model. Its gradient allows for K_θ's moving with θ, and its curvature does not."""
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            solve = self.solve(leaves)
            value = self._value(solve)
            (gradient,) = torch.autograd.grad(value.sum(), leaves)
        with torch.no_grad():
            in_basis = self.problem.inner.weigh(solve.basis).flatten(2) @ solve.jacobian.flatten(1, 2)
            return QuadraticModel(value.detach(), gradient, in_basis.mT @ self._curvature(solve) @ in_basis)

    def _value(self, solve: ProjectedSolve) -> Tensor:
        return solve.value

    def _curvature(self, solve: ProjectedSolve) -> Tensor:
        """Return Gauss–Newton's curvature (B, q, q), for moves of the simulator along e."""
        correction = solve.of_basis.mT @ torch.linalg.solve_ex(solve.system, solve.of_basis)[0]
        return 2 * self.model.process.lam * (solve.gram - correction)

    def discrepancy(self, point: Tensor, x: Tensor) -> Tensor:
        return self.projected_smoother(self.solve(point[None], x), x)[0]

    def _basis(self, jacobian: Tensor) -> Tensor:
        """Orthonormalise g (B, points, k, q) to e (B, q, points, k), at the settings, nodes and any further points."""
        problem = self.problem
        rows = jacobian.permute(0, 3, 1, 2)
        if self.pinned:
            is_free = rows.new_tensor([i not in self.pinned for i in range(rows.shape[1])])
            rows = rows * is_free[:, None, None]
        before = len(problem.data.settings)
        after = rows.shape[2] - before - len(problem.weights)
        weights = problem.inner.flat_weights(before, after)
        tolerance = problem.simulator.differentiator.rank_tolerance
        flat = rows.flatten(2)
        return torch.bmm(orthonormalising_matrix(flat, weights, tolerance), flat).view(rows.shape)

    def solve(self, points: Tensor, x: Tensor | None = None) -> ProjectedSolve:
        """Solve the system at ``points`` (B, q). ``x`` holds further settings at which e is wanted."""
        problem, process, q = self.problem, self.model.process, points.shape[1]
        nodes = slice(len(problem.data.settings), len(problem.data.settings) + len(problem.weights))
        values, jacobian = problem.at_both.linearise(points)
        if x is not None:
            jacobian = torch.cat([jacobian, problem.simulator.at(x).linearise(points)[1]], 1)
        basis = self._basis(jacobian)

        residuals = problem.observations.residuals(values)
        gram, coefficients = process.gram_and_coefficients(
            torch.cat([problem.observations.pick(basis), residuals[:, None]], 1)
        )
        on_nodes = basis[:, :, nodes]
        weighted = problem.inner.weigh(on_nodes)
        of_h = process.project(weighted)
        e_and_h = torch.cat([on_nodes, process.integrate(weighted)], 1)
        inner = torch.bmm(weighted.flatten(2), e_and_h.flatten(2).mT)  # [E, H]
        has_vanished = torch.eye(q, 2 * q, dtype=torch.bool, device=points.device) & (inner == 0)
        cross = torch.bmm(of_h, torch.cat([coefficients, of_h], 1).mT)
        h_by_e, h_by_r, h_by_h = cross.split([q, 1, q], 2)
        e_by_e, e_by_r = gram[:, :q].split([q, 1], 2)

        lower = torch.cat([h_by_e, h_by_h], 2) - (inner + has_vanished)
        system = torch.cat([torch.cat([e_by_e, lower[..., :q].mT], 2), lower], 1)
        right = torch.cat([e_by_r, h_by_r], 1)
        multipliers = torch.linalg.solve_ex(system, right)[0]
        value = process.lam * (gram[:, q, q] - (right * multipliers).sum((1, 2)) + process.scatter)
        return ProjectedSolve(
            value=value,
            simulated=values[:, nodes],
            jacobian=jacobian[:, nodes],
            basis=on_nodes,
            basis_beyond=basis[:, :, nodes.stop :],
            coefficients=coefficients,
            multipliers=multipliers[..., 0],
            gram=e_by_e,
            system=system,
            of_basis=torch.cat([e_by_e, h_by_e], 1),
        )

    def projected_smoother(self, solve: ProjectedSolve, x: Tensor | None = None) -> Tensor:
        """K_θ(·, X)(K_θ(X, X) + nλI)⁻¹ r, as (B, n, k), on the nodes or at the further settings ``x``."""
        process = self.model.process
        of_e, of_h = solve.multipliers.chunk(2, -1)
        weighted = self.problem.inner.weigh(_combine(of_h, solve.basis))
        coefficients = (
            solve.coefficients[:, -1] - _combine(of_e, solve.coefficients[:, :-1]) - process.project(weighted)
        )
        along_g = _combine(of_e, solve.basis if x is None else solve.basis_beyond)
        return process.smooth(coefficients, x) + process.integrate(weighted, x) + along_g


def _combine(factors: Tensor, terms: Tensor) -> Tensor:
    """Sum ``terms`` (B, q, ...) with the weights ``factors`` (B, q)."""
    return torch.einsum("bq,bq...->b...", factors, terms)


class PKLoss(Loss, formula=PK):
    r"""Tuo's projected kernel loss, for the residuals r and the kernel :class:`ProjectedKernel`.

    .. math:: L_{PK}(\theta) = \lambda\, r^\top (K_\theta(X, X) + n \lambda I)^{-1} r

    It has a minimum at every stationary point of the L2 loss, so prefer :class:`PPKLoss`. The arguments are those of
    :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> loss = PKLoss(simulator, x, y, bounds=[(0, 3)])
        >>> loss(torch.linspace(0, 3, 100)[:, None])
    """
