"""The part of the box Θ that the constraints allow, and steps that stay within it.

A step minimises a quadratic model under the linearised constraints, as in sequential quadratic programming. That is
solved exactly through its dual, for thousands of draws at once, which SciPy's solvers would take one at a time. The
work is small, and is done on the host.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.names import listed

from .constraints import Constraint
from .quadrature import sobol_points

if TYPE_CHECKING:
    from .parameters import ParameterSpace

__all__ = ["Region"]

_STEP = 1e-6  # of a parameter's size, for central differences
_INSIDE = 1e-10  # of the parameters' sizes: how far inside a constraint a point is put, so that rounding keeps it there
_BINDING = 1e-6  # and how near it must be to count as on the constraint
_PROJECTIONS = 40  # Newton's steps back into the region: a few serve near it, and an exponential needs dozens
_RIDGE = 1e-9  # on a curvature whose diagonal is 1, so that a flat direction leaves digits for the others
_ROUNDING = 1e-13  # also keeps the dual solvable where more constraints meet than there are parameters
_PIVOTS = 4  # passes for each inequality; about one for each that binds is usual
_TRIALS = 1024  # points at which the region is looked for
_STARTS = 16  # of those, from which it is sought if none lies in it
_MOST_DRAWN = 2**17  # points, in sampling a small region


class Region:
    """The points of ``space`` at which all the ``constraints`` hold."""

    def __init__(self, constraints: Sequence[Constraint], space: ParameterSpace) -> None:
        self.constraints, self._space = list(constraints), space
        trials = space.from_cube(like(sobol_points(_TRIALS, space.size, 0), space.low))
        self.labels = [each.label for each in constraints for _ in self._excess_of(each, trials[:1])[0]]
        """The constraint to which each inequality belongs."""
        inside = trials[self.allows(trials)]
        if not len(inside):
            restored = self._restore(trials[:_STARTS], space.lower, space.upper)
            inside = restored[self.allows(restored)]
        if not len(inside):
            raise ValueError(
                f"No θ within the bounds was found that obeys {listed([repr(each.label) for each in constraints])}, so "
                "the region is empty or has no room. Check the constraints against each other and against the bounds."
            )
        self._fallback = inside[:1].cpu()

    def _excess_of(self, constraint: Constraint, points: Tensor) -> np.ndarray:
        with np.errstate(all="ignore"):
            return constraint.excess(self._space.to_user(points.detach()).cpu().numpy())

    def _excess(self, points: Tensor) -> np.ndarray:
        """Return (B, c), which is NaN where a constraint has no value. Such a point is not allowed."""
        return np.concatenate([self._excess_of(constraint, points) for constraint in self.constraints], 1)

    def allows(self, points: Tensor) -> Tensor:
        """Mark the ``points`` (..., free) that obey every constraint."""
        flat = points.reshape(-1, points.shape[-1])
        holds = (self._excess(flat) <= 0).all(1) if len(flat) else np.zeros(0, bool)
        return torch.as_tensor(holds, device=points.device).view(points.shape[:-1])

    def _sizes(self, points: Tensor) -> Tensor:
        return torch.maximum(self._space.magnitude(points), self._space.unit)

    def _linearise(self, points: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the excess (B, c), its gradient (B, c, free), and its change (B, c) over the parameters' sizes."""
        space, sizes = self._space, self._sizes(points)
        moves = torch.diag_embed(_STEP * sizes)
        ahead, behind = space.clamp(points[:, None] + moves), space.clamp(points[:, None] - moves)
        change = self._excess(ahead.flatten(0, 1)) - self._excess(behind.flatten(0, 1))
        lengths = (ahead - behind).diagonal(dim1=1, dim2=2).cpu().numpy()
        normals = np.nan_to_num(change.reshape(*points.shape, -1).swapaxes(1, 2) / lengths[:, None], posinf=0, neginf=0)
        return self._excess(points), normals, np.linalg.norm(normals * sizes.cpu().numpy()[:, None], axis=2)

    def binding(self, point: Tensor) -> dict[str, Tensor]:
        """Return the outward normal (free,) of each constraint on which ``point`` (free,) lies, by its label."""
        excess, normals, reach = (part[0] for part in self._linearise(point[None]))
        found: dict[str, Tensor] = {}
        for i in np.flatnonzero((excess > -_BINDING * reach) & (reach > 0)):
            found[self.labels[i]] = found.get(self.labels[i], 0) + like(normals[i] / reach[i], point)
        return found

    def divert(
        self, steps: Tensor, points: Tensor, gradient: Tensor, hessian: Tensor, room: Sequence[Tensor]
    ) -> Tensor:
        """Solve again for those ``steps`` (B, free) from ``points`` that would cross a constraint.

        Each minimises the model with this ``gradient`` and ``hessian``, between the two limits ``room``.
        """
        excess, normals, reach = self._linearise(points)
        diverted = steps.cpu().numpy().copy()
        crosses = (np.einsum("bcq,bq->bc", normals, diverted) > -excess).any(1)
        if crosses.any():
            model = [part.cpu().numpy() for part in (gradient, hessian, *(limit.expand_as(steps) for limit in room))]
            program = (*model[:2], normals, -excess - _INSIDE * reach, *model[2:])
            diverted[crosses] = _quadratic_program(*(part[crosses] for part in program))
        return like(diverted, steps)

    def _restore(self, points: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Move ``points`` (B, free) into the region by the shortest steps, as far as that succeeds."""
        points, lower, upper = points.clone(), lower.expand_as(points), upper.expand_as(points)
        rows = torch.arange(len(points), device=points.device)
        for _ in range(_PROJECTIONS):
            rows = rows[~self.allows(points[rows])]
            if not len(rows):
                break
            here, still = points[rows], torch.zeros_like(points[rows])
            metric = torch.diag_embed(self._space.extent(here) ** -2)
            steps = self.divert(still, here, still, metric, (lower[rows] - here, upper[rows] - here))
            points[rows] = (here + steps).clamp(lower[rows], upper[rows])
            rows = rows[steps.any(1)]
        return points

    def project(self, points: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Return for each of ``points`` (B, free) the nearest allowed one within the limits, or else a known one."""
        if self.allows(points).all():
            return points
        restored = self._restore(points, lower, upper)
        return torch.where(self.allows(restored)[:, None], restored, self._fallback.to(points))

    def sample(self, spread: Callable[[int], Tensor], count: int) -> Tensor:
        """Choose ``count`` allowed rows of ``spread(n)``, which places n rows evenly. Their last columns are points.

        Where the region is too small for that, the rest are moved into it.
        """
        space, drawn = self._space, count
        while True:
            rows = spread(drawn)
            inside = self.allows(rows[:, -space.size :])
            if inside.sum() >= count or drawn >= _MOST_DRAWN:
                break
            drawn *= 2
        chosen = np.sort(np.random.default_rng(0).permutation(int(inside.sum()))[:count])
        kept, others = rows[inside][chosen.tolist()], rows[~inside][: count - len(chosen)]
        others[:, -space.size :] = self.project(others[:, -space.size :], space.lower, space.upper)
        return torch.cat([kept, others])

    def record(self, point: Tensor) -> list[str]:
        """Return the constraints as text. A file holds no code, so a function becomes its tangent at ``point``."""
        space = self._space
        excess, normals, _ = (part[0] for part in self._linearise(point[None]))
        slopes, centre = normals / space.stretch(point).cpu().numpy(), space.free_values(point).tolist()
        texts = [each.label for each in self.constraints if each.is_text]
        for i in [i for i, label in enumerate(self.labels) if label not in texts]:
            terms = zip(slopes[i].tolist(), space.free_names, centre, strict=True)
            tangent = " + ".join(f"{slope!r} * ({name} - {value!r})" for slope, name, value in terms if slope)
            texts.append(f"{tangent or 0} <= {-float(excess[i])!r}")
        return texts


def _quadratic_program(
    gradient: np.ndarray,
    hessian: np.ndarray,
    normals: np.ndarray,
    slack: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Minimise gᵀs + sᵀHs / 2 where ``normals`` s ≤ ``slack`` and ``lower`` ≤ s ≤ ``upper``, in a batch."""
    size, identity = np.sqrt(hessian.diagonal(0, 1, 2)), np.eye(gradient.shape[1])
    inverse = np.linalg.inv(hessian / size[:, None] / size[..., None] + _RIDGE * identity)
    newton = -inverse @ (gradient / size)[..., None]
    of_bounds = np.broadcast_to(identity, hessian.shape)
    rows = np.concatenate([normals / size[:, None], of_bounds, -of_bounds], 1)
    limits = np.concatenate([slack, upper * size, -lower * size], 1)
    lengths = np.sqrt((rows @ inverse * rows).sum(2))
    lengths = np.where(lengths > 0, lengths, np.inf)
    rows = rows / lengths[..., None]
    overshoot = (rows @ newton)[..., 0] - np.where(np.isfinite(limits), limits, 0) / lengths
    multipliers = _multipliers(rows @ inverse @ rows.swapaxes(1, 2), np.where(np.isfinite(limits), overshoot, -np.inf))
    steps = (newton - inverse @ rows.swapaxes(1, 2) @ multipliers[..., None])[..., 0] / size
    return np.nan_to_num(steps).clip(lower, upper)


def _multipliers(coupling: np.ndarray, overshoot: np.ndarray) -> np.ndarray:
    """Find λ ≥ 0 (B, n) with ``coupling`` λ ≥ ``overshoot``, and equality where λ > 0, by principal pivoting.

    Each pass moves the first inequality that is wrong into the active set or out of it (Murty, 1974).
    """
    multipliers, active = np.zeros_like(overshoot), np.zeros(overshoot.shape, bool)
    rounding, identity = _ROUNDING * overshoot.max(1, initial=0.0, keepdims=True), np.eye(overshoot.shape[1])
    coupling = coupling + _ROUNDING * identity
    for _ in range(_PIVOTS * overshoot.shape[1]):
        left = overshoot - (coupling @ multipliers[..., None])[..., 0]
        is_wrong = np.where(active, multipliers < 0, left > rounding)
        open_ = np.flatnonzero(is_wrong.any(1))
        if not len(open_):
            break
        active[open_, is_wrong[open_].argmax(1)] ^= True
        chosen = active[open_]
        system = np.where(chosen[:, None] & chosen[..., None], coupling[open_], identity)
        multipliers[open_] = np.linalg.solve(system, np.where(chosen, overshoot[open_], 0)[..., None])[..., 0]
    return multipliers
