"""Random functions drawn from a Gaussian process's error, in a form that is cheap to evaluate anywhere.

The method is pathwise conditioning on random Fourier features, whose frequencies are importance sampled.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .hyperparameters import HyperparameterSearch
from .kriging import JITTER, Kriging
from .shared.arrays import like
from .shared.chunks import by_rows

__all__ = ["ErrorPaths", "continue_draws"]


_SCALES = 4  # geometrically spaced factors by which the proposals widen the spectrum
_SMALL_ERROR = 0.1  # the quantile of the left-out variances that counts as small
_LEAST_PHASE = 0.5  # a proposal starts from frequencies that turn at least this far, in radians, across the runs
_LEAST_SPREAD = 1e-3  # in lengthscales; an input that spreads less does not matter

_Features = tuple[Tensor, Tensor, Tensor]
"""For some inputs: the cosines and sines of the phases, and the correlations with the runs."""


def _frequencies(count: int, process: Kriging, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw frequencies for the error of ``process``, and return them with their importance weights.

    The runs pin down the low frequencies, so the error lives in the tail of the spectrum. The proposal is
    a mixture that widens the spectrum along one input at a time, or along all of them.
    """
    kernel, inputs = process.kernel, process.runs.shape[1]
    spread = (process.runs.amax(0) - process.runs.amin(0)).cpu().numpy()
    first, reach = kernel.widenings(float(process.held_out().share.quantile(_SMALL_ERROR).clamp(min=JITTER)))
    plain = np.ones(inputs)
    base = np.maximum(1.0, _LEAST_PHASE / np.maximum(spread, _LEAST_SPREAD))
    along_one, along_all = np.geomspace(first, reach, _SCALES), np.geomspace(1, reach**0.5, _SCALES)
    single = [np.where(np.arange(inputs) == i, width * base, 1.0) for i in range(inputs) for width in along_one]
    joint = [width * start for start in (plain, base) for width in along_all]
    proposals = np.array(single + joint * max(1, inputs // 2))  # about as many of each sort
    scales = proposals[np.arange(count) % len(proposals)]
    frequency = kernel.draw_frequencies((count, inputs), rng) * scales
    kinds, counts = np.unique(scales, axis=0, return_counts=True)

    def log_density(scale: np.ndarray) -> np.ndarray:
        return (kernel.log_spectrum(frequency / scale) - np.log(scale)).sum(-1)

    proposal = special.logsumexp(log_density(kinds[:, None]), axis=0, b=counts[:, None])
    weight = np.exp(log_density(plain) - proposal)
    return frequency, weight / weight.sum()


class ErrorPaths:
    """``count`` draws of the error of ``process`` at unit variance, whose first ``controls`` inputs are x.

    A draw is a prior function made of random Fourier features, less the process's own interpolant of that
    function (Matheron's rule). Both parts factor into an x part and a θ part, and are differentiable in θ.
    """

    def __init__(self, process: Kriging, controls: int, count: int, features: int, rng: np.random.Generator) -> None:
        self.process, self.features = process, features
        self._x, self._theta = slice(controls), slice(controls, None)
        runs = process.runs
        frequency, weight = _frequencies(features, process, rng)
        self.frequency = like(frequency, runs)
        self.cosine, self.sine = like(rng.standard_normal((2, count, features)) * np.sqrt(weight), runs)
        phase = runs @ self.frequency.T
        noise = like(rng.standard_normal((count, len(runs))), runs) * process.nugget.sqrt()
        at_runs = self.cosine @ phase.cos().T + self.sine @ phase.sin().T + noise
        self.constant, _, weights = process.regress(at_runs.T)
        self.weights = weights.T

    def add_nugget(self, rng: np.random.Generator) -> None:
        """Add to each draw a constant with the variance of the nugget."""
        scores = like(rng.standard_normal(len(self.constant)), self.constant)
        self.constant = self.constant + self.process.nugget.sqrt() * scores

    def pass_through(self, values: Tensor, scale: Tensor) -> None:
        """Make the draws ``scale`` times as large, and add the interpolant of ``values`` (m, count) at the runs."""
        constant, _, weights = self.process.regress(values)
        self.cosine, self.sine = scale * self.cosine, scale * self.sine
        self.constant, self.weights = scale * self.constant - constant, scale * self.weights - weights.T

    @property
    def width(self) -> int:
        """The number of features of one input point, its correlations with the runs included."""
        return 2 * self.features + len(self.process.runs)

    def _features_at(self, values: Tensor, columns: slice) -> _Features:
        phase = self.process.scaled(values, columns) @ self.frequency[:, columns].T
        return phase.cos(), phase.sin(), self.process.correlation(values, columns)

    def x_part(self, x: Tensor) -> Tensor:
        """Return the features (n, width) that depend on ``x`` alone, for the methods below."""
        return by_rows(lambda rows: torch.cat(self._features_at(rows, self._x), -1), x, width=self.width)

    def theta_part(self, theta: Tensor) -> _Features:
        """Return the features that depend on ``theta`` (b, q) alone."""
        return self._features_at(theta, self._theta)

    def _split(self, x_part: Tensor) -> tuple[Tensor, ...]:
        return x_part.tensor_split([self.features, 2 * self.features], -1)

    def paired(self, x_part: Tensor, theta_part: _Features, draws: Tensor) -> Tensor:
        """Return the error (b, n) of draw ``draws[i]`` at the i-th θ."""
        cos, sin, correlation = theta_part
        x_cos, x_sin, x_correlation = self._split(x_part)
        a, b = self.cosine[draws], self.sine[draws]
        prior = (a * cos + b * sin) @ x_cos.T + (b * cos - a * sin) @ x_sin.T
        return prior - (self.weights[draws] * correlation) @ x_correlation.T - self.constant[draws, None]

    def summed(self, x_part: Tensor, theta_part: _Features, weighted: Tensor) -> Tensor:
        """Return each draw's error at the i-th θ, summed over x with the weights ``weighted[i]``, as (count, b)."""
        cos, sin, correlation = theta_part
        x_cos, x_sin, x_correlation = self._split(weighted @ x_part)
        return (
            self.cosine @ (x_cos * cos - x_sin * sin).T
            + self.sine @ (x_sin * cos + x_cos * sin).T
            - self.weights @ (x_correlation * correlation).T
            - self.constant[:, None] * weighted.sum(-1)
        )

    def at_points(self, inputs: Tensor) -> Tensor:
        """Return each draw's error (count, n) at each row of ``inputs``, which holds x and θ."""
        cos, sin, correlation = self._features_at(inputs, slice(None))
        return self.cosine @ cos.T + self.sine @ sin.T - self.weights @ correlation.T - self.constant[:, None]


_FEATURES = 384
_FITTED_DRAWS = 32  # the lengthscales are fitted to this many of the draws
_NUGGET = 1e-8  # keeps the interpolant from oscillating where the draws hold a little rounding


def continue_draws(anchors: Tensor, draws: Tensor, controls: int, rng: np.random.Generator) -> ErrorPaths:
    """Extend ``draws`` (a, count) at ``anchors`` (a, p), whose first ``controls`` columns are x, to functions.

    This serves for another library's Gaussian process, which gives joint draws only at points fixed beforehand. A
    process is fitted to the draws, and each is continued by a draw from its posterior. Between anchors that are
    close, that is interpolation. Between distant ones it keeps the typical variance.
    """
    search, sample = HyperparameterSearch(anchors, _NUGGET), draws[:, :_FITTED_DRAWS]
    process = Kriging(anchors, sample, search.hyperparameters(search.find(sample)[0]))
    held_out = process.held_out()
    # The median is taken, since the variance soars outside the model's runs and the corners would dominate a mean.
    variance = (held_out.error.square().mean(1) / held_out.share).quantile(0.5)
    paths = ErrorPaths(process, controls, draws.shape[1], _FEATURES, rng)
    paths.pass_through(draws, variance.sqrt())
    return paths
