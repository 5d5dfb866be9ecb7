"""Least squares for all the specimens, which finds the basin in which their calibration starts.

A few specimens are searched globally, each alone. Every specimen then starts from the best of a scan of its own
parameters. The shared parameters are fitted by variable projection: for each value of theirs, the own ones are
refitted.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.chunks import rows_per_chunk

from ..model.pilot import find_pilot
from ..search.marquardt import Box, Marquardt, QuadraticModel, sum_of_squares
from ..search.scan import scan_points
from .cohort import Cohort

__all__ = ["least_squares"]

_SEARCHED = 3  # specimens that are searched globally, in case one of them is odd; with an expensive simulator, one
_SCAN = 64  # points for each own parameter; an expensive simulator gets an eighth as many
_NEIGHBOURS = 16  # specimens whose estimates every other one tries
_SETTLED = 1e-4  # of the loss: this is only a start
_LOOSE = 3.0  # the pull towards the other specimens has this many times their spread, and so only breaks ties
_LEAST_SPREAD = 1e-2  # of a parameter's size


class _Pull(NamedTuple):
    """A weak penalty on each specimen's distance from ``centre`` (q,), with the ``weights`` (S, q)."""

    centre: Tensor
    weights: Tensor


class _Squares:
    """Each specimen's mean squared residual, plus any ``pull``."""

    def __init__(self, cohort: Cohort, pull: _Pull | None = None) -> None:
        nothing = cohort.space.lower.new_zeros(len(cohort.problems), cohort.space.size)
        self.cohort, self.pull = cohort, pull or _Pull(nothing[0], nothing)
        self.optimiser = Marquardt(cohort.fullest.simulator.search.iterations, rtol=_SETTLED, atol=1e-14, damping=1e-3)

    def values(self, specimens: list[int], points: Tensor) -> Tensor:
        """Return the loss (b, B) of each of ``specimens`` at its B ``points`` (b, B, q)."""
        outputs = self.cohort.at_data.outputs(specimens, points.flatten(0, 1)).unflatten(0, points.shape[:2])
        each = (self.cohort.problems[specimen].observations for specimen in specimens)
        misfits = [own.standardise(own.residuals(values)) for own, values in zip(each, outputs, strict=True)]
        pull = (self.pull.weights[specimens, None] * (points - self.pull.centre).square()).sum(-1)
        return (torch.stack([misfit.square().sum(-1) for misfit in misfits]) + pull).nan_to_num(torch.inf)

    def expand(self, points: Tensor, rows: Tensor) -> QuadraticModel:
        specimens, models = rows.tolist(), []
        for specimen, tangent in zip(specimens, self.cohort.at_data.tangents(specimens, points, True), strict=True):
            own = self.cohort.problems[specimen].observations
            columns = torch.cat([own.residuals(tangent.values)[None], own.pick(tangent.jacobian.permute(2, 0, 1))])
            white = own.standardise(columns)
            models.append(sum_of_squares(white[0], white[1:]))
        root = self.pull.weights[rows].sqrt()
        pull = sum_of_squares(root * (self.pull.centre - points), torch.diag_embed(root))
        return QuadraticModel(*map(torch.stack, zip(*models, strict=True))).plus(pull)

    def best_of(self, points: Tensor, candidates: Tensor) -> Tensor:
        """Give each specimen the own parameters of whichever of ``candidates`` (B, q) beats its row of ``points``."""
        cohort, best = self.cohort, []
        size = rows_per_chunk(cohort.at_data.width * len(candidates))
        for rows in torch.arange(len(points)).split(size):
            tried = torch.where(cohort.is_own, candidates, points[rows, None])
            tried = torch.cat([points[rows, None], tried], 1)
            values = self.values(rows.tolist(), tried).masked_fill(~cohort.space.allows(tried), torch.inf)
            best.append(tried[torch.arange(len(rows)), values.argmin(1)])
        return torch.cat(best)

    def _fit_own(self, points: Tensor) -> Tensor:
        box = Box.of(self.cohort.space).holding(~self.cohort.is_own, points)
        return self.optimiser.minimise(self.expand, points, box).point

    def fit(self, points: Tensor) -> tuple[Tensor, float]:
        """Descend from ``points`` (S, q). Return the minimum, and the total loss there."""
        cohort, everyone = self.cohort, torch.arange(len(points), device=points.device)
        best, least = points, torch.inf

        def profile(typical: Tensor, _: Tensor) -> QuadraticModel:
            """The total loss at these shared parameters. Its curvature is the Schur complement of the own ones'."""
            nonlocal best, least
            fitted = self._fit_own(torch.where(cohort.is_own, best, typical))
            value, gradient, curvature = self.expand(fitted, everyone)
            if value.sum() < least:
                best, least = fitted, float(value.sum())
            cross = curvature[:, cohort.own].nan_to_num(0.0)
            size = cross[..., cohort.own].diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-150)[..., None]
            cross = cross / size
            explained = cross.mT @ torch.linalg.pinv(cross[..., cohort.own] / size.mT, 1e-10, hermitian=True) @ cross
            return QuadraticModel(*(part.sum(0, keepdim=True) for part in (value, gradient, curvature - explained)))

        typical = points.mean(0, keepdim=True)
        self.optimiser.minimise(profile, typical, Box.of(cohort.space).holding(cohort.is_own, typical))
        return best, least


def least_squares(cohort: Cohort, seed: int) -> Tensor:
    """Return each specimen's start (S, q)."""
    space, simulator, squares = cohort.space, cohort.fullest.simulator, _Squares(cohort)
    searched = cohort.by_size[: _SEARCHED if simulator.is_cheap else 1]
    alone = torch.stack([find_pilot(cohort.problems[specimen], seed).point for specimen in searched])
    scanned = 0 if simulator.search.is_local else _SCAN * len(cohort.own) // (1 if simulator.is_cheap else 8)
    candidates = torch.cat([alone, scan_points(space, scanned, seed, held=alone[0])]) if scanned else alone
    starts = [squares.best_of(point.expand(len(cohort.problems), -1), candidates) for point in alone]
    points, least = min(map(squares.fit, starts if cohort.shared else starts[:1]), key=lambda fit: fit[1])
    if least == torch.inf:
        failing = int(squares.values(cohort.everyone, points[:, None]).argmax())
        label = f"{cohort.specimens.column} {cohort.specimens.labels[failing]!r}"
        raise ValueError(f"The simulator fails or returns NaN at the settings of {label}, for every theta tried.")

    # A specimen may be trapped, or have too few measurements to choose between minima. The others now guide it.
    counts = points.new_tensor([problem.observations.count for problem in cohort.problems])
    guides = [specimen for specimen in cohort.by_size if 2 * counts[specimen] >= counts.max()]
    centre = points[guides].median(0).values
    spread = torch.maximum(points[guides].std(0, correction=0), _LEAST_SPREAD * space.magnitude(centre))
    noise = squares.values(guides, points[guides, None]).median().clamp(min=1e-12)
    guided = _Squares(cohort, _Pull(centre, cohort.is_own * noise / counts[:, None] / (_LOOSE * spread) ** 2))
    return guided.fit(guided.best_of(points, torch.cat([centre[None], points[guides[:_NEIGHBOURS]]])))[0]
