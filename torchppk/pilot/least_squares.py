"""θ₀: the least-squares estimate, searched globally."""

from __future__ import annotations

from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive

from ..problem.problem import Problem
from ..search.landscape import Landscape, Scan, local_minima, scan_points

__all__ = ["Pilot", "find_pilot", "refine_pilot", "squared_error"]

_DENSEST_SCAN = 16_384


class Pilot(nn.Module):
    """What the least-squares search found."""

    minima: Tensor
    """(B, q), best first."""
    failed: Tensor
    """(F, q): scanned points where the simulator failed."""

    def __init__(self, minima: Tensor, failed: Tensor, scanned: int) -> None:
        super().__init__()
        self.scanned = scanned
        self.register_buffer("minima", minima)
        self.register_buffer("failed", failed)

    @property
    def point(self) -> Tensor:
        """θ₀, (q,)."""
        return self.minima[0]

    def record(self) -> Archive:
        return {"minima": self.minima, "failed": self.failed, "scanned": self.scanned}


def squared_error(problem: Problem) -> Landscape:
    """The mean squared residual in the metric of the noise, summed over responses."""
    observations = problem.observations

    def function(points: Tensor) -> Tensor:
        residuals = observations.standardise(observations.residuals(problem.at_data(points)))
        return residuals.square().sum(-1) + observations.mean_scatter

    def curvature(points: Tensor) -> Tensor:
        jacobian = problem.at_data.linearise(points)[1]
        rows = observations.standardise(observations.pick(jacobian.permute(0, 3, 1, 2)))
        return 2 * rows @ rows.mT

    return Landscape(function, curvature, problem.at_data.width * 2, problem.simulator.batched)


def _scan_densely(problem: Problem, landscape: Landscape, seed: int) -> Scan:
    """A scan that grows while its local minima are so many that it may be missing some, or nothing works."""
    q = problem.space.size
    count = 256 * 2 ** min(q - 1, 3) if landscape.cheap else 64 * min(q, 8)
    densest = max(count, min(_DENSEST_SCAN if landscape.cheap else 1024, 2**26 // landscape.width))
    while True:
        scan = landscape.scan(scan_points(count, q, seed, problem.data.x))
        rugged = len(local_minima(scan, 4 * q - 2, among=count // 2 if count <= 4096 else 1)) > count / 64 + 2
        if 4 * count > densest or not (rugged or scan.values.isfinite().sum() < 8):
            return scan
        count *= 4


def refine_pilot(problem: Problem, pilot: Pilot) -> Pilot:
    """The minima of ``pilot`` for a problem that differs a little, such as in its noise."""
    minima = squared_error(problem).minima(pilot.minima[:4]).point
    return Pilot(minima, pilot.failed, pilot.scanned) if len(minima) else pilot


def find_pilot(problem: Problem, seed: int) -> Pilot:
    landscape = squared_error(problem)
    if sketch := problem.sketch():
        rough = find_pilot(sketch, seed)
        pilot = refine_pilot(problem, rough)
        if pilot is not rough:
            return pilot
    scan = _scan_densely(problem, landscape, seed)
    works = scan.values.isfinite()
    if not works.any():
        raise ValueError(
            f"The simulator failed or returned NaN at the measured x for all {len(works)} values of theta tried. "
            + " ".join(caller.failure or "" for caller in problem.simulator.callers)
        )
    starts = landscape.starts(scan)
    minima = landscape.minima(starts).point
    if not problem.simulator.verify(minima[:1] if len(minima) else starts[:1]):
        minima = landscape.minima(starts).point
    return Pilot(minima if len(minima) else starts, scan.points[~works], len(works))
