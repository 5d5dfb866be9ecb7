"""How much larger a process's errors are than it expects, from place to place.

A stationary process expects the same roughness everywhere, but a decay is steep only at early times, and most
simulators are hardest at some edge. The left-out runs show where: a log-linear model of their standardised errors'
variance has, for each input, a slope and a term for each edge.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .kriging import Kriging

__all__ = ["Widening"]

_EDGE_DECAY = 12.0  # an edge's term falls by e in a twelfth of the range: about the reach of the outermost runs
_EDGE_HEIGHT = 2.0  # the same as the rise of the slope's term across the range
_PRIOR_INPUTS = 4  # coefficients have a prior variance of 1 up to so many inputs; more inputs share that total
_STEPS = 25
_FLOOR = 0.5  # the least variance anywhere, as a share of the average: for what no run happened to show
_LEAST_AVERAGE = 0.25  # runs that are predicted far better than expected are believed only so far
_FEW_RUNS = 8  # so few left-out runs cannot show that the error is smaller than the process expects
_MOST_DOUBT = 2.5  # of the second factor, for lengthscales that were fitted to the very runs that are left out


class Widening:
    """A factor for the errors of ``process``, whose first ``controls`` inputs are x. It is smooth in θ."""

    def __init__(self, process: Kriging, controls: int) -> None:
        self._process, self._x, self._theta = process, slice(controls), slice(controls, None)
        self._low, high = process.runs.aminmax(dim=0)
        self._range = torch.where(high > self._low, high - self._low, 1.0)
        held_out = process.held_out()
        squared, expected = held_out.error.square(), held_out.share[:, None] * held_out.variance
        ratios = _finite(squared.sum(1) / expected.sum(1))
        average = ratios.mean()
        self.of_scores = _finite(_finite(squared / expected).mean(0) / average).clamp(min=1.0).sqrt()
        """(c,): a further factor for the scores that fare worse than the others."""
        self._floor = _FLOOR * average.clamp(min=_LEAST_AVERAGE)
        if len(process.runs) <= _FEW_RUNS:
            self._floor = self._floor.clamp(min=1.0)
        # The more the runs contradict the process, the more its fitted lengthscales hide.
        self._doubt = average.clamp(1.0, _MOST_DOUBT)
        features = self._features(process.runs, slice(None))
        level, self._coefficients = _fit_log_variance(features, _finite(ratios / average))
        self._scale = average * level.exp()

    def _features(self, scaled: Tensor, columns: slice) -> Tensor:
        """(n, inputs, 3)."""
        unit = ((scaled - self._low[columns]) / self._range[columns]).clamp(0, 1)
        edges = [_EDGE_HEIGHT * torch.exp(-_EDGE_DECAY * distance) for distance in (unit, 1 - unit)]
        return torch.stack([2 * unit - 1, *edges], -1)

    def _log_variance(self, values: Tensor, columns: slice) -> Tensor:
        features = self._features(self._process.scaled(values, columns), columns)
        return (features * self._coefficients[columns]).sum((1, 2))

    def _factor(self, log_variance: Tensor) -> Tensor:
        """The hypotenuse is a maximum without a kink."""
        return (self._doubt * torch.hypot(self._scale * log_variance.exp(), self._floor)).sqrt()

    def crossed(self, x: Tensor, theta: Tensor) -> Tensor:
        """(b, n), for each of ``theta`` (b, q) with each of ``x`` (n, controls)."""
        return self._factor(self._log_variance(theta, self._theta)[:, None] + self._log_variance(x, self._x))

    def at_points(self, inputs: Tensor) -> Tensor:
        """(n,), for rows that hold x and θ."""
        return self._factor(self._log_variance(inputs, slice(None)))


def _finite(values: Tensor) -> Tensor:
    """A score that never changes has 0/0 for its ratios."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def _fit_log_variance(features: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The intercept and the coefficients (inputs, 3) at the mode, if ``squares`` (m,) are those of normal errors."""
    design = torch.cat([torch.ones_like(squares[:, None]), features.flatten(1)], 1)
    precision = torch.full_like(design[0], max(1.0, features.shape[1] / _PRIOR_INPUTS))
    precision[0] = 0
    coefficients = torch.zeros_like(precision)
    for _ in range(_STEPS):
        ratios = squares * torch.exp(-design @ coefficients)
        gradient = design.T @ (ratios - 1) / 2 - precision * coefficients
        curvature = design.T * ratios.clamp(min=1.0) @ design / 2  # never below Fisher's, which damps Newton's step
        coefficients = coefficients + torch.linalg.solve(curvature + torch.diag(precision), gradient)
    return coefficients[0], coefficients[1:].view(features.shape[1:])
