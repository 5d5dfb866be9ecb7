"""Draws of θ* under the user's prior, by Metropolis chains.

The data speak of θ* through z(θ) = ⟨yˢ(·, θ), e⟩, where e spans the sensitivities. In z the draws of reality are nearly
Student's, however curved or flat the problem is in θ. That density times the prior is sampled by one chain for each
draw. Each starts at the best compromise between a draw of z and a draw of the prior, which is already right for a
normal prior, and for any prior on a ridge.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..losses.batch_loss import PriorTerm
from ..search.marquardt import Box, Marquardt, QuadraticModel, in_chunks, sum_of_squares
from .linearisation import Linearisation

__all__ = ["Basin", "update_by_prior"]


_FREEDOMS = (2.0, 3.0, 5.0, 10.0, 30.0, 1000.0)  # from the heaviest tails that few points give, to nearly normal
_EM_STEPS = 8
_JITTER = 1e-12  # of each variance


class Student(NamedTuple):
    centre: Tensor
    """(r,)."""
    root: Tensor
    """(r, r): the Cholesky factor of the scale matrix."""
    freedom: float

    @classmethod
    def fit(cls, draws: Tensor) -> Student:
        """Fit the multivariate t distribution to ``draws`` by maximum likelihood."""
        fits = [cls.fit_with(draws, freedom) for freedom in _FREEDOMS]
        return max(fits, key=lambda fit: float(fit.log_density(fit.distance(draws)).sum()))

    @classmethod
    def fit_with(cls, draws: Tensor, freedom: float) -> Student:
        """Fit it by the EM algorithm, for these degrees of freedom."""
        weights = torch.ones_like(draws[:, 0])
        for _ in range(_EM_STEPS):
            centre = weights @ draws / weights.sum()
            scale = (draws - centre).T * weights @ (draws - centre) / weights.sum()
            jitter = torch.diag(_JITTER * scale.diagonal() + 1e-300)
            fit = cls(centre, torch.linalg.cholesky(scale + jitter), freedom)
            weights = (freedom + len(centre)) / (freedom + fit.distance(draws))
        return fit

    def whiten(self, rows: Tensor) -> Tensor:
        """Put ``rows`` (..., r) in units of the scale."""
        return torch.linalg.solve_triangular(self.root.T, rows, upper=True, left=False)

    def distance(self, points: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances (B,)."""
        return self.whiten(points - self.centre).square().sum(-1)

    def log_density(self, distance: Tensor) -> Tensor:
        half, r = (self.freedom + len(self.centre)) / 2, len(self.centre)
        constant = math.lgamma(half) - math.lgamma(self.freedom / 2) - r / 2 * math.log(math.pi * self.freedom)
        return constant - self.root.diagonal().log().sum() - half * (distance / self.freedom).log1p()

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.centre + like(stretch * rng.standard_normal((count, len(self.centre))), self.root) @ self.root.T


_STARTING_STEPS = 12
_STARTED = 0.05  # squared standard errors that a chain's start may be from its compromise
_PROPOSAL_FREEDOM = 5.0
_MOST_LOG_WEIGHT = 1.5  # so that no few starts take all the chains
_NEARLY_NORMAL = 30.0  # degrees of freedom
_FLAT_PULL = 0.01  # on a parameter that has no prior: it only keeps the search defined
_SLACK = 4.0  # on the bound that the loss sets to the distance, so that it acts only far from the basin


class Basin:
    """What the data say of θ* about one minimum, from each draw's ``gradients`` (count, q) there."""

    def __init__(self, local: Linearisation, gradients: Tensor, share: float) -> None:
        self.local, self.space, self.problem = local, local.space, local.problem
        self.share = max(share, 0.1 / len(gradients))
        self._weighted = self.problem.inner.weigh(local.basis).flatten(1)
        self.targets = -gradients @ local.inverse @ local.in_basis.T
        """(count, r): the z that fits each draw best."""

    @cached_property
    def _student(self) -> Student:
        return Student.fit(self.targets)

    @cached_property
    def _loss_of_one_error(self) -> Tensor:
        """The most that a move of one standard error adds to the loss."""
        local = self.local
        moves = torch.linalg.pinv(local.in_basis * local.span) @ self._student.root * local.span[:, None]
        return torch.linalg.eigvalsh(moves.T @ local.hessian @ moves)[-1] / 2

    @cached_property
    def _log_volume(self) -> Tensor:
        """The log Jacobian, log |dz / dθ|."""
        return torch.linalg.svdvals(self.local.in_basis).log().sum()

    def log_likelihood(self, values: Tensor) -> Tensor:
        """Return that of the simulator's ``values`` (B, N, k). Other outputs with the same z fail by their loss."""
        local = self.local
        if not len(local.basis):
            return values.new_zeros(len(values))
        misfits = self.problem.squared_norm(local.loss.reality.values - torch.cat([local.values[None], values]))
        by_loss = (misfits[1:] - misfits[0]) / self._loss_of_one_error / _SLACK
        distance = self._student.distance((values - local.values).flatten(1) @ self._weighted.T)
        return math.log(self.share) + self._log_volume + self._student.log_density(torch.maximum(distance, by_loss))

    def starts(self, draws: Tensor, rng: np.random.Generator) -> Tensor:
        """Find the best compromise between the z of each of ``draws`` and a draw of the prior."""
        local, space = self.local, self.space
        anchors, pull = self._anchors(len(draws), rng)
        if not len(local.basis):
            return anchors if space.region is None else space.confine(anchors)
        weighted, targets = self._student.whiten(self._weighted.T), self._student.whiten(self.targets[draws])

        def objective(points: Tensor, rows: Tensor, linearised: bool = False) -> QuadraticModel:
            simulate = self._tangent if linearised else partial(self.problem.at_nodes.linearise, rough=True)
            values, jacobian = simulate(points)
            reached = (values - local.values).flatten(1) @ weighted
            of_data = sum_of_squares(targets[rows] - reached, jacobian.flatten(1, 2).mT @ weighted)
            of_prior = sum_of_squares((anchors[rows] - points) @ pull, pull.expand(len(points), -1, -1))
            return of_data.plus(of_prior)

        start = torch.where(local.on_ridge, anchors, local.point)
        box = Box.of(space).holding(local.discrete, start)
        optimiser = Marquardt(_STARTING_STEPS, rtol=0.0, atol=_STARTED, damping=1e-9)
        width = self.problem.at_nodes.width * space.size
        chunked = in_chunks(objective, width)
        found = optimiser.minimise(chunked, start, box)
        every_row = torch.arange(len(draws), device=draws.device)
        if local.on_ridge.any():
            return found.point[_by_volume(chunked(found.point, every_row).curvature, rng)]

        # Chains that start near the estimate, because their search came less than half way, would stay near it.
        on_tangent = in_chunks(partial(objective, linearised=True), width)
        gained = on_tangent(start, every_row).value - found.value
        failed = found.remaining > gained.clamp(min=_STARTED)
        return torch.where(failed[:, None], optimiser.minimise(on_tangent, start, box).point, found.point)

    def _tangent(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and the Jacobian at ``points`` (B, q) of the simulator, linearised about the minimum."""
        local = self.local
        values = local.values + torch.einsum("nkq,bq->bnk", local.jacobian, points - local.point)
        return values, local.jacobian.expand(len(points), -1, -1, -1)

    def _anchors(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return draws (count, q) of the prior, flat over the span where none is given, and a root of its precision."""
        local, space = self.local, self.space
        assert space.prior is not None
        lowest = torch.minimum(space.clamp(local.point - local.span / 2), space.upper - local.span)
        flat = lowest + local.span * like(rng.random((count, space.size)), lowest)
        drawn = space.prior.draw_into(space.to_user(flat), rng)
        anchors = space.to_point(torch.where(space.logarithmic, drawn.abs(), drawn))
        strength = torch.where(space.has_prior, 1.0, _FLAT_PULL).to(lowest)
        return anchors, Student.fit_with(anchors, _NEARLY_NORMAL).whiten(torch.diag(strength))


def _by_volume(hessians: Tensor, rng: np.random.Generator) -> list[int]:
    """Resample minima along a ridge in proportion to the posterior's width at each, which minimising ignores."""
    logs = -torch.linalg.slogdet(hessians)[1].nan_to_num(0.0, 0.0, 0.0) / 2
    weights = (logs - logs.median()).clamp(-_MOST_LOG_WEIGHT, _MOST_LOG_WEIGHT).softmax(0).cpu().numpy()
    marks = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(weights.cumsum(), marks).clip(max=len(weights) - 1).tolist()


class _Posterior:
    def __init__(self, basins: list[Basin]) -> None:
        self.basins, self.problem, self.space = basins, basins[0].problem, basins[0].space

    def _log_likelihood(self, points: Tensor) -> Tensor:
        values = self.problem.at_nodes(points)
        return torch.stack([basin.log_likelihood(values) for basin in self.basins]).logsumexp(0)

    def _log_prior(self, points: Tensor) -> Tensor:
        """Return the log density of points. A prior that was given for θ gains the Jacobian of a log scale."""
        space = self.space
        return (space.stretch(points).log() * space.has_prior).sum(1) - PriorTerm(space, 1.0)(points)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the log density (B,), up to a constant."""
        logs = torch.full_like(points[:, 0], -torch.inf)
        inside = self.space.allows(points).nonzero()[:, 0]
        if len(inside):
            of_data = by_rows(self._log_likelihood, points[inside], width=2 * self.problem.at_nodes.width)
            logs[inside] = (of_data + self._log_prior(points[inside])).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return logs

    def shares(self) -> np.ndarray:
        """Estimate each basin's probability by Laplace's approximation."""
        heights = self(torch.stack([basin.local.point for basin in self.basins]))
        volumes = torch.stack([torch.linalg.slogdet(basin.local.covariance)[1] / 2 for basin in self.basins])
        return (heights + volumes).nan_to_num(-1e300, neginf=-1e300).softmax(0).cpu().numpy()


class _Chains:
    """Metropolis chains, which learn their proposals from each other."""

    def __init__(self, posterior: _Posterior, groups: list[Tensor], rng: np.random.Generator) -> None:
        self.posterior, self.rng = posterior, rng
        self.points = torch.cat(groups)[rng.permutation(sum(map(len, groups))).tolist()]
        self.logs = posterior(self.points)
        self.held = posterior.basins[0].local.discrete
        large = [group for group in groups if len(group) > 2 * self.points.shape[1]] or [self.points]
        self.proposals = [Student.fit_with(group, _PROPOSAL_FREEDOM) for group in large]

    def _move(self, proposed: Tensor, log_ratio: Tensor | float = 0.0) -> None:
        logs = self.posterior(proposed)
        accepted = like(np.log(self.rng.random(len(logs))), logs) < logs - self.logs + log_ratio
        self.points = torch.where(accepted[:, None], proposed, self.points)
        self.logs = torch.where(accepted, logs, self.logs)

    def _log_proposal(self, points: Tensor) -> Tensor:
        return torch.stack([part.log_density(part.distance(points)) for part in self.proposals]).logsumexp(0)

    def jump(self) -> None:
        """Propose afresh, which settles the basins' shares."""
        count = len(self.points)
        offers = torch.stack([part.sample(count, self.rng) for part in self.proposals])
        proposed = offers[self.rng.integers(len(offers), size=count).tolist(), list(range(count))]
        self._move(proposed, self._log_proposal(self.points) - self._log_proposal(proposed))

    def walk(self) -> None:
        """Propose a share of the difference between two other chains (ter Braak, 2006), long or short."""
        count, q = self.points.shape
        first, second = (self.rng.permutation(count).tolist() for _ in range(2))
        shares = 2.38 / math.sqrt(2 * q) * 10 ** -self.rng.uniform(0, 1, (count, 1))
        self._move(self.points + like(shares, self.points) * (self.points[first] - self.points[second]) * ~self.held)


def update_by_prior(basins: list[Basin], sweeps: int, rng: np.random.Generator) -> tuple[Tensor, int]:
    """Return the draws (count, q), and how many chains failed to reach any point that the posterior allows.

    Each of those takes the draw of a chain that did, chosen by lot. If none did, they stay at their starts.
    """
    posterior, targets = _Posterior(basins), basins[0].targets
    chosen = like(rng.choice(len(basins), len(targets), p=posterior.shares()), targets)
    members = [(chosen == i).nonzero()[:, 0] for i in range(len(basins))]
    groups = [basin.starts(draws, rng) for basin, draws in zip(basins, members, strict=True) if len(draws)]
    chains = _Chains(posterior, groups, rng)
    for _ in range(sweeps):
        chains.jump()
        chains.walk()
    failed = ~chains.logs.isfinite()
    points, sound = chains.points, chains.points[~failed]
    if failed.any() and len(sound):
        substitutes = sound[rng.integers(len(sound), size=len(points)).tolist()]
        points = torch.where(failed[:, None], substitutes, points)
    return points, int(failed.sum())
