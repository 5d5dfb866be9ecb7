"""The default recipe from a built model to θ̂: search, the rule for bounds, and finer quadrature."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..inputs.quadrature import Quadrature, default_rule
from ..losses.base import Loss, working_minima
from ..losses.model import Model
from ..losses.projected import PPKLoss
from .ensemble import Ensemble
from .hyperparameters import Mixture, mix_beliefs
from .local import Local
from .surface import Surface

__all__ = ["Solution", "solve"]

_SETTLED = 0.2  # the shift between two quadrature rules, in standard errors, at which refinement stops


@dataclass
class Solution:
    """θ̂ with what lies behind it. The costly parts of its uncertainty are computed on first use."""

    loss: Loss
    surface: Surface
    minima: Minima
    """The loss's, with θ̂ first."""
    basins: Tensor
    """The surface's minima, best first."""
    shift: float = 0.0
    """How far θ̂ moved on other nodes, in standard errors."""

    @property
    def unit(self) -> Tensor:
        return self.minima.point[0]

    @property
    def model(self) -> Model:
        """With the default priors, whatever the loss has made of them."""
        return self.surface.model

    @cached_property
    def local(self) -> Local:
        return Local(self.surface, self.basins[0])

    @cached_property
    def mixture(self) -> Mixture:
        return mix_beliefs(self.model, self.surface.anchor)

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.local, self.basins, self.mixture)


def _minimise_pinned(loss: Loss, start: Tensor, others: Minima, iterations: int) -> Minima:
    """The minimum from ``start`` (1, q) with the pinned parameters held, ahead of those ``others`` apart from it."""
    pinned = start.new_tensor([i in loss.pinned for i in range(start.shape[1])]) > 0
    box = torch.where(pinned, start, 0.0), torch.where(pinned, start, 1.0)
    found = working_minima(loss.landscape().minima(start, box, iterations))
    apart = (others.point - found.point).abs().amax(1) > 0.05
    return Minima(*(torch.cat([new, old[apart]]) for new, old in zip(found, others, strict=True)))


def _prefer_bound(solution: Solution, iterations: int) -> None:
    """Where the discrepancy is least on a bound, δ is not orthogonal to that parameter's sensitivity.

    So hold the parameter there, leave it out of the projection, and minimise over the rest.
    """
    loss = solution.loss
    pressed = solution.local.on_bound & ~solution.local.on_ridge  # on a ridge the interior is as good
    if isinstance(loss, PPKLoss) and (loss.eta > 0 or loss.rule) and pressed.any():
        loss.pinned = tuple(pressed.nonzero()[:, 0].tolist())
        solution.minima = _minimise_pinned(loss, solution.basins[:1], solution.minima, iterations)


def _again(solution: Solution, rule: Quadrature, iterations: int) -> Solution:
    """The same minima on other nodes."""
    loss, minima = solution.loss.on(rule), solution.minima
    surface = Surface(loss.model if solution.loss.model is solution.model else solution.model.on(rule))
    if loss.pinned:
        minima = _minimise_pinned(loss, minima.point[:1], minima, iterations)
    elif loss.uses_nodes:
        minima = working_minima(loss.landscape().minima(minima.point, iterations=iterations))
    basins = working_minima(surface.landscape.minima(solution.basins)).point
    # Of θ̂ and the interval's centre, take whichever the nodes move more.
    local = solution.local
    error = torch.where(local.on_ridge | local.on_bound, torch.inf, local.standard_error.clamp(min=1e-6))
    moves = (minima.point[0] - solution.minima.point, basins[0] - solution.basins)
    return Solution(loss, surface, minima, basins, max(float((m.abs() / error).amax(1).min()) for m in moves))


def solve(model: Model, kind: type[Loss], settings: dict[str, Any], quadrature: Any, iterations: int) -> Solution:
    """Minimise the loss ``kind``. ``quadrature`` is the user's argument: their own rule is never replaced."""
    loss, surface = kind.of(model, **settings), Surface(model)
    loss.tune()
    minima = loss.search(iterations)
    if not model.problem.simulator.verify(minima.point[:1]):
        minima, surface = loss.search(iterations), Surface(model)
    basins = surface.search(torch.cat([minima.point[:4], model.pilot.minima[:4]])).point
    solution = Solution(loss, surface, minima, basins)
    _prefer_bound(solution, iterations)
    given = isinstance(quadrature, Quadrature)
    while axes := (current := solution.model.problem.quadrature).axes:
        rule = default_rule(axes, None if given else quadrature, len(current.nodes), model.tuning.seed)
        if rule is None:
            break
        if given:
            with contextlib.suppress(ValueError):  # the user's nodes may be avoiding where the simulator fails
                solution.shift = _again(solution, rule, iterations).shift
            break
        solution = _again(solution, rule, iterations)
        if solution.shift <= _SETTLED:
            break
    solution.loss.move_to(solution.unit)
    return solution
