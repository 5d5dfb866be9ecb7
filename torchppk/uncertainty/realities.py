"""Draws of reality on the quadrature nodes.

θ* depends on reality only through its inner products with the simulator's outputs. So a draw is random in
the few directions that those span, and is its posterior's mean in all the others.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..discrepancy.mixture import RealityMixture
from ..discrepancy.reality import RealityEstimate
from ..discrepancy.smoother import Smoother
from ..kernels.projection import orthonormalise
from ..problem.quadrature import sobol_points

__all__ = ["RealityDraws", "spanning_directions"]

_EXTRA_DIRECTIONS = 24  # beyond the sensitivities: enough for the changes of a smooth simulator across its basins
_NEGLIGIBLE = 1e-7  # the share of those changes' variance below which a direction is rounding
_SINGULAR = 1e-8  # of the largest eigenvalue of a covariance
_OPEN = 1e-9  # keeps quasi-random points off 0 and 1, where quantiles are infinite


def spanning_directions(jacobian: Tensor, changes: Tensor, weights: Tensor) -> Tensor:
    """Orthonormal functions (R, N, k) that span ``jacobian`` (N, k, q), and most of ``changes`` (M, N, k)."""
    weights = weights.flatten()
    first = orthonormalise(jacobian.flatten(0, 1).T, weights)
    rest = changes.flatten(1)
    rest = rest / (rest.square() @ weights).sqrt().clamp(min=1e-9)[:, None]
    rest = rest - (rest * weights) @ first.T @ first
    values, vectors = torch.linalg.eigh((rest * weights) @ rest.T)
    values, vectors = values[-_EXTRA_DIRECTIONS:].flip(0), vectors[:, -_EXTRA_DIRECTIONS:].flip(1)
    keep = values > _NEGLIGIBLE
    extra = (vectors[:, keep] * values[keep].rsqrt()).T @ rest
    largest = extra.gather(1, extra.abs().argmax(1, keepdim=True))
    extra = extra * largest.sign()  # eigh's signs are arbitrary
    return torch.cat([first, extra]).unflatten(1, jacobian.shape[:2])


def _roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric square root and its pseudo-inverse."""
    values, vectors = torch.linalg.eigh(covariance)
    keep = values > _SINGULAR * values[..., -1:].clamp(min=0)
    root = torch.where(keep, values, 1.0).sqrt()[..., None, :]
    kept = vectors * keep[..., None, :]
    return kept * root @ vectors.mT, kept / root @ vectors.mT


class RealityDraws:
    """``count`` quasi-random draws from ``mixture``, random along the orthonormal ``directions`` (R, N, k)."""

    def __init__(
        self,
        estimate: RealityEstimate,
        mixture: RealityMixture,
        directions: Tensor,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.simulator, self.members, self.directions = estimate.simulator, mixture.members, directions
        self.nodes, self.weights = estimate.problem.quadrature.nodes, estimate.problem.weights
        self.loads = directions * self.weights
        self._draw_scores(mixture, estimate.problem.space.size, count, rng)
        self.offsets = directions.new_zeros(count, len(directions))
        """Each draw's departure from its member's mean, along each direction."""
        means, self._whitening = [], []
        for i, member in enumerate(self.members):
            estimate.problem.simulator.heartbeat()
            smoothers = [
                kept if kept.solver is solver else Smoother(solver, self.nodes, reused=False)
                for kept, solver in zip(estimate.process.smoothers, member.solvers, strict=True)
            ]
            means.append(member.mean(self.simulator.on_nodes, [smoother.basis for smoother in smoothers]))
            functionals = member.functionals(self.loads, self.simulator.on_nodes, smoothers)
            root, inverse = _roots(functionals.process)
            rows = self._draws_of(i)
            of_process = torch.einsum("dsk,ksr->dr", self.process_scores[rows], root)
            self.offsets[rows] = self.slope_scores[rows] @ functionals.trend.T + of_process
            self._whitening.append((inverse, functionals.seen))
        self.means = torch.stack(means)

    def _draw_scores(self, mixture: RealityMixture, q: int, count: int, rng: np.random.Generator) -> None:
        """Each draw's member, and its Student-t scores: for the slopes, the directions, and a point off the nodes."""
        size, _, k = self.directions.shape
        uniform = sobol_points(count, 1 + q + k * (size + 2), rng).clip(_OPEN, 1 - _OPEN)
        member, slopes, variance, point, process = np.split(uniform, np.cumsum([1, q, k, k]), axis=1)
        stretch = np.sqrt(mixture.freedom / special.chdtri(mixture.freedom, variance))
        self.member = torch.as_tensor((member[:, 0] * len(self.members)).astype(int), device=self.nodes.device)
        self.slope_scores = like(special.ndtri(slopes) * stretch.mean(1, keepdims=True), self.nodes)
        self.point_scores = like(special.ndtri(point) * stretch, self.nodes)
        self.process_scores = like(special.ndtri(process).reshape(count, size, k) * stretch[:, None], self.nodes)

    def _draws_of(self, member: int) -> Tensor:
        return (self.member == member).nonzero()[:, 0]

    def on_nodes(self, draws: Tensor) -> Tensor:
        """(b, N, k) for the draws with these numbers."""
        return self.means[self.member[draws]] + torch.tensordot(self.offsets[draws], self.directions, 1)

    def products(self, functions: Tensor, origin: Tensor) -> Tensor:
        """(count, M): ⟨draw - ``origin``, f⟩ for each of ``functions`` (M, N, k)."""
        loads = (functions * self.weights).flatten(1).T
        of_means = (self.means - origin).flatten(1) @ loads
        return of_means[self.member] + self.offsets @ (self.directions.flatten(1) @ loads)

    def at(self, x: Tensor) -> Tensor:
        """(count, n, k): the draws carried to ``x``. Each point is right jointly with the nodes."""
        tangent = self.simulator.at(x)
        result = x.new_empty(len(self.member), *tangent.values.shape)
        for i, (member, (inverse, seen)) in enumerate(zip(self.members, self._whitening, strict=True)):
            bases, rows = [solver.basis(x) for solver in member.solvers], self._draws_of(i)
            trend, variance = member.spread(x, tangent, bases)
            values = member.mean(tangent, bases) + torch.einsum("dq,nkq->dnk", self.slope_scores[rows], trend)
            for j, (prior, basis) in enumerate(zip(member.priors, bases, strict=True)):
                covariance = prior.covariance.times(self.loads[..., j], self.nodes, x) - seen[j] @ basis.T
                shared = prior.variance * inverse[j] @ covariance
                own = (variance[:, j] - shared.square().sum(0)).clamp(min=0).sqrt()
                values[..., j] += self.process_scores[rows, :, j] @ shared + self.point_scores[rows, j, None] * own
            result[rows] = values
        return result
