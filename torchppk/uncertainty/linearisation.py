"""The errors of θ that the estimated L2 loss implies, to second order about a minimum."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..losses.estimated_l2 import EstimatedL2Loss
from .simulator_error import SimulatorError

__all__ = ["Linearisation"]


class Linearisation:
    """``point`` (q,) is the minimum. Errors are in the coordinates of points, at fixed hyperparameters."""

    def __init__(self, loss: EstimatedL2Loss, point: Tensor, error: SimulatorError) -> None:
        self.loss, self.point, self._error, problem = loss, point, error, loss.problem
        with torch.enable_grad():
            leaf = point[None].clone().requires_grad_()
            values, jacobian = problem.at_nodes.linearise(leaf)
            loads = (loss.reality.values - values[0]) * problem.weights
            gradient = -2 * loads.flatten() @ jacobian[0].flatten(0, 1)
            hessian = torch.cat([torch.autograd.grad(g, leaf, retain_graph=True)[0] for g in gradient])
        self.values, self.jacobian = values[0].detach(), jacobian[0].detach().nan_to_num(0.0, 0.0, 0.0)
        self.gram = problem.gram(self.jacobian)
        self._raw = torch.where(hessian.isfinite().all(), (hessian + hessian.T) / 2, 2 * self.gram)
        self.hessian = _positive(self._raw, self.gram)
        """V, made positive definite."""
        self.on_bound = (point <= 0) | (point >= 1)

    @cached_property
    def _inverse(self) -> Tensor:
        """V⁻¹ for the parameters that are not on a bound."""
        free = (~self.on_bound).to(self.hessian)
        mask = free[:, None] * free
        return torch.linalg.inv(self.hessian * mask + torch.diag(1 - free)) * mask

    @cached_property
    def data_covariance(self) -> Tensor:
        """4V⁻¹ Var(⟨δ, g⟩ | y) V⁻¹."""
        return 4 * self._inverse @ self.loss.reality.covariance(self.jacobian.permute(2, 0, 1)) @ self._inverse

    def error_gradients(self, error: SimulatorError) -> Tensor:
        """(count, q): how each draw of the simulator's error tilts the loss here."""
        q, step = len(self.point), 1e-4
        if not error:
            return self.point.new_zeros(error.count, q)
        moves = step * torch.diag(torch.ones_like(self.point))
        points = (self.point + torch.cat([moves, -moves])).clamp(0, 1)
        change = error.on_loss(points, self.loss.discrepancy(points))
        return (change[:, :q] - change[:, q:]) / (points[:q] - points[q:]).diagonal()

    @cached_property
    def simulator_covariance(self) -> Tensor:
        """What the simulator's own error adds."""
        shifts = self.error_gradients(self._error) @ self._inverse
        return shifts.T @ shifts / len(shifts)

    @property
    def covariance(self) -> Tensor:
        return self.data_covariance + self.simulator_covariance

    @property
    def standard_error(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0).sqrt()

    def asymptotic_covariance(self) -> Tensor:
        """The paper's 4σ²V⁻¹EV⁻¹/n."""
        problem, inverse = self.loss.problem, torch.linalg.inv(self.hessian)
        pairs = zip(self.loss.model.priors, problem.observations.responses, strict=True)
        noise = self.point.new_tensor([prior.noise_variance / response.count for prior, response in pairs])
        return 4 * inverse @ problem.gram(self.jacobian * noise.sqrt()[:, None]) @ inverse

    @cached_property
    def silent(self) -> Tensor:
        """(q,): whether the simulator's sensitivity to each parameter vanishes."""
        size = self.gram.diagonal()
        return size <= 1e-18 * size.max() + 1e-28

    @cached_property
    def on_ridge(self) -> Tensor:
        """(q,): whether each parameter takes part in a change of θ that leaves the simulator as it is."""
        size = torch.where(self.silent, torch.inf, self.gram.diagonal().sqrt())
        values, vectors = torch.linalg.eigh(self.gram / size / size[:, None])
        directions = vectors / torch.where(self.silent, 1.0, size)[:, None]
        # Where a sensitivity only passes through zero, the loss still curves.
        bend = ((self._raw @ directions) * directions).sum(0)
        straight = bend <= 1e-2 * self._raw.diagonal().abs() @ directions.square() + 1e-20
        flat = values < 1e-8 + self.loss.problem.simulator.differentiator.rank_tolerance**2
        return vectors[:, flat & straight].square().sum(1) > 1e-3


def _positive(hessian: Tensor, gram: Tensor) -> Tensor:
    """``hessian``, with curvature that is negative or nearly nil raised to a twentieth of Gauss–Newton's."""
    diagonal = 2 * gram.diagonal() + hessian.diagonal().abs()
    size = (diagonal + 1e-14 * diagonal.max() + 1e-30).sqrt()
    outer = size * size[:, None]
    values, vectors = torch.linalg.eigh(hessian / outer)
    factor = torch.linalg.cholesky(2 * gram / outer + vectors * (values.abs() + 1e-10) @ vectors.T)
    inverse = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(inverse @ (hessian / outer) @ inverse.T)
    root = factor @ vectors * values.clamp(min=0.05).sqrt()
    return root @ root.T * outer
