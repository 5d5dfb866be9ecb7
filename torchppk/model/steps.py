"""Parameters in which the simulator moves in steps, as when it rounds one to a whole number.

A *plateau* is the range over which the output stays exactly the same. If the data can tell one plateau from the next,
the parameter is *discrete*: it has no sensitivity, and each plateau is a basin. Otherwise finite differences reach
across plateaus.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Schema
from torchppk_emulators.shared.arrays import like

from ..search.marquardt import Marquardt
from ..search.objective import BoxObjective, crossing, distinct
from ..simulators.derivatives import lengths
from .posing import Problem

__all__ = ["STEPS", "Steps", "bridge_steps", "find_steps"]

_PROBE = 1e-6  # of the parameter's size: a move that changes any smooth simulator, even one in float32
_PAST_EDGE = 1e-6  # of a bracket: just beyond the uncertainty that bisection leaves in an edge
_LEAST_JUMP = 0.25  # the least jump that matters, in standard errors
_ROUNDING = 1e-9  # of the scale: a smaller jump is where a smooth effect underflows
_DISCRETE = 3.0  # the width, in standard errors, from which the data single out a plateau
_STRIDES = (1, 2, 3, 4, 8, 16, 32, 64)  # in plateaus, to each side
_MOST_MOVES = 12  # from one plateau to a better one
_KEPT = 8  # how many of the best plateaus are kept as basins

STEPS = Schema("centre", "width", "discrete")


class Steps(nn.Module):
    """For each parameter, the plateau that θ₀ is on. Its width is 0 if the simulator is smooth."""

    centre: Tensor
    width: Tensor
    discrete: Tensor

    def __init__(self, centre: Tensor, width: Tensor, discrete: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("width", width)
        self.register_buffer("discrete", discrete)

    @classmethod
    def none(cls, point: Tensor) -> Steps:
        return cls(point, torch.zeros_like(point), torch.zeros_like(point) > 0)

    def middle(self, points: Tensor) -> Tensor:
        """Move ``points`` to the middle of their plateaus, which are taken to be equally wide."""
        plateaus = ((points - self.centre) / self.width).round()
        return torch.where(self.width > 0, self.centre + plateaus * self.width, points)

    def spread(self, points: Tensor, rng: np.random.Generator) -> Tensor:
        """Move the discrete parameters of ``points`` to uniform random places on their plateaus."""
        anywhere = self.middle(points) + self.width * like(rng.random(points.shape) - 0.5, points)
        return torch.where(self.discrete, anywhere, points)


class _Plateau:
    """The plateau of one parameter that ``point`` (q,) is on."""

    def __init__(self, problem: Problem, point: Tensor, parameter: int) -> None:
        self.problem, self.point, self.parameter = problem, point, parameter
        self.values = problem.at_data(point[None])
        self.axis = torch.diag(torch.ones_like(point))[parameter]
        (low, fall), (high, rise) = self._end(-1), self._end(1)
        self.width, self.jump = high - low, max(fall, rise)
        self.middle = point + (low + high) / 2 * self.axis

    def _change(self, points: Tensor) -> Tensor:
        return lengths(self.problem.at_data(self.problem.space.confine(points)) - self.values)

    def _end(self, side: int) -> tuple[float, float]:
        """Bisect for the edge on one side. Return its offset and the jump there: 0 at a bound or a gradual change."""
        space, i = self.problem.space, self.parameter
        room = float((space.upper - self.point if side > 0 else self.point - space.lower)[i])
        room = min(room, float(space.extent(self.point)[i]))
        reach = min(_PROBE * float(_sizes(self.problem, self.point)[i]), room)
        while self._change(self.point[None] + side * reach * self.axis) == 0:
            if reach >= room:
                return side * room, 0.0
            reach = min(8 * reach, room)
        move = side * reach * self.axis[None]
        share = float(crossing(lambda points: self._change(points) != 0, self.point, move))
        beyond = like([[share + _PAST_EDGE], [share + 1e3 * _PAST_EDGE]], move)
        just_past, further = self._change(self.point + beyond * move).nan_to_num(0.0).tolist()
        return side * reach * share, just_past if just_past > further / 2 else 0.0


def _sizes(problem: Problem, point: Tensor) -> Tensor:
    return torch.maximum(problem.space.magnitude(point), problem.space.unit * 1e-3)


def _flat_parameters(problem: Problem, point: Tensor) -> list[int]:
    """Return the parameters for which a small move to one side or the other changes no output."""
    if problem.simulator.trusted:
        return []
    moves = torch.diag(_PROBE * _sizes(problem, point))
    moved = problem.space.confine(torch.cat([point + moves, point - moves]))
    values = problem.at_data(torch.cat([point[None], moved]))
    is_flat = (values[1:] == values[0]).flatten(1).all(1) & (moved != point).any(1)
    return is_flat.view(2, -1).any(0).nonzero()[:, 0].tolist()


def _neighbours(objective: BoxObjective, plateau: _Plateau) -> tuple[Tensor, Tensor]:
    """Fit the other parameters on ``plateau``, the next above, the next below and further ones, in that order."""
    strides = like([0, *(side * stride for stride in _STRIDES for side in (1, -1))], plateau.middle)
    starts = objective.space.confine(plateau.middle + plateau.width * strides[:, None] * plateau.axis)
    found = objective.descend(
        starts, Marquardt(iterations=40, rtol=1e-9), objective.box.holding(plateau.axis > 0, starts)
    )
    return found.point, found.value


def _walk(problem: Problem, objective: BoxObjective, plateau: _Plateau) -> tuple[_Plateau, Tensor, Tensor]:
    """Move to better plateaus while there are any. Return the last, with its neighbours' points and losses."""
    points, values = _neighbours(objective, plateau)
    for _ in range(_MOST_MOVES):
        if not values.min() < values[0] * (1 - 1e-8):
            break
        better = _Plateau(problem, points[values.argmin()], plateau.parameter)
        if not better.jump:
            break
        plateau = better
        points, values = _neighbours(objective, plateau)
    return plateau, points, values


def bridge_steps(problem: Problem, point: Tensor) -> bool:
    """Let differences reach across any steps that hide a sensitivity at ``point``. Return whether there were any."""
    differentiator, found = problem.simulator.differentiator, False
    for i in _flat_parameters(problem, point):
        plateau = _Plateau(problem, point, i)
        is_hidden = differentiator.uses_autograd or differentiator.steps(problem.space, point)[i] < plateau.width
        if plateau.jump > _ROUNDING and is_hidden:
            _set_difference_step(problem, plateau, is_discrete=False)
            found = True
    return found


def find_steps(problem: Problem, objective: BoxObjective, minima: Tensor) -> tuple[Tensor, Steps]:
    """Find the steps, and adapt the finite differences to them. Return the revised least-squares minima too."""
    steps, count = Steps.none(minima[0].clone()), problem.observations.count
    for i in _flat_parameters(problem, minima[0]):
        plateau = _Plateau(problem, minima[0], i)
        standard_error = (objective.values(minima[:1]) / count).sqrt()
        if plateau.jump <= _LEAST_JUMP * standard_error + _ROUNDING:
            continue
        plateau, points, values = _walk(problem, objective, plateau)
        is_discrete = bool(values[1] + values[2] - 2 * values[0] > 2 * _DISCRETE**2 * values[0] / count)
        steps.centre[i], steps.width[i], steps.discrete[i] = plateau.middle[i], plateau.width, is_discrete
        _set_difference_step(problem, plateau, is_discrete)
        if is_discrete:
            minima = distinct(objective.descend(torch.cat([points, minima]), Marquardt(0))).point[:_KEPT]
        else:
            minima = points[values.argmin()][None]
    return minima, steps


def _set_difference_step(problem: Problem, plateau: _Plateau, is_discrete: bool) -> None:
    """Difference a discrete parameter within its plateau, for a zero slope, and any other across whole plateaus."""
    differentiator, space = problem.simulator.differentiator, problem.space
    if is_discrete:
        step = _PROBE * plateau.width
    else:
        chosen = float(differentiator.steps(space, plateau.middle)[plateau.parameter])
        step = plateau.width * max(math.ceil(chosen / plateau.width), 2)
        differentiator.autograd = False
    differentiator.set_step(space, plateau.middle, plateau.parameter, step)
