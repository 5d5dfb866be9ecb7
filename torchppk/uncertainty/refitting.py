"""The θ that fits each draw of reality best, for as few calls of the simulator as will do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import by_rows

from ..losses.formula import distance_on_nodes
from ..problem.quadrature import sobol_points
from ..problem.simulator.derivatives import by_autograd
from ..problem.simulator_error import SimulatorError
from ..search.landscape import TEMPORARIES
from ..search.marquardt import Marquardt
from ..search.objective import Box, Expansion, Objective, in_chunks
from .linearisation import Linearisation
from .realities import RealityDraws

__all__ = ["Refitting"]

_PROBES = 16
_TOLERANCE = 1e-3  # of a typical draw's gain: it leaves errors of about 3% of a standard deviation
_QUICK_STEPS = 4
_STEPS = 40
_OPEN = 0.5  # a parameter is left open if its draws have this share of the spread of its whole bounds
_DEAR = 2**13  # a simulator's inner work for a Jacobian, above which a draw's search is cut short
_DEAR_STEPS = 10
_DEAR_TOLERANCE = 0.01  # of a typical gain: errors of about a tenth of a standard deviation
_CORRECTIONS = 3  # with more, a search of its own for each draw is no dearer
_STILL = 1e-9  # of a parameter's span: about what a search resolves, so a smaller move shows no curvature
_RUNS_A_TERM = 3  # of the quadratic, so that its fit averages over what it cannot follow


class OnNodes(Protocol):
    """The simulator on the nodes, or a stand-in for it."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def linearise(self, points: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]: ...


class _Quadratic:
    """The simulator's tangent at a minimum, and second-order terms fitted to runs at some of ``points``."""

    def __init__(self, local: Linearisation, points: Tensor) -> None:
        self.local, q = local, len(local.point)
        moves = points - local.point
        size = moves.square().mean(0).sqrt()
        size = torch.where(size > _STILL * local.span, size, torch.inf)  # one that a bound holds gets no terms
        values, vectors = torch.linalg.eigh((moves / size).T @ (moves / size))
        self.whitening = vectors * values.clamp(min=1e-12 * len(points)).rsqrt() / size[:, None]
        runs = points[: _RUNS_A_TERM * q * (q + 3) // 2 + _PROBES]
        rest = (local.problem.at_nodes(runs) - self._tangent(runs)).flatten(1)
        works = rest.isfinite().all(1)
        terms = self._terms(runs[works])
        weights = 1 / (q + torch.linalg.vector_norm(terms, dim=1, keepdim=True)) ** 1.5  # what it misses is cubic
        self.coefficients = torch.linalg.pinv(weights * terms) @ (weights * rest[works])

    def _tangent(self, points: Tensor) -> Tensor:
        return self.local.values + torch.einsum("nkq,bq->bnk", self.local.jacobian, points - self.local.point)

    def _terms(self, points: Tensor) -> Tensor:
        scores = (points - self.local.point) @ self.whitening
        return (scores[:, :, None] * scores[:, None]).flatten(1)

    def __call__(self, points: Tensor) -> Tensor:
        return self._tangent(points) + (self._terms(points) @ self.coefficients).view(-1, *self.local.values.shape)

    def linearise(self, points: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        return by_autograd(self, points)


@dataclass(frozen=True)
class Refitting:
    """``draws`` (b,) are numbers of draws, and ``points`` (b, q) go with them. ``gain`` is a typical draw's."""

    local: Linearisation
    realities: RealityDraws
    error: SimulatorError
    gain: float
    simulator: OnNodes
    missed: Tensor | None = None
    """(count, N, k): for each draw, what a stand-in lacks of the simulator."""

    @property
    def width(self) -> int:
        return TEMPORARIES * self.local.problem.at_nodes.width + self.error.width

    def _target(self, draws: Tensor) -> Tensor:
        reality = self.realities.on_nodes(draws)
        return reality if self.missed is None else reality - self.missed[draws]

    def _loss(self, points: Tensor, draws: Tensor) -> Tensor:
        values = self.error.add(self.simulator(points), points, draws, self.error.on_nodes)
        return self.local.problem.squared_norm(self._target(draws) - values)

    def values(self, points: Tensor, draws: Tensor) -> Tensor:
        return by_rows(self._loss, points, draws, width=self.width).nan_to_num(torch.inf)

    def _expand(self, points: Tensor, draws: Tensor) -> Expansion:
        """With each point's own curvature."""
        values, jacobian = self.simulator.linearise(points, rough=True)
        if self.error:
            nothing = torch.zeros_like(values)
            error, slopes = by_autograd(lambda at: self.error.add(nothing, at, draws, self.error.on_nodes), points)
            values, jacobian = values + error, jacobian + slopes
        return distance_on_nodes(self.local.problem, self._target(draws), values, jacobian)

    def _expand_quickly(self, points: Tensor, draws: Tensor) -> Expansion:
        """With the curvature of the minimum, so that autograd needs one pass."""
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            value = self._loss(leaves, draws)
            (gradient,) = torch.autograd.grad(value.sum(), leaves)
        return Expansion(value.detach(), gradient, self.local.hessian.expand(len(points), -1, -1))

    def _minimise(self, objective: Objective, draws: Tensor, start: Tensor, steps: int) -> Minima:
        space = self.local.space
        optimiser = Marquardt(steps, rtol=0.0, atol=self._tolerance)
        box = Box(space.lower, space.upper).holding(self.local.discrete, start)
        return optimiser.minimise(lambda points, rows: objective(points, draws[rows]), start, box)

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE * self.gain

    def descend(self, draws: Tensor, start: Tensor) -> Minima:
        """Most draws need a step or two. The rest get their own curvature."""
        problem = self.local.problem
        if self.error and not problem.data.controls and problem.simulator.work * len(self.local.point) > _DEAR:
            return self._descend_with_fixed_errors(draws, start)
        thorough = in_chunks(self._expand, self.width * (1 + len(self.local.point) // TEMPORARIES))
        if not self.local.problem.simulator.differentiator.autograd:
            return self._minimise(thorough, draws, start, _STEPS)
        found = self._minimise(in_chunks(self._expand_quickly, self.width), draws, start, _QUICK_STEPS)
        rest = (found.remaining > self._tolerance).nonzero()[:, 0]
        if len(rest):
            further = self._minimise(thorough, draws[rest], found.point[rest], _STEPS)
            for stored, better in zip(found, further, strict=True):
                stored[rest] = better
        return found

    def _descend_with_fixed_errors(self, draws: Tensor, start: Tensor) -> Minima:
        """For a large emulator of a few responses. Each draw keeps the error that it has at one point.

        That error has the right covariance. Following it would double the price of a step, and its roughness would
        keep the search from settling.
        """
        problem, space = self.local.problem, self.local.space
        nothing = start.new_zeros(len(draws), *self.local.values.shape)
        add = partial(self.error.add, prepared=self.error.on_nodes)
        targets = self._target(draws) - by_rows(add, nothing, self._typical_points(start), draws, width=self.width)

        def expand(points: Tensor, rows: Tensor) -> Expansion:
            return distance_on_nodes(problem, targets[rows], *self.simulator.linearise(points, rough=True))

        optimiser = Marquardt(_DEAR_STEPS, rtol=0.0, atol=_DEAR_TOLERANCE * self.gain)
        return optimiser.minimise(in_chunks(expand, self.width), start, Box(space.lower, space.upper))

    def _typical_points(self, start: Tensor) -> Tensor:
        """Spread the parameters that the data leave open. They pile up on their bounds, where an emulator is worst."""
        space = self.local.space
        anywhere = space.from_cube(like(sobol_points(len(start), space.size, 0), start))
        is_open = space.bounded & (start.std(0, correction=0) > _OPEN * anywhere.std(0, correction=0))
        return torch.where(is_open, anywhere, start)

    def farthest(self, points: Tensor) -> Tensor:
        """The draws, in falling order of how far their ``points`` are from the minimum."""
        steps = points - self.local.point
        return (steps @ self.local.hessian * steps).sum(1).argsort(descending=True)

    def are_minima(self, points: Tensor, probes: Tensor, allowed: float, own_curvature: bool = False) -> bool:
        """Whether a sample of the draws ``probes`` are within ``allowed`` standard deviations of their minima."""
        probes = probes[:: max(len(probes) // _PROBES, 1)][:_PROBES]
        _, gradient, curvature = (self._expand if own_curvature else self._expand_quickly)(points[probes], probes)
        missed = self.local.newton(gradient, points[probes], curvature).abs()
        spread = (points - points.mean(0)).abs().mean(0) * math.sqrt(math.pi / 2)  # robust to a far draw
        errors = (missed / (spread + 1e-12 * self.local.span)).square().mean(0).sqrt()
        return bool(gradient.isfinite().all() and (errors <= allowed).all())

    def by_quadratic(self, points: Tensor) -> Iterator[Tensor]:
        """Ever better minima of every draw, from their linearised ``points``, on a quadratic stand-in.

        Each after the first takes one call a draw, which tells the stand-in what it misses there.
        """
        draws, quadratic = torch.arange(len(points), device=points.device), _Quadratic(self.local, points)
        standing_in = replace(self, simulator=quadratic)
        for _ in range(_CORRECTIONS):
            points = standing_in.descend(draws, points).point
            yield points
            missed = by_rows(lambda at: self.simulator(at) - quadratic(at), points, width=self.width)
            standing_in = replace(standing_in, missed=missed.nan_to_num(0.0, 0.0, 0.0))
