"""The likelihood of the discrepancy's hyperparameters, and the rules that choose them.

The residuals at a first estimate of θ are modelled as N(Fβ, τ²(K + nλN)), for a trend F and the relative noise
covariance N. The lengthscales are at the mode of the marginal posterior, with β and τ² integrated out. The nugget nλ
comes from that mode too, unless the user fixes λ or asks for cross-validation.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import LogMarginalPosterior, find_mode
from torchppk_emulators.matern import check_smoothness
from torchppk_emulators.shared.arrays import like

from ..problem.axes import coordinates
from ..problem.noise.covariances import IndependentNoise, NoiseCovariance
from ..problem.observations import Response
from .gaussian_process import Covariance, DiscrepancyPrior, GivenCovariance, MaternCovariance
from .posing import Problem

__all__ = [
    "FIT_SIZE",
    "SHORTEST",
    "GPOptions",
    "PriorFamily",
    "choose_sample",
    "families",
    "orthonormal_span",
    "residual_evidence",
    "with_noise",
]


_RULES = ("ml", "gcv", "cv", "rate")


@dataclass(frozen=True)
class GPOptions:
    """The user's choices about the discrepancy. ``calibrate`` describes the fields."""

    kernel: Any = None
    lam: float | str = "ml"
    nu: float = 2.5
    folds: int = 10
    beta: float | None = None
    solver: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        check_smoothness(self.nu)
        is_valid = self.lam in _RULES if isinstance(self.lam, str) else 0 < self.lam < math.inf
        if not is_valid:
            raise ValueError(f"lam must be a positive number, 'ml', 'gcv', 'cv' or 'rate', not {self.lam!r}.")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise ValueError(f"folds must be a whole number of at least 2, not {self.folds!r}.")
        if self.beta is not None and (self.lam != "rate" or not 0 < self.beta < math.inf):
            raise ValueError(f"beta must be positive and goes with lam='rate', but it is {self.beta!r}.")
        # The interval is computed on first use, by when the user may have trained their kernel further.
        object.__setattr__(self, "kernel", copy.deepcopy(self.kernel))

    @property
    def is_automatic(self) -> bool:
        """Whether the kernel and λ are both left to the library."""
        return self.kernel is None and isinstance(self.lam, str)

    def rate(self, count: float, controls: int) -> float:
        """n^(-2m / (2m + d)), for the Sobolev order m = ν + d/2 of the kernel."""
        kernels = [] if self.kernel is None else list(self.kernel.modules())
        nu = next((kernel.nu for kernel in kernels if hasattr(kernel, "nu")), self.nu)
        return count ** (-(2 * nu + controls) / (2 * nu + 2 * controls))


# The likelihood under correlated noise

_RUN_LENGTH = 16  # neighbours that a sample keeps together: enough to see their correlation, and still many runs
_DEPENDENT = 1e-6  # a singular value of the normalised trend below which a direction is dropped


def orthonormal_span(trend: Tensor) -> Tensor:
    """Orthonormal columns (m, rank) that span the rows of ``trend`` (t, m)."""
    normalised = trend / torch.linalg.vector_norm(trend, dim=1, keepdim=True).clamp(min=1e-100)
    left, singular, _ = torch.linalg.svd(normalised.T, full_matrices=False)
    return left[:, singular > _DEPENDENT]


def choose_sample(order: np.ndarray, size: int, is_independent: bool = False) -> np.ndarray:
    """Choose at most ``size`` of ``order``, evenly spaced. Correlated noise needs them in runs of neighbours."""
    if len(order) <= size:
        return order
    run = 1 if is_independent else _RUN_LENGTH
    starts = np.linspace(0, len(order) - run, size // run).astype(int)
    return order[(starts[:, None] + np.arange(run)).flatten()]


@dataclass(frozen=True, kw_only=True)
class _CorrelatedLogPosterior(LogMarginalPosterior):
    """The model is y ~ N(Fβ, τ²(R + nugget × ``covariance``)), and a subset keeps neighbours together."""

    covariance: NoiseCovariance

    def subset(self, size: int) -> LogMarginalPosterior:
        if len(self.y) <= size:
            return self
        chosen = choose_sample(self.covariance.order(), size)
        return with_noise(self.take(chosen), self.covariance.subset(torch.as_tensor(chosen, device=self.y.device)))


def with_noise(evidence: LogMarginalPosterior, noise: NoiseCovariance) -> LogMarginalPosterior:
    """Return ``evidence`` under a fixed covariance of the noise."""
    given = {field.name: getattr(evidence, field.name) for field in fields(LogMarginalPosterior)}
    given |= {"weights": 1 / noise.diagonal(), "noise_matrix": None}
    if isinstance(noise, IndependentNoise):
        return LogMarginalPosterior(**given)
    matrix = cache(noise.matrix)  # it is made on first use, since only a subset's is ever needed
    given["noise_matrix"] = lambda _: matrix()
    return _CorrelatedLogPosterior(**given, covariance=noise)


# λ by cross-validation

_CANDIDATES = 111  # values of nλ that are tried: ten a decade


def _cross_validated_nugget(
    covariance: Covariance, data: LogMarginalPosterior, limits: tuple[float, float], options: GPOptions, controls: int
) -> float:
    """The nλ within ``limits`` that scores best under the rule ``options.lam``."""
    nuggets = like(np.geomspace(*limits, _CANDIDATES), data.y)
    matrix = covariance(data.rows, data.rows)
    if isinstance(data, _CorrelatedLogPosterior):  # what is held out must be independent of what is kept
        whiten = data.covariance.whiten
        matrix = whiten(whiten(matrix).T)
        data = replace(data, y=whiten(data.y), weights=torch.ones_like(data.y))
    if options.lam == "gcv":
        return float(nuggets[_gcv_score(matrix, data, nuggets).argmin()])
    return float(nuggets[_held_out_error(matrix, data, nuggets, options, controls).argmin()])


def _gcv_score(matrix: Tensor, data: LogMarginalPosterior, nuggets: Tensor) -> Tensor:
    """Return the generalised cross-validation score ‖(I − S)y‖² / tr(I − S)² of each nugget's smoother S."""
    spectrum, _, rotated = _diagonalise(matrix, data.y, data.weights)
    unexplained = nuggets[:, None] / (spectrum + nuggets[:, None])
    squares = (unexplained * rotated).square().sum(1) + data.scatter
    freedom = unexplained.sum(1) + data.repeats
    return squares / freedom.square()


def _held_out_error(
    matrix: Tensor, data: LogMarginalPosterior, nuggets: Tensor, options: GPOptions, controls: int
) -> Tensor:
    """Return each nugget's k-fold squared error. A fold has fewer data but the same λ or β, so its nλ differs."""
    m = len(data.y)
    if m < 2:
        raise ValueError(f"lam={options.lam!r} needs at least 2 distinct settings to hold one out.")
    folds = min(options.folds, m)
    fold = torch.as_tensor(np.random.default_rng(options.seed).permutation(m) % folds, device=data.y.device)
    error = torch.zeros_like(nuggets)
    for i in range(folds):
        held, kept = fold == i, fold != i
        share = float(data.weights[kept].sum() / data.weights.sum())
        rate = options.rate(share, controls) if options.lam == "rate" else 1.0
        spectrum, vectors, rotated = _diagonalise(matrix[kept][:, kept], data.y[kept], data.weights[kept])
        coefficients = rotated / (spectrum + nuggets[:, None] * share * rate)
        predicted = coefficients @ (matrix[held][:, kept] @ vectors).T
        error += (predicted - data.y[held]).square() @ data.weights[held]
    return error


def _diagonalise(matrix: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return s, V and Vᵀy, where (K + nugget / weights)⁻¹ = V diag(1 / (s + nugget)) Vᵀ for every nugget."""
    root = weights.sqrt()
    spectrum, vectors = torch.linalg.eigh(root[:, None] * matrix * root)
    vectors = root[:, None] * vectors
    return spectrum.clamp(min=0), vectors, y @ vectors


# The choice of a prior

FIT_SIZE = 512
"""The most settings on which hyperparameters are fitted."""
SHORTEST = 1e-3
"""The least lengthscale, as a share of the data's range."""

_NUGGET_RANGE = (1e-8, 1e3)  # from the least that factors safely to noise that drowns the discrepancy
_SPACINGS = 1.5  # a lengthscale of fewer spacings of the settings would let the discrepancy pass for noise


class PriorFamily:
    """The priors that one response may have, as points (log 1/ℓ..., log nugget), and the choice of one.

    ``log`` holds the positions of the controls whose lengthscales are distances between logarithms.
    """

    def __init__(
        self, settings: Tensor, response: Response, options: GPOptions, nodes: Tensor, log: Sequence[int]
    ) -> None:
        self.x, self.response, self.options, self.log = settings[response.rows], response, options, log
        low, high = coordinates(self.x, log).aminmax(dim=0)
        self.centre, self.varies = (low + high) / 2, high > low
        # The data say nothing of a control that they never vary, so its lengthscale is the domain's width.
        width = 2 * (coordinates(nodes, log) - self.centre).abs().amax(0)
        self.spread = torch.where(self.varies, high - low, torch.where(width > 0, width, 1.0))
        self.given: Covariance | None = None
        self.kernel_variance = 1.0
        if options.kernel is not None:
            self.given = GivenCovariance(options.kernel, self.x)
            self.kernel_variance = float(self.given.diagonal(self.x[:FIT_SIZE]).mean())
        elif not self.varies.any():
            self.given = MaternCovariance(self.centre, self.spread, options.nu, log)

    def standardise(self, x: Tensor) -> Tensor:
        """The settings ``x`` (n, d) in the coordinates in which the measured ones run from -1/2 to 1/2."""
        return (coordinates(x, self.log) - self.centre) / self.spread

    def evidence(self, residual: Tensor, trend: Tensor | None = None) -> LogMarginalPosterior:
        """The likelihood of ``residual`` (m,) on the observations, with the span of ``trend`` (t, m) removed."""
        response = self.response
        even = self.evidence_at(self.x, residual, residual[None][:0] if trend is None else trend)
        return with_noise(replace(even, scatter=response.scatter, repeats=response.repeats), response.noise)

    def evidence_at(self, x: Tensor, residual: Tensor, trend: Tensor) -> LogMarginalPosterior:
        """Return that likelihood for single measurements at ``x``, under noise of constant variance."""
        given = self.given
        return LogMarginalPosterior(
            x=self.standardise(x)[:, self.varies & (given is None)],
            y=residual,
            trend=orthonormal_span(trend),
            weights=torch.ones_like(residual),
            noise=self.response.known_variance,
            nu=self.options.nu,
            correlation=None if given is None else lambda x, _: given(x, x) / self.kernel_variance,
            rows=x,
            shortest=SHORTEST if self.knows_noise else max(_SPACINGS * self.spacing, SHORTEST),
        )

    @property
    def knows_noise(self) -> bool:
        """Whether the size of the noise was given, or replicates show it."""
        return bool(self.response.repeats) or self.response.known_variance is not None

    @property
    def spacing(self) -> float:
        """The distance between settings: the geometric mean of 1 / m along one control, and m^(-1/p) in all p."""
        p = max(int(self.varies.sum()), 1)
        return len(self.x) ** (-(1 + 1 / p) / 2)

    def covariance(self, point: Tensor) -> Covariance:
        if self.given is not None:
            return self.given
        lengthscale = self.spread.clone()
        lengthscale[self.varies] *= torch.exp(-point[:-1])
        return MaternCovariance(self.centre, lengthscale, self.options.nu, self.log)

    def point(self, prior: DiscrepancyPrior) -> Tensor:
        """Return the point (log 1/ℓ..., log nugget) that stands for ``prior``."""
        log_nugget = like([math.log(prior.nugget / self.kernel_variance)], self.x)
        if self.given is not None:
            return log_nugget
        assert isinstance(prior.covariance, MaternCovariance)
        log_rates = (self.spread / prior.covariance.lengthscale).log()[self.varies]
        return torch.cat([log_rates, log_nugget])

    def nugget(self, point: Tensor) -> float:
        return float(point[-1].exp()) * self.kernel_variance

    def fixed_nugget(self) -> float | None:
        """Return nλ if the user's choices fix it, and otherwise None."""
        n, options = self.response.count, self.options
        if not isinstance(options.lam, str):
            return n * float(options.lam)
        return None if options.beta is None else n * options.beta * options.rate(n, int(self.varies.sum()))

    def nugget_limits(self) -> tuple[float, float]:
        """The range of the nugget, relative to the kernel's variance."""
        fixed = self.fixed_nugget()
        return _NUGGET_RANGE if fixed is None else (fixed / self.kernel_variance, fixed / self.kernel_variance)

    def mode(self, evidence: LogMarginalPosterior) -> Tensor:
        return find_mode(evidence, self.nugget_limits(), FIT_SIZE).point[0]

    def prior(self, evidence: LogMarginalPosterior, point: Tensor | None = None) -> DiscrepancyPrior:
        """The prior that the user's rule for λ chooses, with the lengthscales of ``point`` or of the mode."""
        point = self.mode(evidence) if point is None else point
        covariance, sample = self.covariance(point), evidence.subset(FIT_SIZE)
        nugget = self.fixed_nugget()
        if nugget is None and self.options.lam == "ml":
            nugget = self.nugget(point)
        elif nugget is None:
            limits = _NUGGET_RANGE[0] * self.kernel_variance, _NUGGET_RANGE[1] * self.kernel_variance
            nugget = _cross_validated_nugget(covariance, sample, limits, self.options, int(self.varies.sum()))
        chosen = torch.cat([point[:-1], like([math.log(nugget / self.kernel_variance)], point)])
        variance = float(sample.with_variance(chosen[None])[1])
        return DiscrepancyPrior(covariance, nugget, variance / self.kernel_variance)


def families(problem: Problem, options: GPOptions) -> list[PriorFamily]:
    settings, nodes, log = problem.data.settings, problem.quadrature.nodes, problem.domain.log
    return [PriorFamily(settings, response, options, nodes, log) for response in problem.observations.responses]


def residual_evidence(
    problem: Problem, options: GPOptions, point: Tensor
) -> list[tuple[PriorFamily, LogMarginalPosterior]]:
    """Return each response's family of priors, and the likelihood of its residuals at ``point`` (q,)."""
    observations = problem.observations
    residuals = observations.split(observations.residuals(problem.at_data(point[None])[0]))
    pairs = zip(families(problem, options), residuals, strict=True)
    return [(family, family.evidence(residual)) for family, residual in pairs]
