"""The hyperparameters of the discrepancy and the noise: their prior, their posterior, its modes and draws from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

from torchppk_emulators.marginal_likelihood import LogMarginalPosterior, hyperparameter_box
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import minimize
from torchppk_emulators.shared.chunks import by_rows

from ..problem.noise.covariances import IndependentNoise
from ..problem.noise.structures import NoiseFamily, NoiseStructure, SeriesLayout
from ..problem.observations import Response
from ..problem.quadrature import sobol_points
from .gaussian_process import DiscrepancyPrior
from .likelihood import FIT_SIZE, SHORTEST, under_noise, with_noise
from .residuals import Residuals

__all__ = ["FEW", "Hyperparameters", "Hyperposterior", "StructureFit", "fit_form", "refine", "sample_points"]


# The prior of the hyperparameters of the discrepancy and of the noise. It is Student-t in the logarithms.
#
# The jointly robust prior, which emulators use, is no prior to average over: it puts most of its mass on white noise
# for
# one control, and on very long lengthscales for several. Its mode lets the noise collapse.

FEW = 5
"""With no more degrees of freedom than this, the prior leans on the noise being small beside the discrepancy."""

_TAILS = 5  # degrees of freedom: the data can overrule the prior, but not cheaply
_TRANSITION = 3  # further degrees of freedom over which that leaning fades
_LOG_PEAK = math.lgamma((_TAILS + 1) / 2) - math.lgamma(_TAILS / 2) - math.log(_TAILS * math.pi) / 2


class LogStudent(NamedTuple):
    median: float
    spread: float
    """Of the logarithm."""
    least: float = 0.0
    most: float = math.inf
    starts: tuple[float, ...] = ()
    """Values from which to search."""


LENGTHSCALE = LogStudent(0.5, 0.5)
"""As a share of the data's range."""

NUGGETS = (LogStudent(8e-4, 0.7), LogStudent(0.025, 1.4), LogStudent(5.0, 1.2))
"""Three regimes: the discrepancy dominates, noise matters, and noise dominates."""

# The regimes' weights. The fewest points cannot tell the second from the first, and allowing it widens every interval.
_WEIGHTS_FOR_FEW = (0.97, 0.0, 0.03)
_WEIGHTS_FOR_MANY = (0.3, 0.5, 0.2)

SERIAL_ODDS = 8.0
"""The median ratio of the serial part of serial noise to its white part."""

_SHAPES = {
    # The part that grows with ζ mostly exceeds the floor, but never so far that a reading of 0 is taken as exact.
    "growth": LogStudent(20.0, 2.0, 1e-2, 1e6, starts=(1.5, 30.0)),
    # Serial noise is mostly serial. A faint serial part is hardly to be told from the discrepancy.
    "odds": LogStudent(SERIAL_ODDS, 1.5, 1e-2, 1e4, starts=(SERIAL_ODDS,)),
    # Offsets are declared because they matter, but may be far smaller or larger than the scatter within a group.
    "offsets": LogStudent(3.0, 2.0, 1e-4, 1e6, starts=(0.3, 10.0)),
}
_SHORTEST_SERIAL = 0.25  # gaps between neighbours, at which they correlate by 0.02
_SERIAL_STARTS = (1.2, 5.0)  # gaps: correlations of 0.43 and 0.82
_SERIAL_MEDIAN = 0.4  # of the geometric mean of the gap and the span, which is 3 gaps for 60 points
_LEAST_SERIAL_SPREAD = 0.8


def _serial_length(series: SeriesLayout) -> LogStudent:
    """Between the gap, below which noise is white, and the span, beyond which it is an offset."""
    gap, span = series.gap, max(series.span, series.gap)
    spread = max(math.log(span / gap) / 4, _LEAST_SERIAL_SPREAD)
    starts = tuple(gap * gaps for gaps in _SERIAL_STARTS)
    return LogStudent(_SERIAL_MEDIAN * math.sqrt(gap * span), spread, _SHORTEST_SERIAL * gap, span, starts)


def shape_priors(noise: NoiseFamily) -> list[LogStudent]:
    """For each entry of the shape of ``noise``."""
    priors = _SHAPES if noise.series is None else _SHAPES | {"length": _serial_length(noise.series)}
    return [priors[name] for name in noise.form.names]


def _log_density(priors: Sequence[LogStudent], logarithms: Tensor) -> tuple[Tensor, Tensor]:
    """Of each column of ``logarithms`` under its prior, and the derivative."""
    centres = like([math.log(prior.median) for prior in priors], logarithms)
    spreads = like([prior.spread for prior in priors], logarithms)
    scores = (logarithms - centres) / spreads
    stretch = 1 + scores.square() / _TAILS
    power = (_TAILS + 1) / 2
    return _LOG_PEAK - power * stretch.log() - spreads.log(), -2 * power * scores / (_TAILS * stretch * spreads)


class Hyperprior:
    """For data with so many degrees of ``freedom``, a kernel with so many ``rates``, and the noise's ``shapes``.

    Distances grow as the root of the number of controls, and so do the lengthscales, unless it is ``cautious``.
    """

    def __init__(self, freedom: float, rates: int, shapes: Sequence[LogStudent], cautious: bool) -> None:
        share = min(max((freedom - FEW) / _TRANSITION, 1e-3), 1.0)
        pairs = zip(_WEIGHTS_FOR_FEW, _WEIGHTS_FOR_MANY, strict=True)
        self.log_weights = [math.log(few + share * (many - few)) for few, many in pairs]
        stretch = 1.0 if cautious else math.sqrt(max(rates, 1))
        self.shapes, self.lengthscale = shapes, LENGTHSCALE._replace(median=stretch * LENGTHSCALE.median)
        rate = self.lengthscale._replace(median=1 / self.lengthscale.median)
        self._priors = [*[rate] * rates, *shapes, *NUGGETS]

    def start_shapes(self) -> list[list[float]]:
        return [list(map(math.log, shape)) for shape in itertools.product(*(prior.starts for prior in self.shapes))]

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density at ``points`` (B, h), and its gradient."""
        others = points.shape[1] - 1
        logarithms = torch.cat([points[:, :-1], points[:, -1:].expand(-1, len(NUGGETS))], 1)
        values, slopes = _log_density(self._priors, logarithms)
        regimes = values[:, others:] + like(self.log_weights, points)
        nugget_slope = (regimes.softmax(1) * slopes[:, others:]).sum(1, keepdim=True)
        return -values[:, :others].sum(1) - regimes.logsumexp(1), -torch.cat([slopes[:, :others], nugget_slope], 1)


# The posterior of one response's hyperparameters under one form of noise.
#
# A point is (log 1/ℓ..., the shape of the noise..., log nugget).

_START_LENGTHSCALES = (0.15, 1.0, 3.0)  # times the prior's median
_RELEVANT = 8.0  # a mode whose log density is further below the best adds nothing
_PROMISING = 12.0  # nor is a start further below the best likely to overtake it
_SAME_MODE = 0.3  # the distance in every logarithm within which two searches found one mode
_LEAST_CURVATURE = 0.2  # so that a flat direction gets a standard deviation of about 2, not an endless one
_STEP = 1e-3  # for the curvature, from differences of the gradient


class Modes(NamedTuple):
    """Best first."""

    points: Tensor
    """(B, h)."""
    values: Tensor
    """(B,): the negative log density."""


class Hyperposterior:
    """With noise from the family ``noise``, given a ``sample`` of the residuals: so many at most, or these.

    A ``cautious`` one is for the interval. It expects a rougher discrepancy than would give the best estimate, and
    allows discrepancy and noise that are hard to tell apart.
    """

    def __init__(self, residuals: Residuals, noise: NoiseFamily, sample: int | Tensor, cautious: bool = False) -> None:
        self.family, self.noise = residuals.family, noise
        evidence = _likelihood(residuals, noise, sample)
        if cautious:
            evidence = replace(evidence, shortest=SHORTEST)
        self.rates = evidence.x.shape[1]
        self.hyperprior = Hyperprior(evidence.freedom, self.rates, shape_priors(noise), cautious)
        self.evidence = replace(evidence, prior=self.hyperprior)
        low, high = hyperparameter_box(evidence, self.family.nugget_limits())
        shapes = self.hyperprior.shapes
        self.low = self._insert(low, like([math.log(prior.least) for prior in shapes], low))
        self.high = self._insert(high, like([math.log(prior.most) for prior in shapes], low))

    def _insert(self, points: Tensor, shape: Tensor) -> Tensor:
        return torch.cat([points[..., :-1], shape.expand(*points.shape[:-1], -1), points[..., -1:]], -1)

    def shape(self, point: Tensor) -> Tensor:
        return point[self.rates : -1]

    def without_shape(self, point: Tensor) -> Tensor:
        """The point in the family of priors."""
        return torch.cat([point[: self.rates], point[-1:]])

    def prior(self, point: Tensor, variance: float | None = None) -> DiscrepancyPrior:
        """``variance`` is the point's estimate of τ², if that is at hand."""
        if variance is None:
            variance = float(self.evaluate(point[None])[1])
        family = self.family
        covariance = family.covariance(self.without_shape(point))
        return DiscrepancyPrior(covariance, family.nugget(point), variance / family.kernel_variance)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density (B,) and the estimate of τ² (B,)."""
        width = 4 * len(self.evidence.y) ** 2
        both = by_rows(lambda rows: torch.stack(self.evidence.with_variance(rows), 1), points, width=width)
        return both[:, 0], both[:, 1]

    def starts(self, near: Tensor | None = None) -> Modes:
        """The best of a few points in each regime of the nugget, and about the point ``near`` of the family."""
        median = self.hyperprior.lengthscale.median
        lengthscales = _START_LENGTHSCALES if near is None else (1.0,)
        grid = [
            [[*[-math.log(median * factor)] * self.rates, math.log(regime.median)] for factor in lengthscales]
            for regime in NUGGETS
        ]
        regimes = like(grid, self.low)
        if near is not None:
            regimes = torch.cat([regimes, self._about(near)[:, None]])
        shapes = like(self.hyperprior.start_shapes(), self.low)
        points = torch.cat([self._insert(regimes, shape) for shape in shapes], 1).clamp(self.low, self.high)
        values, best = self.evaluate(points.flatten(0, 1))[0].view(points.shape[:2]).min(1)
        return _best_first(points[torch.arange(len(points), device=points.device), best], values, _PROMISING)

    def _about(self, near: Tensor) -> Tensor:
        """(B, h): ``near`` and, for serial noise, the point at which its nugget is only the white part of the noise."""
        if self.noise.series is None:
            return near[None]
        return torch.stack([near, torch.cat([near[:-1], near[-1:] + math.log1p(SERIAL_ODDS)])])

    def modes(self, starts: Tensor, tolerance: float = 1e-2, hessian: Tensor | None = None) -> Modes:
        """The distinct modes that ``starts`` (B, h) lead to, each to within ``tolerance`` in its log density."""
        if hessian is None:
            hessian = torch.diag(torch.full_like(self.low, 1 + len(self.evidence.y) / 32))
        found = minimize(
            lambda points, _: self.evidence(points),
            starts,
            self.low,
            self.high,
            hessian=hessian,
            radius=1.0,
            atol=tolerance,
            iterations=50,
        )
        return _best_first(found.point, found.value, _RELEVANT)

    def curvatures(self, points: Tensor) -> Tensor:
        """(B, h, h): the Hessian at each of ``points``, made positive definite."""
        count, size = points.shape
        steps = torch.cat([torch.zeros_like(points[:1]), torch.diag(torch.full_like(self.low, _STEP))])
        moved = (points[:, None] + steps).flatten(0, 1)
        gradients = by_rows(lambda rows: self.evidence(rows)[1], moved, width=4 * len(self.evidence.y) ** 2)
        gradients = gradients.view(count, size + 1, size)
        hessians = ((gradients[:, 1:] - gradients[:, :1]) / _STEP).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh((hessians + hessians.mT) / 2)
        return vectors * values.clamp(min=_LEAST_CURVATURE)[:, None] @ vectors.mT

    def log_evidence(self, modes: Modes) -> float:
        """Laplace's approximation at the best mode, up to a constant that all forms share."""
        factor = torch.linalg.cholesky(self.curvatures(modes.points[:1])[0])
        return float(len(factor) * math.log(2 * math.pi) / 2 - factor.diagonal().log().sum() - modes.values[0])


def _likelihood(residuals: Residuals, noise: NoiseFamily, sample: int | Tensor) -> LogMarginalPosterior:
    is_fixed = not noise.form.names
    is_pooled = isinstance(residuals.family.response.noise, IndependentNoise)
    is_working = residuals.working.form == noise.form
    all_count = noise.extra is None and not residuals.at_limit.any()
    if isinstance(sample, int) and is_fixed and is_working and is_pooled and all_count:
        return residuals.pooled_evidence().subset(sample)
    index = residuals.sample(noise, sample) if isinstance(sample, int) else sample
    evidence, noise = residuals.evidence(index), noise.subset(index)
    if is_fixed:
        return with_noise(evidence, noise.covariance(evidence.y[:0]))
    rates = evidence.x.shape[1]
    return under_noise(evidence, lambda points: noise.covariance(points[:, rates:-1]).matrix())


def _best_first(points: Tensor, values: Tensor, within: float) -> Modes:
    """The distinct points whose values are ``within`` this of the best."""
    places, heights = points.cpu().numpy(), values.cpu().numpy()
    first, *others = heights.argsort(kind="stable").tolist()
    kept = [first]
    for i in others:
        is_new = (np.abs(places[kept] - places[i]).max(1) > _SAME_MODE).all()
        if is_new and heights[i] <= heights[first] + within:
            kept.append(i)
    return Modes(points[kept], values[kept])


_ROUNDS = 3
_ROUND_SIZES = ((32, 256), (64, 128), (math.inf, 64))  # (most settings, draws): more settings cost more, and need fewer
_PROPOSAL_TAILS = 5  # the proposals' degrees of freedom, as heavy as the prior's
_INFLATION = 1.5  # of the Laplace covariance, since a proposal should be wider than its target
_MEMORY = 0.1  # the share of the last proposal's shape in the next, which keeps it from collapsing
_LEAST_DRAWS = 12  # the effective size below which weights are tempered
_OPEN = 1e-9  # keeps quasi-random points off 0 and 1, where quantiles are infinite


class _Student:
    """A proposal. Its draws follow a Cholesky factor, which unlike eigenvectors moves little when the data do."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.centre, self.covariance, self.root = centre, covariance, np.linalg.cholesky(covariance)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """(count, h + 1) -> (count, h)."""
        stretch = np.sqrt(_PROPOSAL_TAILS / special.chdtri(_PROPOSAL_TAILS, uniform[:, -1:]))
        return self.centre + stretch * special.ndtri(uniform[:, :-1]) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that all proposals share."""
        scores = linalg.solve_triangular(self.root, (points - self.centre).T, lower=True)
        power = (_PROPOSAL_TAILS + len(self.centre)) / 2
        return -power * np.log1p(np.square(scores).sum(0) / _PROPOSAL_TAILS) - np.log(self.root.diagonal()).sum()


class _WeightedDraws(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    variances: np.ndarray
    """Each point's estimate of τ²."""


def sample_points(
    posterior: Hyperposterior, modes: Modes, count: int, rng: np.random.Generator
) -> list[tuple[Tensor, float | None]]:
    """``count`` equally likely points, each with its estimate of τ²."""
    draws = _importance_sample(posterior, modes, _ROUNDS, rng)
    if draws is None:
        return [(modes.points[0], None)] * count
    order = draws.points[:, -1].argsort(kind="stable")  # so that the picks are spread evenly over the nugget
    cumulative = _temper(draws.log_weights, _LEAST_DRAWS)[order].cumsum()
    chosen = order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)]
    return list(zip(like(draws.points[chosen], modes.points), draws.variances[chosen].tolist(), strict=True))


def posterior_mean(posterior: Hyperposterior, modes: Modes) -> Tensor:
    """The mean point, from one round. It is a quadrature, and so does not depend on the user's seed."""
    draws = _importance_sample(posterior, modes, 1, np.random.default_rng(0))
    if draws is None:
        return modes.points[0]
    weights = _temper(draws.log_weights, _LEAST_DRAWS)
    mean = weights @ draws.points
    # Where the data might have no noise at all, the mean of its logarithm is far too low. Aim at the mean of its sd.
    log_sd = (draws.points[:, -1] + np.log(np.where(weights > 0, draws.variances, 1.0))) / 2
    mean[-1] += 2 * (special.logsumexp(log_sd, b=weights) - weights @ log_sd)
    return like(mean, modes.points).clamp(posterior.low, posterior.high)


def _temper(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, flattened until they are worth ``least`` independent draws."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if 1 / np.square(weights).sum() >= least:
            break
    return weights


def _evaluate(posterior: Hyperposterior, proposed: np.ndarray) -> _WeightedDraws:
    """The posterior's log density, which is -inf outside its box."""
    points = like(proposed, posterior.low)
    inside = points.clamp(posterior.low, posterior.high)
    values, variances = posterior.evaluate(inside)
    density = (-values).masked_fill((inside != points).any(1), -math.inf)
    return _WeightedDraws(*(item.cpu().numpy() for item in (inside, density, variances)))


def _importance_sample(
    posterior: Hyperposterior, modes: Modes, rounds: int, rng: np.random.Generator
) -> _WeightedDraws | None:
    """Each round's proposal is fitted to the rounds before, and all are weighed against the mixture of proposals.

    None if nothing is free, or no draw has any density.
    """
    free = (posterior.low < posterior.high).cpu().numpy()
    if not free.any():
        return None
    centres, curvatures = modes.points.cpu().numpy(), posterior.curvatures(modes.points).cpu().numpy()
    covariances = _INFLATION * np.linalg.inv(curvatures[:, free][:, :, free])
    latest = list(map(_Student, centres[:, free], covariances))
    size = next(draws for most, draws in _ROUND_SIZES if len(posterior.evidence.y) <= most)
    uniforms = sobol_points(rounds * size, int(free.sum()) + 1, rng).clip(_OPEN, 1 - _OPEN)
    proposals: list[_Student] = []
    shares: list[list[float]] = []
    evaluated = []
    for uniform in np.split(uniforms, rounds):
        parts = np.array_split(uniform, len(latest))
        proposals += latest
        shares += [[len(part)] for part in parts]
        proposed = np.tile(centres[0], (size, 1))
        proposed[:, free] = np.concatenate([proposal.draw(part) for proposal, part in zip(latest, parts, strict=True)])
        evaluated.append(_evaluate(posterior, proposed))
        points, density, variances = (np.concatenate(part) for part in zip(*evaluated, strict=True))
        proposed_density = [proposal.log_density(points[:, free]) for proposal in proposals]
        log_weights = density - special.logsumexp(proposed_density, axis=0, b=shares)
        if np.isfinite(log_weights).any():
            latest = [_refit(points[:, free], log_weights, latest[0])]
    return _WeightedDraws(points, log_weights, variances) if np.isfinite(log_weights).any() else None


def _refit(points: np.ndarray, log_weights: np.ndarray, last: _Student) -> _Student:
    weights = _temper(log_weights, 4 * (points.shape[1] + 1))  # four draws a dimension can give a covariance
    centre = weights @ points
    apart = points - centre
    return _Student(centre, (1 - _MEMORY) * apart.T * weights @ apart + _MEMORY * last.covariance)


_START_SIZE = 128  # measurements on which the starts compete, before the winner is refined on more
_MEAN_UP_TO = 24  # observations; with more, the posterior's mode is as good as its mean


class Hyperparameters(NamedTuple):
    """The discrepancy's prior and the noise of one response."""

    prior: DiscrepancyPrior
    response: Response
    """Under the member of ``noise`` that has this ``shape``."""
    noise: NoiseFamily
    shape: Tensor

    @classmethod
    def at(
        cls, residuals: Residuals, posterior: Hyperposterior, point: Tensor, variance: float | None = None
    ) -> Hyperparameters:
        """Those of a ``point`` of the posterior. ``variance`` is its estimate of τ², if that is at hand."""
        observations, noise, shape = residuals.observations, posterior.noise, posterior.shape(point)
        response = observations.responses[residuals.column]
        if noise.form.names or noise.form != residuals.working.form:
            response = observations.response(residuals.column, noise, shape)
        return cls(posterior.prior(point, variance), response, noise, shape)


class StructureFit(NamedTuple):
    """The posterior of the hyperparameters under one form of noise, with its modes."""

    posterior: Hyperposterior
    modes: Modes

    @property
    def form(self) -> NoiseStructure:
        return self.posterior.noise.form

    @property
    def mode(self) -> Tensor:
        return self.modes.points[0]

    def estimate(self, residuals: Residuals) -> Hyperparameters:
        """The posterior's mean if the observations are few, and else its mode."""
        are_few = len(self.posterior.evidence.y) <= _MEAN_UP_TO
        point = posterior_mean(self.posterior, self.modes) if are_few else self.mode
        return Hyperparameters.at(residuals, self.posterior, point)

    def with_reality(self, residuals: Residuals) -> Residuals:
        """The residuals together with ζ̂ under the mode."""
        posterior = self.posterior
        return residuals.with_reality(posterior.prior(self.mode, 1.0), posterior.noise, posterior.shape(self.mode))


def fit_form(residuals: Residuals, form: NoiseStructure) -> StructureFit:
    """Search for the modes on a small sample, and refine the best on a larger one."""
    posterior = Hyperposterior(residuals, residuals.noise(form), _START_SIZE)
    found = StructureFit(posterior, posterior.modes(posterior.starts().points))
    is_whole = len(posterior.evidence.y) + posterior.evidence.repeats >= (~residuals.at_limit).sum()
    return found if is_whole else _on_more(residuals, found)


def refine(residuals: Residuals, found: StructureFit) -> StructureFit:
    """The same form on as many measurements as may be. Noise that grows with ζ first gets a better ζ̂ from itself."""
    if found.form.power:
        residuals = found.with_reality(residuals)
    return _on_more(residuals, found)


def _on_more(residuals: Residuals, found: StructureFit) -> StructureFit:
    posterior = Hyperposterior(residuals, residuals.noise(found.form), FIT_SIZE)
    growth = len(posterior.evidence.y) / len(found.posterior.evidence.y)
    if growth <= 1:
        return StructureFit(posterior, posterior.modes(found.modes.points))
    start = found.modes.points[:1]
    modes = posterior.modes(start, hessian=growth * found.posterior.curvatures(start))
    if not modes.values[0].isfinite():
        modes = posterior.modes(posterior.starts().points)
    return StructureFit(posterior, modes)
