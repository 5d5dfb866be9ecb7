"""The prior of the hyperparameters of the discrepancy and of the noise. It is Student-t in the logarithms.

The jointly robust prior, which emulators use, is no prior to average over: it puts most of its mass on white noise for
one control, and on very long lengthscales for several. Its mode lets the noise collapse.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.noise.family import NoiseFamily, Series

__all__ = ["FEW", "NUGGETS", "SERIAL_ODDS", "Hyperprior", "shape_priors"]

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


def _serial_length(series: Series) -> LogStudent:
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
