"""The local optimiser: Levenberg–Marquardt inside a box, for a batch of problems at once.

Each step minimises a quadratic model plus a damping term. That is scaled by the curvature along each axis, so nothing
depends on units. Two additions serve simulators that are wrong or sloppy:

- Where residuals are large, Gauss–Newton's curvature is not the Hessian. A secant correction is learnt, and is used
  while it predicts better (Dennis, Gay and Welsch, 1981).
- In a narrow curved valley a long step climbs the wall. It gets one more step to come back down before it is judged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima, bfgs_update, bounded_step, quadratic
from torchppk_emulators.shared.chunks import rows_per_chunk

from ..problem.parameters import ParameterSpace
from ..problem.region import Region
from ..simulators.budget import ITERATIONS

__all__ = ["BatchObjective", "Box", "Marquardt", "QuadraticModel", "in_chunks", "sum_of_squares"]


class QuadraticModel(NamedTuple):
    """The second-order model of a function about each of B points. All is NaN where the simulator fails."""

    value: Tensor
    """(B,)."""
    gradient: Tensor
    """(B, q)."""
    curvature: Tensor
    """(B, q, q): Gauss–Newton's, or another stand-in for the Hessian that is never negative."""

    def plus(self, other: QuadraticModel) -> QuadraticModel:
        return QuadraticModel(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


BatchObjective = Callable[[Tensor, Tensor], QuadraticModel]
"""Maps points (b, q), and their rows (b,) in a batch of problems, to the model about each."""


class Box(NamedTuple):
    """Bounds (q,) or (B, q), and any region within them. Equal ends hold a coordinate."""

    lower: Tensor
    upper: Tensor
    region: Region | None = None

    @classmethod
    def of(cls, space: ParameterSpace) -> Box:
        return cls(space.lower, space.upper, space.region)

    def confine(self, points: Tensor) -> Tensor:
        """Move ``points`` (B, q) to the nearest that are allowed."""
        inside = points.clamp(self.lower, self.upper)
        return inside if self.region is None else self.region.project(inside, self.lower, self.upper)

    def holding(self, held: Tensor, points: Tensor) -> Box:
        """Fix the coordinates that ``held`` marks at their values in ``points``."""
        return Box(torch.where(held, points, self.lower), torch.where(held, points, self.upper), self.region)


def sum_of_squares(residuals: Tensor, slopes: Tensor) -> QuadraticModel:
    """Build Gauss–Newton's model of ‖r‖², for residuals (B, m) and the simulator's ``slopes`` (B, q, m)."""
    gradient = -2 * (slopes @ residuals[..., None])[..., 0]
    return QuadraticModel(residuals.square().sum(-1), gradient, 2 * slopes @ slopes.mT)


def in_chunks(objective: BatchObjective, width: int) -> BatchObjective:
    """Evaluate ``objective`` in bounded memory, given that each point leads to ``width`` numbers."""
    size = rows_per_chunk(width)

    def chunked(points: Tensor, rows: Tensor) -> QuadraticModel:
        if len(points) <= size:
            return objective(points, rows)
        parts = [objective(*pair) for pair in zip(points.split(size), rows.split(size), strict=True)]
        return QuadraticModel(*(torch.cat(items) for items in zip(*parts, strict=True)))

    return chunked


_LEAST_DAMPING = 1e-14  # a little above the rounding of a scaled curvature
_FASTEST_EASING = 0.1  # the factor on the damping after a step that went as predicted
_ACCEPTED = 1e-4  # the share of its promise that a step must keep
_SCALE_MEMORY = 0.5  # what is kept each step of a larger curvature, so that a fading parameter does not run away
_BETTER_MODEL = 0.5  # the correction is used if it makes the error of prediction this much smaller
_SHRINKAGE = (0.1, 0.5)  # the least and the most of a failed step that the next one tries
_SIDEWAYS = 0.5  # of a step: a longer way back to the valley is only a retreat
_AT_EDGE = 1e-5  # of the most that a step promises: a row that the simulator blocks so soon is on an edge
_ROUNDING = 1e-15
_FLAT = 1e-280  # stands for no curvature at all
_TOWARDS_BOUND = 0.9  # the share of the way to a bound that a limited step may go
_GROWTH = 5.0  # the longest limited step, in sizes of the parameter


class _State(NamedTuple):
    """The problems that are still being searched."""

    rows: Tensor
    lower: Tensor
    upper: Tensor
    point: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor
    correction: Tensor
    hessian: Tensor
    """The curvature, with the correction if that is in use."""
    scale: Tensor
    damping: Tensor
    failed: Tensor
    """Whether the last step was retracted, or the start was of no use."""
    blocked: Tensor
    """Whether that was because the simulator failed."""


@dataclass(frozen=True)
class Marquardt:
    """The optimiser's settings. A row stops when its next step promises less than ``atol + rtol * abs(value)``."""

    iterations: int = ITERATIONS
    rtol: float = 1e-11
    atol: float = 0.0
    rivalry: float = 0.0
    """If the rows are starts for one problem, each is settled only to this share of its lag behind the best."""
    damping: float = 1e-9
    """The damping of the first step, relative to the curvature."""
    magnitude: Callable[[Tensor], Tensor] | None = None
    """The size of each parameter. With it steps are limited, so that none leaps far or lands on a bound."""

    def minimise(self, objective: BatchObjective, start: Tensor, box: Box) -> Minima:
        """Descend from each row of ``start``. One that has no gradient stays there, with an infinite ``remaining``."""
        state = self._begin(objective, start, box)
        never_started = state.failed
        result = Minima(state.point.clone(), state.value.clone(), state.hessian.clone(), torch.zeros_like(state.value))
        for iteration in range(self.iterations + 1):
            step, promise, remaining = self._propose(state, box.region)
            best = torch.minimum(result.value.min(), state.value.min())
            going = self._is_going(state, step, promise, remaining, best) & (iteration < self.iterations)
            if not going.all():
                for stored, current in zip(result, (state.point, state.value, state.hessian, remaining), strict=True):
                    stored[state.rows] = current
                keep = going.nonzero()[:, 0]
                if not len(keep):
                    break
                state, step, promise = _State(*(item[keep] for item in state)), step[keep], promise[keep]
            trial, found = self._try(objective, state, step, promise, box.region)
            state = _advance(state, trial, found, promise)
        return result._replace(remaining=result.remaining.masked_fill(never_started, torch.inf))

    def _begin(self, objective: BatchObjective, start: Tensor, box: Box) -> _State:
        lower, upper = box.lower.expand_as(start), box.upper.expand_as(start)
        point, rows = box.confine(start), torch.arange(len(start), device=start.device)
        found = objective(point, rows)
        usable = _is_usable(found)
        value = torch.where(found.value.isfinite(), found.value, torch.inf)
        gradient = torch.where(usable[:, None], found.gradient, 0.0)
        curvature = torch.where(usable[:, None, None], found.curvature, 0.0)
        scale = curvature.diagonal(dim1=1, dim2=2).clamp(min=_least(value))
        damping, failed = torch.full_like(value, self.damping), ~usable
        correction = torch.zeros_like(curvature)
        return _State(
            rows, lower, upper, point, value, gradient, curvature, correction, curvature, scale, damping, failed, failed
        )

    def _room(self, state: _State) -> Box:
        """Return the limits of a step."""
        below, above = state.lower - state.point, state.upper - state.point
        if self.magnitude is None:
            return Box(below, above)
        reach = _GROWTH * self.magnitude(state.point)
        return Box(torch.maximum(_TOWARDS_BOUND * below, -reach), torch.minimum(_TOWARDS_BOUND * above, reach))

    def _propose(self, state: _State, region: Region | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the damped step, the decrease that it predicts, and the most that any step predicts."""
        dampings = torch.stack([state.damping, torch.full_like(state.damping, _LEAST_DAMPING)])
        room = self._room(state)
        steps = _solve(state.gradient.expand(2, -1, -1), state.hessian, state.scale, dampings, room)
        if region is not None:
            for step, damping in zip(steps, dampings, strict=True):
                damped = state.hessian + torch.diag_embed(damping[:, None] * state.scale)
                step.copy_(region.divert(step, state.point, state.gradient, damped, room[:2]))
        promises = -quadratic(state.gradient, state.hessian, steps)
        return steps[0], promises[0], promises.amax(0)

    def _is_going(self, state: _State, step: Tensor, promise: Tensor, remaining: Tensor, best: Tensor) -> Tensor:
        """Mark the rows that go on. After a success the damping is still easing, so the undamped decrease counts."""
        hope = torch.where(state.failed, promise, remaining)
        at_edge = state.blocked & (promise < _AT_EDGE * remaining)
        moves = (step.abs() > _ROUNDING * state.point.abs()).any(1)
        return (
            (hope > self.atol + self.rtol * state.value.abs() + self.rivalry * (state.value - best)) & moves & ~at_edge
        )

    def _try(
        self, objective: BatchObjective, state: _State, step: Tensor, promise: Tensor, region: Region | None
    ) -> tuple[Tensor, QuadraticModel]:
        """Take ``step``. Where that fails, take another on the same damped problem, which leads back to the valley."""
        room = self._room(state)
        trial = _moved(state, step, region)
        found = objective(trial, state.rows)
        climbed = (found.value > state.value - _ACCEPTED * promise) & _is_usable(found)
        if not climbed.any():
            return trial, found
        pull = found.gradient + state.damping[:, None] * state.scale * step
        scale = torch.maximum(state.scale, found.curvature.diagonal(dim1=1, dim2=2))
        back = _solve(pull, found.curvature, scale, state.damping, Box(room.lower - step, room.upper - step))
        is_hopeful = found.value + quadratic(found.gradient, found.curvature, back) < state.value
        is_sideways = (scale * back.square()).sum(1) < _SIDEWAYS**2 * (scale * step.square()).sum(1)
        retried = (climbed & is_hopeful & is_sideways).nonzero()[:, 0]
        if not len(retried):
            return trial, found
        trial[retried] = _moved(state, step + back, region)[retried]
        second = objective(trial[retried], state.rows[retried])
        return trial, QuadraticModel(*(old.index_put((retried,), new) for old, new in zip(found, second, strict=True)))


def _least(reference: Tensor) -> float:
    return max(_FLAT, torch.finfo(reference.dtype).tiny)


def _is_usable(found: QuadraticModel) -> Tensor:
    return (found.value + found.gradient.sum(1) + found.curvature.sum((1, 2))).isfinite()


def _solve(gradient: Tensor, hessian: Tensor, scale: Tensor, damping: Tensor, room: Box) -> Tensor:
    """Solve for the damped step within ``room``, in units in which the curvature is about 1."""
    size = scale.sqrt()
    least = 10 * torch.finfo(size.dtype).eps
    system = hessian / size[:, :, None] / size[:, None]
    system = system + torch.diag_embed(damping.clamp(min=least)[..., None].expand_as(gradient))
    lower, upper = room.lower * size, room.upper * size
    scaled = bounded_step(gradient / size, system, lower, upper)
    return torch.where(scaled <= lower, room.lower, torch.where(scaled >= upper, room.upper, scaled / size))


def _moved(state: _State, step: Tensor, region: Region | None) -> Tensor:
    """Take ``step``, so that a step to a bound lands on it exactly."""
    trial = torch.where(step <= state.lower - state.point, state.lower, state.point + step)
    trial = torch.where(step >= state.upper - state.point, state.upper, trial)
    return Box(state.lower, state.upper, region).confine(trial)


def _advance(state: _State, trial: Tensor, found: QuadraticModel, promise: Tensor) -> _State:
    """Accept or retract each trial, and set the damping for the next."""
    step = trial - state.point
    kept = (state.value - found.value) / promise
    accepted = (kept > _ACCEPTED) & (promise > 0) & _is_usable(found)
    # Nielsen's rule.
    easing = (1 - (2 * kept - 1) ** 3).clamp(min=_FASTEST_EASING)
    damping = torch.where(accepted, state.damping * easing, _stiffened(state, step, found)).clamp(min=_LEAST_DAMPING)
    correction, hessian = _learn(state, step, found)
    steepest = found.curvature.diagonal(dim1=1, dim2=2) + correction.diagonal(dim1=1, dim2=2).clamp(min=0)
    scale = torch.maximum(_SCALE_MEMORY * state.scale, steepest)
    vector, matrix = accepted[:, None], accepted[:, None, None]
    return state._replace(
        point=torch.where(vector, trial, state.point),
        value=torch.where(accepted, found.value, state.value),
        gradient=torch.where(vector, found.gradient, state.gradient),
        curvature=torch.where(matrix, found.curvature, state.curvature),
        correction=torch.where(matrix, correction, state.correction),
        hessian=torch.where(matrix, hessian, state.hessian),
        scale=torch.where(vector, scale.clamp(min=_least(scale)), state.scale),
        damping=damping,
        failed=~accepted,
        blocked=found.value.isnan(),
    )


def _stiffened(state: _State, step: Tensor, found: QuadraticModel) -> Tensor:
    """Return the damping that would have cut a failed step to the lowest point of a parabola along it."""
    descent = -(state.gradient * step).sum(1)
    share = (descent / (2 * (found.value - state.value + descent))).nan_to_num(_SHRINKAGE[1]).clamp(*_SHRINKAGE)
    stiffness = descent / (state.scale * step.square()).sum(1)
    return torch.maximum(state.damping + stiffness.nan_to_num(0.0) * (1 / share - 1), 2 * state.damping)


def _learn(state: _State, step: Tensor, found: QuadraticModel) -> tuple[Tensor, Tensor]:
    """Update the secant correction after ``step``, and return it with the Hessian for the next step."""
    plain_error = found.value - state.value - quadratic(state.gradient, state.curvature, step)
    corrected_error = plain_error - quadratic(torch.zeros_like(step), state.correction, step)
    carried = found.curvature + state.correction
    padding = torch.diag_embed(_LEAST_DAMPING * state.scale)
    is_positive = torch.linalg.cholesky_ex(carried + padding).info == 0
    carried = torch.where(is_positive[:, None, None], carried, found.curvature)
    updated = bfgs_update(carried, step, found.gradient - state.gradient)
    is_first = ~state.correction.flatten(1).any(1)
    is_better = (corrected_error.abs() < _BETTER_MODEL * plain_error.abs()) | is_first
    return updated - found.curvature, torch.where(is_better[:, None, None], updated, found.curvature)
