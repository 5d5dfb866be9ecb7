"""Draws that are known at some points, continued to random functions that are cheap to evaluate anywhere.

This serves for another library's Gaussian process, which gives joint draws only at points that are fixed beforehand.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .kriging import Kriging
from .lengthscales import HyperparameterSearch
from .paths import ErrorPaths

__all__ = ["continue_draws"]

_FEATURES = 384
_FITTED_DRAWS = 32  # on which the lengthscales are fitted
_NUGGET = 1e-8  # keeps the interpolant calm where the draws hold a little rounding


def continue_draws(anchors: Tensor, draws: Tensor, controls: int, rng: np.random.Generator) -> ErrorPaths:
    """Functions that take the values ``draws`` (a, count) at ``anchors`` (a, p), whose first ``controls`` are x.

    A process is fitted to the draws, and each is continued by a draw from its posterior. Between anchors that are
    close, that is interpolation. Between distant ones it keeps the typical variance.
    """
    search, sample = HyperparameterSearch(anchors, _NUGGET), draws[:, :_FITTED_DRAWS]
    lengthscales, nuggets = search.hyperparameters(search.find(sample))
    process = Kriging(anchors, sample, lengthscales[0], nuggets[0])
    held_out = process.held_out()
    # A posterior's variance soars outside its runs, so a mean would speak for the corners alone.
    variance = (held_out.error.square().mean(1) / held_out.share).quantile(0.5)
    paths = ErrorPaths(process, controls, draws.shape[1], _FEATURES, rng)
    paths.pass_through(draws, variance.sqrt())
    return paths
