"""A problem with its discrepancy prior: what every loss is built on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchppk_emulators.evidence import Evidence

from ..gp.smoother import Prior, Smoother
from ..gp.solvers import Solver, make_solver
from ..gp.tuning import Family, Tuning
from ..inputs.quadrature import Quadrature
from ..problem import Problem
from .search import Landscape, Scan, local_minima, scan_points

__all__ = ["Model", "Pilot", "build_model", "families", "residual_evidence", "squared_error"]

_DENSEST_SCAN = 16_384


class Pilot(NamedTuple):
    """What the least-squares search found."""

    minima: Tensor
    """(B, q), best first."""
    failed: Tensor
    """(F, q): scanned points where the simulator failed."""
    scanned: int


class Model(nn.Module):
    """With several responses, δ is one function with independent parts, and λ's role falls to ``lam``."""

    variances: Tensor
    """(k,) each response's τ², relative to their geometric mean."""
    typical: Tensor
    """That geometric mean."""
    lam: Tensor
    scatter: Tensor
    """What replicates add to rᵀ(K + nλI)⁻¹r, whatever θ is."""

    def __init__(
        self,
        problem: Problem,
        priors: Sequence[Prior],
        tuning: Tuning,
        pilot: Pilot,
        solvers: Sequence[Solver] | None = None,
    ) -> None:
        super().__init__()
        self.problem, self.priors, self.tuning, self.pilot = problem, list(priors), tuning, pilot
        settings, responses = problem.data.settings, problem.data.responses
        pairs = list(zip(priors, responses, strict=True))
        solvers = solvers or [
            make_solver(prior.covariance, settings[r.rows], prior.nugget / r.weights, tuning.solver)
            for prior, r in pairs
        ]
        self._smoothers = nn.ModuleList(Smoother(solver, problem.quadrature.nodes) for solver in solvers)
        typical = math.exp(sum(math.log(prior.variance) for prior in priors) / len(priors))
        noises = [prior.nugget * prior.variance / typical for prior in priors]
        numbers = {
            "typical": typical,
            "variances": [prior.variance / typical for prior in priors],
            "lam": len(priors) / sum(r.count / noise for r, noise in zip(responses, noises, strict=True)),
            "scatter": sum(r.scatter / noise for r, noise in zip(responses, noises, strict=True)),
        }
        for name, value in numbers.items():
            self.register_buffer(name, settings.new_tensor(value))

    @property
    def smoothers(self) -> list[Smoother]:
        return [module for module in self._smoothers if isinstance(module, Smoother)]

    def on(self, quadrature: Quadrature) -> Model:
        """The same model on other nodes. Nothing is factored again."""
        solvers = [smoother.solver for smoother in self.smoothers]
        return Model(self.problem.on(quadrature), self.priors, self.tuning, self.pilot, solvers)

    def under(self, priors: Sequence[Prior]) -> Model:
        return Model(self.problem, priors, self.tuning, self.pilot)


def squared_error(problem: Problem) -> Landscape:
    """The mean squared residual, summed over responses."""
    responses = problem.data.responses

    def function(unit: Tensor) -> Tensor:
        pairs = zip(problem.residuals(problem.at_data(unit)), responses, strict=True)
        return torch.stack([(e.square() @ r.weights + r.scatter) / r.count for e, r in pairs]).sum(0)

    def curvature(unit: Tensor) -> Tensor:
        jacobian = problem.at_data.linearise(unit)[1]
        parts = [jacobian[:, r.rows, j] * (r.weights / r.count).sqrt()[:, None] for j, r in enumerate(responses)]
        stacked = torch.cat(parts, 1)
        return 2 * stacked.mT @ stacked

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


def _least_squares(problem: Problem, seed: int) -> Pilot:
    landscape = squared_error(problem)
    if sketch := problem.sketch():
        pilot = _least_squares(sketch, seed)
        minima = landscape.minima(pilot.minima[:4]).point
        if len(minima):
            return pilot._replace(minima=minima)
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


def families(problem: Problem, tuning: Tuning) -> list[Family]:
    data = problem.data
    return [Family(data.settings, response, tuning, problem.quadrature.nodes) for response in data.responses]


def residual_evidence(problem: Problem, tuning: Tuning, unit: Tensor) -> list[tuple[Family, Evidence]]:
    """For each response, its family of priors and the likelihood of its residuals at ``unit`` (q,)."""
    residuals = problem.residuals(problem.at_data(unit[None])[0])
    pairs = zip(families(problem, tuning), residuals, strict=True)
    return [(family, family.evidence(residual, residual[None][:0])) for family, residual in pairs]


def build_model(problem: Problem, tuning: Tuning) -> Model:
    """θ₀ by least squares, then the discrepancy's hyperparameters from its residuals."""
    pilot = _least_squares(problem, tuning.seed)
    priors = [family.prior(evidence) for family, evidence in residual_evidence(problem, tuning, pilot.minima[0])]
    return Model(problem, priors, tuning, pilot)
