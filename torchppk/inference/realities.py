"""Draws of reality on the quadrature nodes.

θ* depends on reality only through its inner products with the simulator's outputs. So a draw is random in
the few directions that those span, and is its belief's mean in all the others.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..gp.projection import orthonormalise
from ..gp.smoother import Smoother
from ..inputs.quadrature import sobol_points
from .hyperparameters import Mixture
from .surface import Surface

__all__ = ["Realities", "spanning_directions"]

_EXTRA_DIRECTIONS = 24


def spanning_directions(jacobian: Tensor, changes: Tensor, weights: Tensor) -> Tensor:
    """Orthonormal functions (R, N, k) that span ``jacobian`` (N, k, q), and most of ``changes`` (M, N, k)."""
    weights = weights.repeat_interleave(jacobian.shape[1])
    first = orthonormalise(jacobian.flatten(0, 1).T, weights)
    rest = changes.flatten(1)
    rest = rest / (rest.square() @ weights).sqrt().clamp(min=1e-9)[:, None]
    rest = rest - (rest * weights) @ first.T @ first
    values, vectors = torch.linalg.eigh((rest * weights) @ rest.T)
    values, vectors = values[-_EXTRA_DIRECTIONS:].flip(0), vectors[:, -_EXTRA_DIRECTIONS:].flip(1)
    keep = values > 1e-7
    extra = (vectors[:, keep] * values[keep].rsqrt()).T @ rest
    extra = extra * extra.gather(1, extra.abs().argmax(1, keepdim=True)).sign()  # eigh's signs are arbitrary
    return torch.cat([first, extra]).unflatten(1, jacobian.shape[:2])


def _roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric square root and its pseudo-inverse."""
    values, vectors = torch.linalg.eigh(covariance)
    keep = values > 1e-8 * values[..., -1:].clamp(min=0)
    root, keep = torch.where(keep, values, 1.0).sqrt()[..., None, :], keep[..., None, :]
    return vectors * keep * root @ vectors.mT, vectors * keep / root @ vectors.mT


class Realities:
    """``count`` quasi-random draws from ``mixture``, random along ``directions``."""

    def __init__(
        self, surface: Surface, mixture: Mixture, directions: Tensor, count: int, rng: np.random.Generator
    ) -> None:
        self.anchor, self.beliefs, self.directions = surface.anchor, mixture.beliefs, directions
        problem, own = surface.problem, surface.model.smoothers
        self.nodes, self.weights = problem.quadrature.nodes, problem.quadrature.weights
        self.loads = directions * self.weights[:, None]
        (size, _, k), q = directions.shape, problem.space.size
        uniform = sobol_points(count, 1 + q + k * (size + 2), rng).clip(1e-9, 1 - 1e-9)
        which, slopes, spread, own_part, normal = np.split(uniform, np.cumsum([1, q, k, k]), axis=1)
        student = np.sqrt(mixture.freedom / special.chdtri(mixture.freedom, spread))
        self.member = torch.as_tensor((which[:, 0] * len(self.beliefs)).astype(int), device=directions.device)
        self.slopes = like(special.ndtri(slopes) * student.mean(1, keepdims=True), directions)
        self.own_part = like(special.ndtri(own_part) * student, directions)
        self.normal = like(special.ndtri(normal).reshape(count, size, k) * student[:, None], directions)
        self.offsets = directions.new_zeros(count, size)
        means, self._whitening = [], []
        for i, belief in enumerate(self.beliefs):
            problem.simulator.heartbeat()
            smoothers = [
                kept if kept.solver is solver else Smoother(solver, self.nodes, reused=False)
                for kept, solver in zip(own, belief.solvers, strict=True)
            ]
            means.append(belief.mean(surface.tangent, [smoother.basis for smoother in smoothers]))
            functionals = belief.functionals(self.loads, surface.tangent, smoothers)
            root, inverse = _roots(functionals.process)
            rows = (self.member == i).nonzero()[:, 0]
            process = torch.einsum("dsk,ksr->dr", self.normal[rows], root)
            self.offsets[rows] = self.slopes[rows] @ functionals.trend.T + process
            self._whitening.append((inverse, functionals.seen))
        self.means = torch.stack(means)

    def on_nodes(self, draws: Tensor) -> Tensor:
        """(b, N, k) for the draws with these numbers."""
        return self.means[self.member[draws]] + torch.tensordot(self.offsets[draws], self.directions, 1)

    def products(self, functions: Tensor, origin: Tensor) -> Tensor:
        """(count, M): ⟨draw - ``origin``, f⟩ for each of ``functions`` (M, N, k)."""
        loads = (functions * self.weights[:, None]).flatten(1).T
        of_means = (self.means - origin).flatten(1) @ loads
        return of_means[self.member] + self.offsets @ (self.directions.flatten(1) @ loads)

    def at(self, x: Tensor) -> Tensor:
        """(count, n, k): the draws carried to ``x``. Each point is right jointly with the nodes."""
        tangent = self.anchor.tangent(x)
        result = x.new_empty(len(self.member), *tangent.values.shape)
        for i, (belief, (inverse, seen)) in enumerate(zip(self.beliefs, self._whitening, strict=True)):
            bases, rows = [solver.basis(x) for solver in belief.solvers], (self.member == i).nonzero()[:, 0]
            trend, variance = belief.spread(x, tangent, bases)
            values = belief.mean(tangent, bases) + torch.einsum("dq,nkq->dnk", self.slopes[rows], trend)
            for j, (prior, basis) in enumerate(zip(belief.priors, bases, strict=True)):
                shared = prior.covariance.times(self.loads[..., j], self.nodes, x) - seen[j] @ basis.T
                shared = prior.variance * inverse[j] @ shared
                left = (variance[:, j] - shared.square().sum(0)).clamp(min=0).sqrt()
                values[..., j] += self.normal[rows, :, j] @ shared + self.own_part[rows, j, None] * left
            result[rows] = values
        return result
