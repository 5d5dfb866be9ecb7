"""Random functions drawn from an emulator's error: what the simulator might be, less the emulator's mean."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .emulator import NU, GPEmulator
from .shared.arrays import like
from .shared.chunks import by_rows

__all__ = ["ErrorPaths"]

_FEATURES = 768
_WIDTHS = np.array([1.0, 1.0, 3.0, 10.0, 30.0])


def _frequencies(rng: np.random.Generator, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and their importance weights, for inputs whose runs ``spread`` over so many lengthscales.

    The runs pin down the low frequencies, so the error lives in the tail of the spectrum. The proposal is
    a mixture that widens the spectrum along one input at a time, or along all of them.
    """
    p, freedom = len(spread), 2 * NU
    base = np.maximum(1.0, 0.5 / np.maximum(spread, 1e-3))
    single = [np.where(np.arange(p) == i, width * base, 1.0) for i in range(p) for width in _WIDTHS[2:]]
    joint = [np.ones(p), np.full(p, 2.0), np.full(p, 4.0), base, 2 * base, 4 * base] * max(1, p // 2)
    scales = np.array(single + joint)[np.arange(_FEATURES) % (len(single) + len(joint))]
    frequency = rng.standard_t(freedom, (_FEATURES, p)) * scales
    kinds, counts = np.unique(scales, axis=0, return_counts=True)

    def log_density(scale: np.ndarray) -> np.ndarray:
        return (-(freedom + 1) / 2 * np.log1p((frequency / scale) ** 2 / freedom) - np.log(scale)).sum(-1)

    proposal = special.logsumexp(log_density(kinds[:, None]), axis=0, b=counts[:, None])
    weight = np.exp(log_density(np.ones(p)) - proposal)
    return frequency, weight / weight.sum()


class ErrorPaths:
    """``count`` draws of the error, differentiable in θ.

    A draw is a prior function made of random Fourier features, less the emulator's own interpolant of that
    function (Matheron's rule). Both parts factor into an x part and a θ part.
    """

    def __init__(self, emulator: GPEmulator, count: int, rng: np.random.Generator) -> None:
        self.emulator = emulator
        runs = emulator.scaled(emulator.runs)
        m = len(runs)
        frequency, weight = _frequencies(rng, (runs.amax(0) - runs.amin(0)).cpu().numpy())
        self.frequency = like(frequency, runs)
        student = like(np.sqrt((m - 1) / rng.chisquare(m - 1, (count, 1))), runs)
        # Lengthscales fitted to few runs flatter the emulator. Widen by what leave-one-out shows.
        check = emulator.leave_one_out()
        misfit = ((check.observed - check.mean) / check.sd).nan_to_num(0.0, 0.0, 0.0).square().mean()
        scale = student * (emulator.outputscale * misfit.clamp(min=1.0)).sqrt()
        self.cosine, self.sine = like(rng.standard_normal((2, count, _FEATURES)) * np.sqrt(weight), runs) * scale
        phase = runs @ self.frequency.T
        noise = like(rng.standard_normal((count, m)), runs) * scale * math.sqrt(emulator.nugget)
        at_runs = self.cosine @ phase.cos().T + self.sine @ phase.sin().T + noise
        white = torch.linalg.solve_triangular(emulator.factor, at_runs.T, upper=False)
        self.constant = emulator.ones @ white / (emulator.ones @ emulator.ones)
        white = white - emulator.ones[:, None] * self.constant
        self.weights = torch.linalg.solve_triangular(emulator.factor.T, white, upper=True).T

    def _features(self, values: Tensor, columns: slice) -> Tensor:
        phase = self.emulator.scaled(values, columns) @ self.frequency[:, columns].T
        return torch.cat([phase.cos(), phase.sin(), self.emulator.correlation(values, columns)], -1)

    def x_part(self, x: Tensor) -> Tensor:
        """The part of the work that depends on ``x`` (n, d) alone, for the methods below."""
        width = 2 * _FEATURES + len(self.emulator.runs)
        return by_rows(lambda rows: self._features(rows, slice(self.emulator.controls)), x, width=width)

    def _theta_part(self, theta: Tensor) -> tuple[Tensor, ...]:
        return _split(self._features(theta, slice(self.emulator.controls, None)))

    def paired(self, x_part: Tensor, theta: Tensor, draws: Tensor) -> Tensor:
        """(b, n): the error of draw ``draws[i]`` at ``theta[i]``."""
        cos, sin, correlation = self._theta_part(theta)
        a, b = self.cosine[draws], self.sine[draws]
        turned = torch.cat([a * cos + b * sin, b * cos - a * sin, -self.weights[draws] * correlation], -1)
        return turned @ x_part.T - self.constant[draws, None]

    def summed(self, x_part: Tensor, theta: Tensor, loads: Tensor) -> Tensor:
        """(count, b): each draw's error at ``theta[i]``, summed over x with the weights ``loads[i]``."""
        cos, sin, correlation = self._theta_part(theta)
        x_cos, x_sin, x_correlation = _split(loads @ x_part)
        return (
            self.cosine @ (x_cos * cos - x_sin * sin).T
            + self.sine @ (x_sin * cos + x_cos * sin).T
            - self.weights @ (x_correlation * correlation).T
            - self.constant[:, None] * loads.sum(-1)
        )

    def at_points(self, inputs: Tensor) -> Tensor:
        """(count, n): each draw's error at each row of ``inputs`` (n, d + q)."""
        coefficients = torch.cat([self.cosine, self.sine, -self.weights], -1)
        return coefficients @ self._features(inputs, slice(None)).T - self.constant[:, None]


def _split(features: Tensor) -> tuple[Tensor, ...]:
    return features.tensor_split([_FEATURES, 2 * _FEATURES], -1)
