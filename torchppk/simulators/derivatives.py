"""Derivatives of a simulator in θ, by autograd where that proves right and otherwise by finite differences.

The Jacobian is itself differentiable, which the gradient of a projected loss needs.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from ..problem.parameters import ParameterSpace
from .interface import GraphCut

__all__ = ["Differentiator", "by_autograd", "lengths", "no_graph", "without_autocast"]


Function = Callable[[Tensor], Tensor]
"""Maps points (B, q) to outputs (B, n, k), each row on its own."""


@contextmanager
def no_graph() -> Iterator[None]:
    """No graph is kept, but the simulator's derivatives can be taken, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad(), without_autocast():
        yield


@contextmanager
def without_autocast() -> Iterator[None]:
    """Suspend any autocast of the caller's, since half precision would ruin the derivatives and the solves."""
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def is_tracked(points: Tensor) -> bool:
    return points.requires_grad and torch.is_grad_enabled()


def _pulled_back(function: Function, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the values, a vector, and its product (B, q) with the Jacobian.

    The product is linear in the vector, so its derivative in that vector is a column of the Jacobian. Unlike forward
    mode, this works for Python branches, ODE solvers and custom functions.
    """
    values = function(points)
    vector = torch.zeros_like(values, requires_grad=True)
    (product,) = torch.autograd.grad(values, points, vector, create_graph=True)
    return values, vector, product


def by_autograd(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values and the Jacobian (B, n, k, q), from one forward pass and q + 1 backward passes."""
    track = is_tracked(points)
    with torch.inference_mode(False), torch.enable_grad():
        values, vector, product = _pulled_back(function, points if track else points.detach().clone().requires_grad_())
        totals = product.sum(0).unbind()
        columns = [torch.autograd.grad(total, vector, create_graph=track, retain_graph=True)[0] for total in totals]
    return values if track else values.detach(), torch.stack(columns, -1)


def by_autograd_at_once(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same from three passes over q copies of each point, which is faster for a small batch."""
    track, (count, q) = is_tracked(points), points.shape
    with torch.inference_mode(False), torch.enable_grad():
        copies = (points if track else points.detach().clone().requires_grad_()).repeat(q, 1)
        values, vector, product = _pulled_back(function, copies)
        own_column = product.view(q, count, q).diagonal(dim1=0, dim2=2).sum()
        (columns,) = torch.autograd.grad(own_column, vector, create_graph=track)
        values, jacobian = values[:count], columns.unflatten(0, (q, count)).movedim(0, -1)
    return values if track else values.detach(), jacobian


def by_forward_mode(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same by torch.func, which works inside its own transforms."""
    directions = torch.diag(points.new_ones(points.shape[1]))
    pairs = [torch.func.jvp(function, (points,), (direction.expand_as(points),)) for direction in directions]
    return pairs[0][0], torch.stack([pair[1] for pair in pairs], -1)


class Stencil(NamedTuple):
    """Two moves (B, q) along each axis: to either side, or twice to one side beside a bound or a constraint."""

    near: Tensor
    far: Tensor

    @classmethod
    def within(cls, space: ParameterSpace, points: Tensor, steps: Tensor) -> Stencil:
        points = points.detach()
        steps = torch.minimum(steps, space.width / 4).expand_as(points)
        at_upper, at_lower = points + steps > space.upper, points - steps < space.lower
        if space.region is not None:
            at_upper = at_upper | ~space.region.allows(points[:, None] + torch.diag_embed(steps))
            at_lower = at_lower | ~space.region.allows(points[:, None] - torch.diag_embed(steps))
        near = torch.where(at_upper, -steps, steps)
        return cls(near, torch.where(at_upper | at_lower, 2 * near, -near))


def _changes(function: Function, points: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values (B, n, k), and the changes (B, n, k, m) that ``moves`` (B, m, q) make to them."""
    visited = points.detach()[:, None] + torch.nn.functional.pad(moves, (0, 0, 1, 0))
    with torch.no_grad():
        outputs = function(visited.flatten(0, 1)).unflatten(0, visited.shape[:2]).movedim(1, -1)
    return outputs[..., 0], outputs[..., 1:] - outputs[..., :1]


def by_one_sided_differences(function: Function, points: Tensor, stencil: Stencil) -> tuple[Tensor, Tensor]:
    """Return the values and a rough Jacobian from q + 1 calls, with no graph."""
    values, changes = _changes(function, points, torch.diag_embed(stencil.near))
    return values, changes / stencil.near[:, None, None]


def by_differences(
    function: Function, points: Tensor, stencil: Stencil, wide: Stencil | None = None
) -> tuple[Tensor, Tensor]:
    """Return the values and the Jacobian, by central differences.

    Autograd sees the tangent. Given a ``wide`` stencil, it also sees second derivatives, from moves of that length.
    """
    q = points.shape[1]
    first, second = torch.triu_indices(q, q, 1, device=points.device)
    moves = [torch.diag_embed(stencil.near), torch.diag_embed(stencil.far)]
    if is_tracked(points) and wide is not None:
        along = torch.diag_embed(wide.near)
        moves += [along, along[:, first] + along[:, second]]
    values, changes = _changes(function, points, torch.cat(moves, 1))

    near_step, far_step = stencil.near[:, None, None], stencil.far[:, None, None]
    near_slope, far_slope = changes[..., :q] / near_step, changes[..., q : 2 * q] / far_step
    # Where the simulator fails on one side, the other serves alone.
    near_slope = torch.where(near_slope.isnan(), far_slope, near_slope)
    far_slope = torch.where(far_slope.isnan(), near_slope, far_slope)
    jacobian = near_slope - (near_slope - far_slope) * near_step / (near_step - far_step)
    if not is_tracked(points):
        return values, jacobian

    shift = (points - points.detach())[:, None, None]
    values = values + (jacobian * shift).sum(-1)
    if wide is None:
        return values, jacobian
    step, sides, corners = wide.near[:, None, None], changes[..., 2 * q : 3 * q], changes[..., 3 * q :]
    curvature = (2 * (sides / step - jacobian) / step).nan_to_num(0.0)
    mixed = (corners - sides[..., first] - sides[..., second]) / (step[..., first] * step[..., second])
    mixed = mixed.nan_to_num(0.0)
    axes = torch.diag(points.new_ones(q))
    across = (mixed * shift[..., second]) @ axes[first] + (mixed * shift[..., first]) @ axes[second]
    return values, jacobian + curvature * shift + across


_LONGEST_STEP = 0.04  # of the parameter's size: long enough to see through outputs with three digits
_RUNG = 4  # each step that is tried is this much shorter than the last
_RUNGS = 14
_STEADY = 1e-6  # a relative change between two steps that no shorter one need improve on
_RELIABLE = 0.3  # with more change than this, the differences are no derivative
_STRAIGHT = 1e-9  # with less, the simulator is linear here, though it need not be elsewhere
_STRAIGHT_STEP = 1e-3
_TRIAL_STEPS = (1e-5, 1e-3, 1e-7, 1e-4, 1e-2)  # of the size, for comparing with autograd: the likeliest first
_SLOPES_AGREE = 5e-4  # about what an adaptive solver's own derivative achieves
_CURVATURES_AGREE = 0.05  # a second derivative that is missing is wrong by much more
_NEGLIGIBLE = 1e-9  # of the largest sensitivity
_GOLDEN = 0.618


def lengths(tensor: Tensor) -> Tensor:
    """Take the root mean square of ``tensor`` (B, n, k, ...) over the settings and the responses."""
    return tensor.square().mean((1, 2)).sqrt()


def choose_steps(function: Function, space: ParameterSpace, point: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Find the step at which each parameter's differences are steadiest, and their relative error there.

    That step lies between the simulator's curvature and its own noise. The error is inf if there is none.
    """

    def slopes(steps: Tensor) -> Tensor:
        return by_differences(function, point[None], Stencil.within(space, point[None], steps))[1]

    steps = best = torch.minimum(_LONGEST_STEP * sizes, space.width / 4)
    least, searching, previous = torch.full_like(sizes, torch.inf), torch.ones_like(sizes) > 0, slopes(steps)
    for _ in range(_RUNGS):
        current = slopes(steps / _RUNG)
        error = (lengths(current - previous) / lengths(previous))[0].nan_to_num(torch.inf)
        better = searching & (error < least)
        best, least = torch.where(better, steps, best), torch.where(better, error, least)
        is_noise = (error > 10 * least) & (least < _RELIABLE)
        searching = searching & (least > _STEADY) & ~is_noise & (lengths(current)[0] != 0)
        if not searching.any():
            break
        steps, previous = steps / _RUNG, current
    best = torch.where(least < _STRAIGHT, torch.minimum(best, _STRAIGHT_STEP * sizes), best)
    return best, torch.where(least < _RELIABLE, least, torch.inf)


def autograd_agrees(function: Function, space: ParameterSpace, points: Tensor, sizes: Tensor) -> bool:
    """Whether autograd's first and second derivatives match finite differences wherever the values exist."""
    try:
        leaves = points.detach().requires_grad_()
        with torch.enable_grad():
            values, jacobian = by_autograd(function, leaves)
            failed = ~lengths(values.detach()).isfinite()
            if not _slopes_agree(function, space, points, sizes, jacobian.detach(), failed):
                return False
            return _curvatures_agree(function, space, leaves, sizes, jacobian * sizes[:, None, None], failed)
    except MemoryError:
        raise
    except Exception:
        return False


def _slopes_agree(
    function: Function, space: ParameterSpace, points: Tensor, sizes: Tensor, jacobian: Tensor, failed: Tensor
) -> bool:
    agrees = failed[:, None].expand_as(points)
    for step in _TRIAL_STEPS:
        values, expected = by_differences(function, points, Stencil.within(space, points, step * sizes))
        effect, error = lengths(expected) * sizes, lengths(jacobian - expected) * sizes
        rounding = _NEGLIGIBLE * (effect.amax(-1) + lengths(values))
        agrees = agrees | (error <= _SLOPES_AGREE * effect + rounding[:, None])
        if agrees.all():
            return True
    return False


def _curvatures_agree(
    function: Function, space: ParameterSpace, leaves: Tensor, sizes: Tensor, effects: Tensor, failed: Tensor
) -> bool:
    """Compare the change of ``effects``, the Jacobian times the sizes, along one generic direction."""
    points, before, agrees = leaves.detach(), effects.detach(), failed
    direction = sizes * like([0.5 + 0.5 * (_GOLDEN * i % 1) for i in range(space.size)], points)
    direction = torch.where(points - space.lower > space.upper - points, -direction, direction)
    for step in _TRIAL_STEPS[:3]:
        after = by_autograd(function, points + step * direction)[1] * sizes[:, None, None]
        curvature = (after - before) / step
        total = (effects * curvature).sum() + 0 * leaves.sum()  # a linear simulator's Jacobian has no graph
        (pulled,) = torch.autograd.grad(total, leaves, retain_graph=True)
        expected = curvature.square().sum((1, 2, 3))
        error = ((pulled * direction).sum(-1) - expected).abs()
        agrees = agrees | (error <= _CURVATURES_AGREE * expected + _STEADY * before.square().sum((1, 2, 3)))
        if agrees.all():
            return True
    return False


_FIRST_STEP = 1e-4  # of the parameter's size: central differences in float64 are then right to about eight digits
_AUTOGRAD_ERROR = 1e-7
_DIFFERENCE_ERRORS = (1e-6, 2e-3)  # the least and the most that is assumed of finite differences
_NOTICEABLE = 0.1  # a parameter's size is at least the move that changes the output by this share of its scale
_SHRINKAGE = 0.01  # steps follow a parameter down to this share of the size at which they were chosen
_WIDEST = 16  # times the step of first differences
_MUCH_CHANGED = 8  # a search with steps that were off by this factor is made again


class Differentiator:
    """The choice between autograd and differences, whose step is ``relative`` times a parameter's size or ``floor``.

    Only :meth:`verify` and :meth:`set_step` change the choice. Where autograd fails in one call, differences serve that
    call alone.
    """

    def __init__(self, autograd: bool, size: int) -> None:
        self.autograd = autograd
        self.prefers_differences = False
        """Set while a search runs on a simulator through which a pass of autograd costs many calls."""
        self.relative, self.floor = [_FIRST_STEP] * size, [0.0] * size
        self.error = _DIFFERENCE_ERRORS[0]

    def __str__(self) -> str:
        return "autograd" if self.autograd else "finite differences"

    @property
    def uses_autograd(self) -> bool:
        return self.autograd and not self.prefers_differences

    @property
    def rank_tolerance(self) -> float:
        """The relative error of a sensitivity, below which two of them count as the same."""
        return _AUTOGRAD_ERROR if self.uses_autograd else self.error

    def steps(self, space: ParameterSpace, points: Tensor) -> Tensor:
        sizes = torch.maximum(space.magnitude(points.detach()), like(self.floor, points))
        return sizes * like(self.relative, points)

    def set_step(self, space: ParameterSpace, point: Tensor, parameter: int, step: float) -> None:
        """Use this step for one parameter, at and near ``point`` (q,)."""
        size = 2 * float(space.magnitude(point)[parameter]) + step
        self.relative[parameter], self.floor[parameter] = step / size, size

    def verify(self, function: Function, space: ParameterSpace, points: Tensor, settled: bool) -> bool:
        """Check the derivatives at ``points`` (B, q), and mend them. Return whether they were sound.

        Unless the points are ``settled`` near the answer, they say how noisy the simulator is but not how large θ is.
        """
        sizes = self._sizes(function, space, points) if settled else space.magnitude(points)
        was_autograd, before = self.uses_autograd, self.steps(space, points[0])
        if was_autograd:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.autograd = autograd_agrees(function, space, points, torch.minimum(sizes, space.width))
            if self.autograd:
                return True
        self._choose_steps(function, space, points[0], sizes[0], settled)
        change = (self.steps(space, points[0]) / before).log().abs()
        return not was_autograd and bool((change.exp() < _MUCH_CHANGED).all())

    def _sizes(self, function: Function, space: ParameterSpace, points: Tensor) -> Tensor:
        """Return each parameter's size. One that happens to be near 0 takes its size from its effect."""
        slopes = lengths(self.linearise(function, space, points.detach())[1]).nan_to_num(0.0)
        by_effect = torch.minimum(_NOTICEABLE / slopes, space.extent(points))
        return torch.where(space.in_logs, 1.0, torch.maximum(space.magnitude(points), by_effect))

    def _choose_steps(
        self, function: Function, space: ParameterSpace, point: Tensor, sizes: Tensor, settled: bool
    ) -> None:
        steps, errors = choose_steps(function, space, point, sizes)
        found = errors.isfinite()
        floor = torch.where(sizes > space.magnitude(point), sizes, _SHRINKAGE * sizes * settled)
        self.relative = torch.where(found, steps / sizes, like(self.relative, point)).tolist()
        self.floor = torch.where(found, floor, like(self.floor, point)).tolist()
        self.error = float(torch.where(found, errors, 0.0).max().clamp(*_DIFFERENCE_ERRORS))

    def _stencil(self, space: ParameterSpace, points: Tensor) -> Stencil:
        return Stencil.within(space, points, self.steps(space, points))

    def _with_curvature(self, function: Function, space: ParameterSpace, points: Tensor) -> tuple[Tensor, Tensor]:
        """Second differences divide a solver's error by the square of the step, so they take a longer one."""
        steps = self.steps(space, points)
        wide = steps * (_LONGEST_STEP / like(self.relative, points)).sqrt().clamp(1, _WIDEST)
        return by_differences(function, points, *(Stencil.within(space, points, each) for each in (steps, wide)))

    def values(self, function: Function, space: ParameterSpace, points: Tensor) -> Tensor:
        if not is_tracked(points):
            with torch.no_grad():
                return function(points.detach())
        if self.uses_autograd:
            with contextlib.suppress(GraphCut):
                return function(points)
        return by_differences(function, points, self._stencil(space, points))[0]

    def linearise(
        self, function: Function, space: ParameterSpace, points: Tensor, *, at_once: bool = False, rough: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the values and the Jacobian. A ``rough`` one takes half the calls, and has no graph."""
        if self.uses_autograd:
            try:
                return (by_autograd_at_once if at_once else by_autograd)(function, points)
            except GraphCut:  # a branch that the trials did not reach
                pass
            except RuntimeError:  # under vmap, torch.autograd is not to be had
                with contextlib.suppress(GraphCut, RuntimeError):
                    return by_forward_mode(function, points)
        if rough:
            return self.estimate(function, space, points)
        return self._with_curvature(function, space, points)

    def estimate(self, function: Function, space: ParameterSpace, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and a rough Jacobian, by one-sided differences."""
        return by_one_sided_differences(function, points, self._stencil(space, points))

    def weighted_hessian(self, function: Function, space: ParameterSpace, point: Tensor, weighted: Tensor) -> Tensor:
        """Return the Hessian (q, q) at ``point`` (q,) of the outputs, summed with the weights ``weighted`` (n, k)."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = point[None].clone().requires_grad_()
            # A linear simulator's gradient has no graph of its own.
            gradient = self._gradient(function, space, leaf, weighted) + 0 * leaf[0]
            return torch.cat([torch.autograd.grad(entry, leaf, retain_graph=True)[0] for entry in gradient])

    def _gradient(self, function: Function, space: ParameterSpace, leaf: Tensor, weighted: Tensor) -> Tensor:
        if self.uses_autograd:
            with contextlib.suppress(GraphCut):
                return torch.autograd.grad((function(leaf) * weighted).sum(), leaf, create_graph=True)[0][0]
        return weighted.flatten() @ self._with_curvature(function, space, leaf)[1][0].flatten(0, 1)

    def record(self) -> Archive:
        steps = {"relative": self.relative, "floor": self.floor, "error": self.error}
        return {"autograd": self.autograd, "steps": steps}

    def restore(self, saved: Archive) -> None:
        """Before version 3, steps were saved only where autograd was not used."""
        steps = saved["steps"]
        self.autograd = self.autograd and saved.get("autograd", steps is None)
        if steps is not None:
            self.relative, self.floor, self.error = list(steps["relative"]), list(steps["floor"]), steps["error"]
