"""The discrepancy's lengthscales and λ, from the residuals at a first estimate of θ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import find_mode
from torchppk_emulators.shared.arrays import like

from ..problem.logarithms import coordinates
from ..problem.observations import Response
from ..problem.problem import Problem
from .correlated import noise_of, orthonormal_span, with_noise
from .covariance import Covariance, GivenCovariance, MaternCovariance
from .cross_validation import cross_validated_nugget
from .prior import DiscrepancyPrior
from .solvers import make_solver
from .tuning import Tuning

__all__ = ["FIT_SIZE", "SHORTEST", "PriorFamily", "families", "residual_evidence"]

FIT_SIZE = 512
"""The most settings on which hyperparameters are fitted."""
SHORTEST = 1e-3
"""The least lengthscale, as a share of the data's range."""

_NUGGETS = (1e-8, 1e3)  # from the least that factors safely to noise that drowns the discrepancy
_SPACINGS = 1.5  # a lengthscale of fewer spacings of the settings would let the discrepancy pass for noise


class PriorFamily:
    """The priors that one response may have, as points (log 1/ℓ..., log nugget), and the choice of one.

    ``log`` holds the positions of the controls whose lengthscales are distances between logarithms.
    """

    def __init__(self, settings: Tensor, response: Response, tuning: Tuning, nodes: Tensor, log: Sequence[int]) -> None:
        self.x, self.response, self.tuning, self.log = settings[response.rows], response, tuning, log
        low, high = coordinates(self.x, log).aminmax(dim=0)
        self.centre, self.varies = (low + high) / 2, high > low
        # The data say nothing of a control that they never vary, so its lengthscale is the domain's width.
        reach = 2 * (coordinates(nodes, log) - self.centre).abs().amax(0)
        self.spread = torch.where(self.varies, high - low, torch.where(reach > 0, reach, 1.0))
        self.given: Covariance | None = None
        self.kernel_variance = 1.0
        if tuning.kernel is not None:
            self.given = GivenCovariance(tuning.kernel, self.x)
            self.kernel_variance = float(self.given.diagonal(self.x[:FIT_SIZE]).mean())
        elif not self.varies.any():
            self.given = MaternCovariance(self.centre, self.spread, tuning.nu, log)

    def standardise(self, x: Tensor) -> Tensor:
        """The settings ``x`` (n, d) in the coordinates in which the measured ones run from -1/2 to 1/2."""
        return (coordinates(x, self.log) - self.centre) / self.spread

    def evidence(self, residual: Tensor, trend: Tensor | None = None) -> Evidence:
        """The likelihood of ``residual`` (m,) on the observations, with the span of ``trend`` (t, m) removed."""
        response = self.response
        even = self.evidence_at(self.x, residual, residual[None][:0] if trend is None else trend)
        return with_noise(replace(even, scatter=response.scatter, repeats=response.repeats), response.noise)

    def evidence_at(self, x: Tensor, residual: Tensor, trend: Tensor) -> Evidence:
        """The same for single measurements at ``x``, under even noise."""
        given = self.given
        return Evidence(
            x=self.standardise(x)[:, self.varies & (given is None)],
            y=residual,
            trend=orthonormal_span(trend),
            weights=torch.ones_like(residual),
            noise=self.response.known_variance,
            nu=self.tuning.nu,
            correlation=None if given is None else lambda x, _: given(x, x) / self.kernel_variance,
            rows=x,
            shortest=self._shortest_lengthscale(),
        )

    def _shortest_lengthscale(self) -> float:
        if self.response.repeats or self.response.known_variance is not None:
            return SHORTEST
        # Between the spacing along one control, 1 / m, and that in all p of them, m^(-1/p).
        p = max(int(self.varies.sum()), 1)
        spacing = len(self.x) ** (-(1 + 1 / p) / 2)
        return max(_SPACINGS * spacing, SHORTEST)

    def covariance(self, point: Tensor) -> Covariance:
        if self.given is not None:
            return self.given
        lengthscale = self.spread.clone()
        lengthscale[self.varies] *= torch.exp(-point[:-1])
        return MaternCovariance(self.centre, lengthscale, self.tuning.nu, self.log)

    def point(self, prior: DiscrepancyPrior) -> Tensor:
        """Where ``prior`` lies in this family."""
        log_nugget = like([math.log(prior.nugget / self.kernel_variance)], self.x)
        if self.given is not None:
            return log_nugget
        assert isinstance(prior.covariance, MaternCovariance)
        log_rates = (self.spread / prior.covariance.lengthscale).log()[self.varies]
        return torch.cat([log_rates, log_nugget])

    def nugget(self, point: Tensor) -> float:
        return float(point[-1].exp()) * self.kernel_variance

    def fixed_nugget(self) -> float | None:
        """nλ, if the user's choices leave nothing of it to estimate."""
        n, tuning = self.response.count, self.tuning
        if not isinstance(tuning.lam, str):
            return n * float(tuning.lam)
        return None if tuning.beta is None else n * tuning.beta * tuning.rate(n, int(self.varies.sum()))

    def nugget_limits(self) -> tuple[float, float]:
        """The range of the nugget, relative to the kernel's variance."""
        fixed = self.fixed_nugget()
        return _NUGGETS if fixed is None else (fixed / self.kernel_variance, fixed / self.kernel_variance)

    def mode(self, evidence: Evidence) -> Tensor:
        return find_mode(evidence, self.nugget_limits(), FIT_SIZE).point[0]

    def prior(self, evidence: Evidence, point: Tensor | None = None) -> DiscrepancyPrior:
        """The prior that the user's rule for λ chooses, with the lengthscales of ``point`` or of the mode."""
        point = self.mode(evidence) if point is None else point
        covariance, small = self.covariance(point), evidence.subset(FIT_SIZE)
        nugget = self.fixed_nugget()
        if nugget is None and self.tuning.lam == "ml":
            nugget = self.nugget(point)
        elif nugget is None:
            limits = _NUGGETS[0] * self.kernel_variance, _NUGGETS[1] * self.kernel_variance
            nugget = cross_validated_nugget(covariance, small, limits, self.tuning, int(self.varies.sum()))
        return DiscrepancyPrior(covariance, nugget, _process_variance(covariance, nugget, small))


def _process_variance(covariance: Covariance, nugget: float, data: Evidence) -> float:
    """τ²: from the noise if that is known, else by restricted maximum likelihood."""
    if data.noise is not None:
        return data.noise / nugget
    assert data.rows is not None
    solver = make_solver(covariance, data.rows, noise_of(data).scaled(nugget))
    gram = solver.reduce(torch.cat([data.trend.T, data.y[None]]))[0]
    explained = gram[-1, :-1] @ torch.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    squares = float(gram[-1, -1] - explained) + data.scatter / nugget
    freedom = max(len(data.y) - data.trend.shape[1] + data.repeats, 1)
    return max(squares, 1e-60) / freedom


def families(problem: Problem, tuning: Tuning) -> list[PriorFamily]:
    settings, nodes, log = problem.data.settings, problem.quadrature.nodes, problem.domain.log
    return [PriorFamily(settings, response, tuning, nodes, log) for response in problem.observations.responses]


def residual_evidence(problem: Problem, tuning: Tuning, point: Tensor) -> list[tuple[PriorFamily, Evidence]]:
    """For each response, its family of priors and the likelihood of its residuals at ``point`` (q,)."""
    observations = problem.observations
    residuals = observations.split(observations.residuals(problem.at_data(point[None])[0]))
    pairs = zip(families(problem, tuning), residuals, strict=True)
    return [(family, family.evidence(residual)) for family, residual in pairs]
