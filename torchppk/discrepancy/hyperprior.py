"""The prior under which the discrepancy's hyperparameters are averaged.

The jointly robust prior has a good mode but is no prior to average over: it puts most of its mass on white noise for
one control, and on very long lengthscales for several. This one is Student-t in the logarithms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["FEW", "LENGTHSCALE", "NUGGETS", "Hyperprior"]

FEW = 5
"""With no more degrees of freedom than this, the prior leans on the noise being small beside the discrepancy."""

_TAILS = 5  # degrees of freedom: the data can overrule the prior, but not cheaply
_TRANSITION = 3  # further degrees of freedom over which that leaning fades


class LogStudent(NamedTuple):
    median: float
    spread: float
    """Of the logarithm."""

    def __call__(self, logarithm: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its derivative."""
        score = (logarithm - math.log(self.median)) / self.spread
        stretch = 1 + score.square() / _TAILS
        power = (_TAILS + 1) / 2
        value = -power * stretch.log() - math.log(self.spread)
        return value, -2 * power * score / (_TAILS * stretch * self.spread)


LENGTHSCALE = LogStudent(0.5, 0.5)
"""As a share of the data's range."""

NUGGETS = (LogStudent(8e-4, 0.7), LogStudent(0.025, 1.4), LogStudent(5.0, 1.2))
"""Three regimes: the discrepancy dominates, noise matters, and noise dominates."""

# The regimes' weights. The fewest points cannot tell the second from the first, and allowing it widens every interval.
_WEIGHTS_FOR_FEW = (0.97, 0.0, 0.03)
_WEIGHTS_FOR_MANY = (0.3, 0.5, 0.2)


class Hyperprior:
    """For data with so many degrees of ``freedom``."""

    def __init__(self, freedom: float) -> None:
        share = min(max((freedom - FEW) / _TRANSITION, 1e-3), 1.0)
        pairs = zip(_WEIGHTS_FOR_FEW, _WEIGHTS_FOR_MANY, strict=True)
        self.weights = [few + share * (many - few) for few, many in pairs]

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log density at points (B, p + 1), and its gradient."""
        lengthscales, lengthscale_slopes = LENGTHSCALE(-point[:, :-1])
        values, slopes = zip(*(regime(point[:, -1]) for regime in NUGGETS), strict=True)
        regimes = torch.stack([value + math.log(weight) for value, weight in zip(values, self.weights, strict=True)])
        nugget_slope = (regimes.softmax(0) * torch.stack(slopes)).sum(0)
        return -lengthscales.sum(1) - regimes.logsumexp(0), torch.cat([lengthscale_slopes, -nugget_slope[:, None]], 1)
