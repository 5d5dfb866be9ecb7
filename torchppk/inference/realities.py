"""Draws of reality on the quadrature nodes.

θ* depends on reality only through its inner products with the simulator's outputs. So a draw is random in
the few directions that those span, and is at its centre in all the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..kernels.projection import orthonormalise, weigh
from ..model.mixture import RealityMixture
from ..model.posing import InnerProduct
from ..model.reality import ErrorView, Functionals, RealityEstimate, RealityPosterior, Tangent
from ..problem.quadrature import sobol_points

__all__ = ["RealityDraws", "spanning_directions"]

_EXTRA_DIRECTIONS = 24  # beyond the sensitivities: enough for the changes of a smooth simulator across its basins
_NEGLIGIBLE = 1e-7  # the share of those changes' variance below which a direction is rounding
_SINGULAR = 1e-8  # the share of a covariance's largest eigenvalue below which others count as zero
_MARGIN = 1e-9  # keeps quasi-random points off 0 and 1, where quantiles are infinite
_SOBOL_DIMENSIONS = 800  # enough for about 25 responses; Sobol points gain nothing in more, and SciPy's stop at 21,201


def spanning_directions(jacobian: Tensor, changes: Tensor, inner: InnerProduct) -> Tensor:
    """Orthonormal functions (R, N, k) that span ``jacobian`` (N, k, q), and most of ``changes`` (M, N, k)."""
    weights = inner.flat_weights()
    first = orthonormalise(jacobian.flatten(0, 1).T, weights)
    rest = changes.flatten(1)
    rest = rest / (weigh(rest, weights) * rest).sum(1).sqrt().clamp(min=1e-9)[:, None]
    rest = rest - weigh(rest, weights) @ first.T @ first
    values, vectors = torch.linalg.eigh(weigh(rest, weights) @ rest.T)
    values, vectors = values[-_EXTRA_DIRECTIONS:].flip(0), vectors[:, -_EXTRA_DIRECTIONS:].flip(1)
    keep = values > _NEGLIGIBLE
    extra = (vectors[:, keep] * values[keep].rsqrt()).T @ rest
    largest = extra.gather(1, extra.abs().argmax(1, keepdim=True))
    extra = extra * largest.sign()  # eigh's signs are arbitrary
    return torch.cat([first, extra]).unflatten(1, jacobian.shape[:2])


def _roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the symmetric square root of ``covariance``, and that root's pseudo-inverse."""
    values, vectors = torch.linalg.eigh(covariance)
    keep = values > _SINGULAR * values[..., -1:].clamp(min=0)
    root = torch.where(keep, values, 1.0).sqrt()[..., None, :]
    kept = vectors * keep[..., None, :]
    return kept * root @ vectors.mT, kept / root @ vectors.mT


class _Scores(NamedTuple):
    """The random numbers of each draw: its member of the mixture, and standard Student-t variates."""

    member: Tensor
    slopes: Tensor
    """(count, q): for the trend."""
    process: Tensor
    """(count, R, blocks): for the discrepancy along the directions."""
    point: Tensor
    """(count, k): for the variance that remains at a point off the nodes, given those directions."""


def _uniform_points(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Points inside the unit cube: Sobol points in the leading dimensions, and pseudo-random in any others."""
    leading = min(dimension, _SOBOL_DIMENSIONS)
    points = np.hstack([sobol_points(count, leading, rng), rng.random((count, dimension - leading))])
    return points.clip(_MARGIN, 1 - _MARGIN, out=points)


def _draw_scores(mixture: RealityMixture, directions: Tensor, count: int, rng: np.random.Generator) -> _Scores:
    size, _, k = directions.shape
    q, blocks = len(mixture.members[0].slopes), mixture.members[0].blocks
    uniform = _uniform_points(count, 1 + q + 2 * k + size * len(blocks), rng)
    member, slopes, variance, point, process = np.split(uniform, np.cumsum([1, q, k, k]), axis=1)
    t_factor = np.sqrt(mixture.freedom / special.chdtri(mixture.freedom, variance))
    process = special.ndtri(process, out=process).reshape(count, size, len(blocks))
    process *= t_factor[:, None, [block.columns[0] for block in blocks]]  # in place, since it may take hundreds of MB
    return _Scores(
        member=torch.as_tensor((member[:, 0] * len(mixture.members)).astype(int), device=directions.device),
        slopes=like(special.ndtri(slopes) * t_factor.mean(1, keepdims=True), directions),
        process=like(process, directions),
        point=like(special.ndtri(point) * t_factor, directions),
    )


class _MemberOnNodes(NamedTuple):
    """One member of the mixture: its mean (N, k) on the nodes, and its covariance along the directions."""

    mean: Tensor
    functionals: Functionals
    root: Tensor
    """(blocks, R, R): the square root of the covariance that the discrepancy gives."""
    inverse_root: Tensor


class RealityDraws:
    """``count`` quasi-random draws from ``mixture``, random along the orthonormal ``directions`` (R, N, k).

    Attributes:
        member: (count,) the member of the mixture that each draw is from.
        means: (members, N, k).
        offsets: (count, R): each draw's departure from its member's mean, along each direction.
    """

    def __init__(
        self,
        estimate: RealityEstimate,
        mixture: RealityMixture,
        directions: Tensor,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.simulator, self.members, self.directions = estimate.simulator, mixture.members, directions
        self._estimate = estimate
        self.inner = estimate.problem.inner
        self._weighted = self.inner.weigh(directions)
        self._scores = _draw_scores(mixture, directions, count, rng)
        self.member = self._scores.member
        view = ErrorView(estimate, self._weighted)
        distinct = {member: self._member_on_nodes(member, view) for member in dict.fromkeys(self.members)}
        self._on_nodes = [distinct[member] for member in self.members]
        self.means = torch.stack([on_nodes.mean for on_nodes in self._on_nodes])
        self.offsets = directions.new_zeros(count, len(directions))
        for i, on_nodes in enumerate(self._on_nodes):
            draws = self._draws_of(i)
            of_slopes = self._scores.slopes[draws] @ on_nodes.functionals.trend.T
            of_process = torch.einsum("dsb,bsr->dr", self._scores.process[draws], on_nodes.root)
            self.offsets[draws] = of_slopes + of_process

    def _member_on_nodes(self, member: RealityPosterior, view: ErrorView) -> _MemberOnNodes:
        self.simulator.problem.simulator.heartbeat()
        mean, functionals = view.under(member)
        return _MemberOnNodes(mean, functionals, *_roots(functionals.process))

    def _draws_of(self, member: int) -> Tensor:
        return (self.member == member).nonzero()[:, 0]

    def on_nodes(self, draws: Tensor) -> Tensor:
        """Return the values (b, N, k) of the draws with these indices."""
        return self.means[self.member[draws]] + torch.tensordot(self.offsets[draws], self.directions, 1)

    def products(self, functions: Tensor, origin: Tensor) -> Tensor:
        """Return the inner products ⟨draw − ``origin``, f⟩ (count, M) with ``functions`` f (M, N, k)."""
        weighted = self.inner.weigh(functions).flatten(1).T
        of_means = (self.means - origin).flatten(1) @ weighted
        return of_means[self.member] + self.offsets @ (self.directions.flatten(1) @ weighted)

    def at(self, x: Tensor) -> Tensor:
        """Extend the draws to ``x`` (count, n, k). Each point is drawn given the nodes, but not the other points."""
        tangent = self.simulator.at(x)
        result = x.new_empty(len(self.member), *tangent.values.shape)
        for i in range(len(self.members)):
            draws = self._draws_of(i)
            result[draws] = self._member_at(i, draws, x, tangent)
        return result

    def _member_at(self, i: int, draws: Tensor, x: Tensor, tangent: Tangent) -> Tensor:
        """Extend these ``draws`` of member ``i`` to ``x``, by Gaussian conditioning on their inner products."""
        member, on_nodes, scores = self.members[i], self._on_nodes[i], self._scores
        bases, smoothers = [solver.basis(x) for solver in member.solvers], self._estimate.smoothers_of(member)
        trend, variance = member.spread(x, tangent, bases)
        centre = member.mean(tangent, bases)
        if not member.is_working:  # centre on the estimate, and count its distance from this mean as variance
            working = self._estimate.posterior
            own_mean, centre = centre, working.mean(tangent, [solver.basis(x) for solver in working.solvers])
            variance = variance + (own_mean - centre).square()
        values = centre + torch.einsum("dq,nkq->dnk", scores.slopes[draws], trend)
        for b, block in enumerate(member.blocks):
            for j in block.columns:
                prior = member.priors[j].variance * smoothers[j].integrate_at(self._weighted[..., j], x)
                explained = member.sizes[j] * on_nodes.functionals.coefficients[b] @ bases[j].T
                shared = on_nodes.inverse_root[b] @ (prior - explained)
                own = (variance[:, j] - shared.square().sum(0)).clamp(min=0).sqrt()
                values[..., j] += scores.process[draws, :, b] @ shared + scores.point[draws, j, None] * own
        return values
