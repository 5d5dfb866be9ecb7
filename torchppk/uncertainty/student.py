"""A multivariate Student distribution, fitted to draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

__all__ = ["Student"]

_FREEDOMS = (2.0, 3.0, 5.0, 10.0, 30.0, 1000.0)  # from the heaviest tails that few points give, to nearly normal
_EM_STEPS = 8
_JITTER = 1e-12  # of each variance


class Student(NamedTuple):
    centre: Tensor
    """(r,)."""
    root: Tensor
    """(r, r): the Cholesky factor of the scale matrix."""
    freedom: float

    @classmethod
    def fit(cls, draws: Tensor) -> Student:
        """By maximum likelihood."""
        fits = [cls.fit_with(draws, freedom) for freedom in _FREEDOMS]
        return max(fits, key=lambda fit: float(fit.log_density(fit.distance(draws)).sum()))

    @classmethod
    def fit_with(cls, draws: Tensor, freedom: float) -> Student:
        """By EM, for these degrees of freedom."""
        weights = torch.ones_like(draws[:, 0])
        for _ in range(_EM_STEPS):
            centre = weights @ draws / weights.sum()
            scale = (draws - centre).T * weights @ (draws - centre) / weights.sum()
            jitter = torch.diag(_JITTER * scale.diagonal() + 1e-300)
            fit = cls(centre, torch.linalg.cholesky(scale + jitter), freedom)
            weights = (freedom + len(centre)) / (freedom + fit.distance(draws))
        return fit

    def whiten(self, rows: Tensor) -> Tensor:
        """(..., r) -> (..., r), in units of the scale."""
        return torch.linalg.solve_triangular(self.root.T, rows, upper=True, left=False)

    def distance(self, points: Tensor) -> Tensor:
        """(B,): Mahalanobis's, squared."""
        return self.whiten(points - self.centre).square().sum(-1)

    def log_density(self, distance: Tensor) -> Tensor:
        half, r = (self.freedom + len(self.centre)) / 2, len(self.centre)
        constant = math.lgamma(half) - math.lgamma(self.freedom / 2) - r / 2 * math.log(math.pi * self.freedom)
        return constant - self.root.diagonal().log().sum() - half * (distance / self.freedom).log1p()

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.centre + like(stretch * rng.standard_normal((count, len(self.centre))), self.root) @ self.root.T
