"""The errors of θ to second order about a minimum of the estimated L2 loss, and what a bound does to them."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import bounded_step

from ..kernels.projection import orthonormalise
from ..losses.batch_loss import EstimatedL2Loss, PriorTerm
from ..model.simulator_error import SimulatorError
from ..search.objective import find_edge

__all__ = ["INVOLVED", "SPAN", "Linearisation", "least_interval", "tail_length", "truncation"]


SPAN = 10.0  # sizes of a parameter, beyond which wider bounds say nothing more about it
_INSENSITIVE = 1e-9  # of the output: a smaller change across the whole span is rounding
_ERROR_STEP = 1e-4  # of the span, for the slope of a simulator's error
_FLAT = 1e-8  # an eigenvalue of the sensitivities' correlation below which they are dependent
_STRAIGHT = 1e-2  # of the curvature along the axes: with less along a flat direction, it is a ridge
INVOLVED = 1e-3  # a parameter's squared share of a direction, above which it takes part
_LEAST_CURVATURE = 0.05  # of Gauss–Newton's
_TINY = 1e-30


class Linearisation:
    """The local model of the loss about its minimum ``point`` (q,), with the errors of θ* at fixed hyperparameters.

    Attributes:
        span: (q,), the range that is plausible for each parameter: its bounds, unless those are careless.
        basis: (r, N, k), orthonormal functions that span the sensitivities.
        in_basis: (r, q), the sensitivities in that basis.
        hessian: V, made positive definite.
    """

    def __init__(self, loss: EstimatedL2Loss, point: Tensor, error: SimulatorError) -> None:
        self.loss, self.point, self._error = loss, point, error
        self.problem = problem = loss.problem
        self.space = space = problem.space
        values, jacobian = problem.at_nodes.linearise(point[None])
        self.values, self.jacobian = values[0], jacobian[0].nan_to_num(0.0, 0.0, 0.0)
        self.gram = problem.gram(self.jacobian)
        size = torch.maximum(space.magnitude(point), self.gram.diagonal().rsqrt())
        self.span = torch.minimum(space.extent(point), SPAN * size)
        self.on_bound = (point <= space.lower) | (point >= space.upper)
        self.binding = {} if space.region is None else space.region.binding(point)
        """The outward normal of each constraint that the minimum is on."""
        self.discrete = loss.model.pilot.steps.discrete

        basis = self._orthonormal(~self.insensitive & ~self.discrete)
        self.basis = basis[basis.flatten(1).any(1)]
        self.in_basis = problem.inner.weigh(self.basis).flatten(1) @ self.jacobian.flatten(0, 1)
        discrepancy = loss.reality.values - self.values
        self.gradient = -2 * problem.inner.weigh(discrepancy).flatten() @ self.jacobian.flatten(0, 1)
        self._raw = self._hessian(discrepancy)
        outer = self.span * self.span[:, None]
        self.hessian = _positive(self._raw * outer, self.gram * outer) / outer

    def _orthonormal(self, chosen: Tensor) -> Tensor:
        rows = (self.jacobian * self.span * chosen).flatten(0, 1).T
        tolerance = self.problem.simulator.differentiator.rank_tolerance
        return orthonormalise(rows, self.problem.inner.flat_weights(), tolerance).view(-1, *self.values.shape)

    def _hessian(self, discrepancy: Tensor) -> Tensor:
        """Compute V = 2E − 2⟨δ, ∂²yˢ⟩, without δ's part along g, which would tie V to how θ is parametrised."""
        inner, free = self.problem.inner, self._orthonormal(~self.on_bound)
        along = inner.weigh(free).flatten(1) @ discrepancy.flatten()
        weighted = inner.weigh(discrepancy - torch.tensordot(along, free, 1))
        curvature = self.problem.at_nodes.weighted_hessian(self.point, weighted)
        return 2 * self.gram - torch.where(curvature.isfinite().all(), curvature + curvature.T, 0.0)

    @property
    def pressed(self) -> tuple[int, ...]:
        """The parameters whose best value is on a bound or a constraint. On a ridge the interior is as good."""
        return tuple(((self.on_bound | self.constrained) & ~self.on_ridge).nonzero()[:, 0].tolist())

    @property
    def constrained(self) -> Tensor:
        """A mask (q,) of the parameters that take part in a constraint that the minimum is on."""
        return sum((normal.abs() for normal in self.binding.values()), torch.zeros_like(self.point)) > 0

    @cached_property
    def edge(self) -> Tensor | None:
        """The outward normal of the edge of the simulator's working region, if the minimum is on one."""
        return None if self.problem.simulator.trusted else find_edge(self.loss.objective(), self.point)

    def _inverse(self, held: Tensor) -> Tensor:
        """Invert V in the parameters that are not ``held``."""
        size = self.hessian.diagonal().sqrt()
        weight = ~held / size
        outer = weight * weight[:, None]
        return torch.linalg.inv(self.hessian * outer + torch.diag(held.to(size))) * outer

    @cached_property
    def inverse(self) -> Tensor:
        """V⁻¹, as if there were no bounds."""
        return self._inverse(self.discrete)

    @cached_property
    def _inverse_within(self) -> Tensor:
        return self._inverse(self.discrete | self.on_bound)

    def newton(self, gradients: Tensor, points: Tensor | None = None, hessians: Tensor | None = None) -> Tensor:
        """Return Newton's steps (B, q) for ``gradients``, within what is allowed. By default from here."""
        points = self.point.expand_as(gradients) if points is None else points
        size = self.hessian.diagonal().sqrt()
        system = ((self.hessian if hessians is None else hessians) / size / size[:, None]).expand(len(points), -1, -1)
        finite_bounds = (self.space.clamp(self.point + side * self.span / _INSENSITIVE) for side in (-1, 1))
        lower, upper = ((end - points) * size * ~self.discrete for end in finite_bounds)
        steps = bounded_step(gradients / size, system, lower, upper) / size
        if self.space.region is not None:
            curvatures = system * size * size[:, None]
            steps = self.space.region.divert(steps, points, gradients, curvatures, (lower / size, upper / size))
        if self.edge is None:
            return steps
        back = self._inverse_within @ self.edge
        return steps - (steps @ self.edge / (back @ self.edge)).clamp(min=0).nan_to_num(0.0)[:, None] * back

    def error_gradients(self, error: SimulatorError) -> Tensor:
        """Return the gradient (count, q) that each draw of the simulator's error adds to the loss here."""
        q = len(self.point)
        if not error:
            return self.point.new_zeros(error.count, q)
        moves = torch.diag(_ERROR_STEP * self.span)
        points = self.space.clamp(self.point + torch.cat([moves, -moves]))
        change = error.on_loss(points, self.loss.misfit(points))
        return (change[:, :q] - change[:, q:]) / (points[:q] - points[q:]).diagonal()

    @cached_property
    def _of_data(self) -> Tensor:
        """The covariance of the error in the loss's gradient, under the forms of noise that the data allow."""
        return 4 * self.loss.model.error_covariance(self.jacobian.permute(2, 0, 1))

    @cached_property
    def _of_simulator(self) -> Tensor:
        gradients = self.error_gradients(self._error)
        return gradients.T @ gradients / len(gradients)

    @cached_property
    def data_covariance(self) -> Tensor:
        return self._inverse_within @ self._of_data @ self._inverse_within

    @cached_property
    def simulator_covariance(self) -> Tensor:
        """The covariance that the simulator's own error adds."""
        return self._inverse_within @ self._of_simulator @ self._inverse_within

    @cached_property
    def unbounded_covariance(self) -> Tensor:
        """The covariance of θ* as if there were no bounds and no prior."""
        return self.inverse @ (self._of_data + self._of_simulator) @ self.inverse

    @cached_property
    def information(self) -> Tensor:
        """The precision (q, q) of θ* from the data alone. It is 0 along a ridge, where a covariance has no meaning."""
        return self._information(self._of_data)

    def _information(self, of_data: Tensor) -> Tensor:
        response = self.in_basis @ self.inverse
        spread = response @ (of_data + self._of_simulator) @ response.T
        return self.in_basis.T @ torch.linalg.pinv(spread, hermitian=True) @ self.in_basis

    @cached_property
    def prior_precision(self) -> Tensor:
        if self.space.prior is None:
            return torch.zeros_like(self.gram)
        return PriorTerm(self.space, 1.0).expand(self.point[None]).curvature[0]

    @cached_property
    def covariance(self) -> Tensor:
        return self._covariance(self._of_data)

    def _covariance(self, of_data: Tensor) -> Tensor:
        if self.space.prior is None:
            return self._inverse_within @ of_data @ self._inverse_within + self.simulator_covariance
        outer = self.span * self.span[:, None]
        precision = (self._information(of_data) + self.prior_precision) * outer
        return torch.linalg.inv(precision + torch.diag(1 + 1e-14 * precision.diagonal())) * outer

    @property
    def standard_error(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0).sqrt()

    @cached_property
    def working_error(self) -> Tensor:
        """The standard error under the working noise alone. The estimate is settled to within a share of this."""
        of_data = 4 * self.loss.reality.covariance(self.jacobian.permute(2, 0, 1))
        return self._covariance(of_data).diagonal().clamp(min=0).sqrt()

    def asymptotic_covariance(self) -> Tensor:
        """Compute the paper's 4σ²V⁻¹EV⁻¹/n."""
        pairs = zip(self.loss.model.priors, self.problem.observations.responses, strict=True)
        noise = self.point.new_tensor([prior.noise_variance / response.count for prior, response in pairs])
        if self.problem.metric is not None:  # noise is then all that the posterior holds
            return self.unbounded_covariance
        return 4 * self.inverse @ self.problem.gram(self.jacobian * noise.sqrt()[:, None]) @ self.inverse

    @cached_property
    def insensitive(self) -> Tensor:
        """A mask (q,) of the parameters to which the simulator's sensitivity vanishes."""
        effect = self.gram.diagonal().sqrt() * self.span
        output = self.problem.squared_norm(self.values).sqrt()
        return effect <= _INSENSITIVE * torch.maximum(effect.max(), _ERROR_STEP * output) + _TINY

    @cached_property
    def on_ridge(self) -> Tensor:
        """A mask (q,) of the parameters that take part in a change of θ that leaves the simulator as it is."""
        return self._on_ridge(self.discrete)

    @cached_property
    def unresolved(self) -> Tensor:
        """A mask (q,) of those that are still on a ridge once the prior has had its say."""
        return self._on_ridge(self.discrete | self.informed)

    @property
    def informed(self) -> Tensor:
        """A mask (q,) of the parameters of which a prior says more than their span does."""
        return self.prior_precision.diagonal() * self.span.square() > 1

    def _on_ridge(self, held: Tensor) -> Tensor:
        size = torch.where(self.insensitive | held, torch.inf, self.gram.diagonal().sqrt())
        values, vectors = torch.linalg.eigh(self.gram / size / size[:, None] + torch.diag(held.to(size)))
        directions = vectors * torch.where(self.insensitive, self.span, 1 / size)[:, None]
        # Where a sensitivity only passes through zero, the loss still curves.
        curvature = ((self._raw @ directions) * directions).sum(0)
        straight = curvature <= _STRAIGHT * self._raw.diagonal().abs() @ directions.square() + _INSENSITIVE**2
        flat = values < _FLAT + self.problem.simulator.differentiator.rank_tolerance**2
        return vectors[:, flat & straight].square().sum(1) > INVOLVED


def _positive(hessian: Tensor, gram: Tensor) -> Tensor:
    """Raise any curvature of ``hessian`` that is negative or nearly nil to a share of Gauss–Newton's."""
    diagonal = 2 * gram.diagonal() + hessian.diagonal().abs()
    size = (diagonal + 1e-14 * diagonal.max() + _TINY).sqrt()
    outer = size * size[:, None]
    hessian, gram = hessian / outer, gram / outer
    values, vectors = torch.linalg.eigh(hessian)
    absolute = vectors * (values.abs() + 1e-12) @ vectors.T
    factor = torch.linalg.cholesky(2 * gram + absolute)
    inverse = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(inverse @ hessian @ inverse.T)
    root = factor @ vectors * values.clamp(min=_LEAST_CURVATURE).sqrt()
    return root @ root.T * outer


_DIGITS = 1e-9  # of a parameter's size: about what a search resolves


def least_interval(local: Linearisation, estimate: Tensor) -> Tensor:
    """Return the ends (2, q) about ``estimate`` that an interval holds at any level, for steps and rounding."""
    space, steps = local.space, local.loss.model.pilot.steps
    middle, rounding = steps.middle(estimate), _DIGITS * space.magnitude(estimate)
    lower = torch.minimum(middle - steps.width / 2, estimate - rounding)
    upper = torch.maximum(middle + steps.width / 2, estimate + rounding)
    return space.clamp(torch.stack([lower, upper]))


def truncation(local: Linearisation, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the standard error (q,) of the best fit without the bounds, and by how many of them it overshoots.

    On a bound, a constraint or an edge the draws may all coincide, so an interval there reaches inward by a quantile of
    that fit's truncated normal distribution. The error is negative where the allowed side is below ``estimate``, and 0
    anywhere else.
    """
    space = local.space
    outward = sum(local.binding.values(), torch.zeros_like(estimate) if local.edge is None else local.edge)
    outward = outward + (estimate >= space.upper).to(outward) - (estimate <= space.lower).to(outward)
    error = local.unbounded_covariance.diagonal().clamp(min=0).sqrt()
    overshoot = (local.inverse @ local.gradient).abs() / error
    is_truncated = (outward != 0) & error.isfinite() & overshoot.isfinite()
    return torch.where(is_truncated, -outward.sign() * error, 0.0), torch.where(is_truncated, overshoot, 0.0)


def tail_length(overshoot: Tensor, level: float) -> Tensor:
    """Solve P(Z < m + t | Z > m) = ``level`` for t, where Z is standard normal and m is the ``overshoot``."""
    cuts = overshoot.cpu().numpy()
    log_beyond = math.log1p(-level) + special.log_ndtr(-cuts)  # in logarithms, since far out the tail underflows
    return like(-special.ndtri_exp(log_beyond) - cuts, overshoot).clamp(min=0)
