"""The prior of the hyperparameters of the discrepancy and of the noise: a mixture of Student's t in their logarithms.

The jointly robust prior, which emulators use, is no prior to average over. It puts most of its mass on white noise for
one control and on very long lengthscales for several, and its mode lets the noise collapse.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.marginal_likelihood import LogMarginalPosterior
from torchppk_emulators.shared.arrays import like

from ..problem.noise.structures import NoiseFamily, SeriesLayout
from .likelihood import PriorFamily

__all__ = ["FEW", "SERIAL_ODDS", "Hyperprior"]

FEW = 5
"""With no more degrees of freedom than this, the prior leans on the noise being small beside the discrepancy."""
SERIAL_ODDS = 8.0
"""The median ratio of the serial part of serial noise to its white part."""

_TAILS = 5  # degrees of freedom: the data can overrule the prior, but not cheaply
_LOG_PEAK = math.lgamma((_TAILS + 1) / 2) - math.lgamma(_TAILS / 2) - math.log(_TAILS * math.pi) / 2


class LogStudent(NamedTuple):
    """A distribution whose logarithm is Student's t with the scale ``spread``. Searches begin at ``starts``."""

    median: float
    spread: float
    least: float = 0.0
    most: float = math.inf
    starts: tuple[float, ...] = ()


_Mixture = list[tuple[float, LogStudent]]
"""The weight and the distribution of each component."""

# The nugget has three regimes: the discrepancy dominates, noise matters, and noise dominates. The fewest points cannot
# tell the second from the first, and to allow it there would widen every interval.
_NUGGETS = (LogStudent(8e-4, 0.7), LogStudent(0.025, 1.4), LogStudent(5.0, 1.2))
_WEIGHTS_FOR_FEW = (0.97, 0.0, 0.03)
_WEIGHTS_FOR_MANY = (0.2, 0.4, 0.4)
_TRANSITION = 3  # degrees of freedom over which the first weights give way to the second

_SMOOTH = LogStudent(0.5, 0.5)  # the lengthscale, as a share of the data's range
# Detail that is finer than the design usually passes for noise. It cannot if the noise is known or replicated, and
# would then be interpolated with false confidence: on 5 or 10 settings the random study covered 0.84 without this part.
_UNRESOLVED = LogStudent(0.15, 0.7)  # the lengthscale, in spacings of the settings
_UNRESOLVED_WEIGHT = 0.4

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
_LEAST_SERIAL_MEDIAN = 2.5  # gaps; a short series cannot correct a lower guess, and its intervals would be too narrow
_LEAST_SERIAL_SPREAD = 0.8


def _nugget_prior(freedom: float) -> _Mixture:
    share = min(max((freedom - FEW) / _TRANSITION, 1e-3), 1.0)
    regimes = zip(_WEIGHTS_FOR_FEW, _WEIGHTS_FOR_MANY, _NUGGETS, strict=True)
    return [(few + share * (many - few), prior) for few, many, prior in regimes]


def _rate_prior(family: PriorFamily, stretch: float) -> _Mixture:
    """The prior of the inverse lengthscales. All the controls are in the same component."""
    smooth = _SMOOTH._replace(median=1 / (stretch * _SMOOTH.median))
    if not family.knows_noise or family.given is not None:
        return [(1.0, smooth)]
    unresolved = _UNRESOLVED._replace(median=1 / (family.spacing * _UNRESOLVED.median))
    return [(1 - _UNRESOLVED_WEIGHT, smooth), (_UNRESOLVED_WEIGHT, unresolved)]


def _serial_length(series: SeriesLayout) -> LogStudent:
    """The correlation length lies between the gap, below which noise is white, and the span, where it is an offset."""
    gap, span = series.gap, max(series.span, series.gap)
    median = max(_SERIAL_MEDIAN * math.sqrt(gap * span), _LEAST_SERIAL_MEDIAN * gap)
    spread = max(math.log(span / gap) / 4, _LEAST_SERIAL_SPREAD)
    return LogStudent(median, spread, _SHORTEST_SERIAL * gap, span, tuple(gap * gaps for gaps in _SERIAL_STARTS))


class Hyperprior:
    """The prior of a point (log 1/ℓ..., the shape of the ``noise``..., log nugget) of ``likelihood``.

    Distances grow as the root of the number of controls, and so do the lengthscales, unless the prior is ``cautious``.

    Attributes:
        shapes: The prior of each entry of the shape.
        start_shapes: The shapes (S, s) from which searches begin.
        centres: The logarithms (C, h) of each component's medians.
    """

    def __init__(
        self, likelihood: LogMarginalPosterior, family: PriorFamily, noise: NoiseFamily, cautious: bool
    ) -> None:
        rates, reference = likelihood.x.shape[1], likelihood.y
        by_name = _SHAPES if noise.series is None else _SHAPES | {"length": _serial_length(noise.series)}
        self.shapes = [by_name[name] for name in noise.form.names]
        self.start_shapes = like(list(itertools.product(*(prior.starts for prior in self.shapes))), reference).log()
        of_rates = _rate_prior(family, 1.0 if cautious else math.sqrt(max(rates, 1)))
        components, weights = [], []
        for (rate_weight, rate), (weight, nugget) in itertools.product(of_rates, _nugget_prior(likelihood.freedom)):
            components.append([*[rate] * rates, *self.shapes, nugget])
            weights.append(rate_weight * weight)
        self.centres = like([[math.log(prior.median) for prior in priors] for priors in components], reference)
        self._spreads = like([[prior.spread for prior in priors] for priors in components], reference)
        self._log_peaks = like(weights, reference).log() + (_LOG_PEAK - self._spreads.log()).sum(1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the negative log density (B,) at ``points`` (B, h), and its gradient."""
        scores = (points[:, None] - self.centres) / self._spreads
        stretch = 1 + scores.square() / _TAILS
        of_components = self._log_peaks - (_TAILS + 1) / 2 * stretch.log().sum(-1)
        slopes = (_TAILS + 1) / _TAILS * scores / (stretch * self._spreads)
        return -of_components.logsumexp(1), torch.einsum("bc,bch->bh", of_components.softmax(1), slopes)
