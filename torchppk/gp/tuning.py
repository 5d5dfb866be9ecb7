"""The discrepancy's lengthscales and λ, from the residuals at a first estimate of θ."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.fitting import find_mode
from torchppk_emulators.matern import check_smoothness
from torchppk_emulators.shared.arrays import like

from ..inputs.data import Response
from .covariance import Covariance, GivenCovariance, MaternCovariance
from .smoother import Prior
from .solvers import make_solver

__all__ = ["FIT_SIZE", "Family", "Tuning"]

FIT_SIZE = 512
"""The most settings on which hyperparameters are fitted."""

_NUGGETS = (1e-8, 1e3)
# A lengthscale below the spacing of the settings would let the discrepancy pass for noise, and the reverse.
_SPACINGS = 1.5
_RULES = ("ml", "gcv", "cv", "rate")


@dataclass(frozen=True)
class Tuning:
    """The user's choices about the discrepancy. ``calibrate`` describes them."""

    kernel: Any = None
    lam: float | str = "ml"
    nu: float = 2.5
    folds: int = 10
    beta: float | None = None
    solver: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        check_smoothness(self.nu)
        if self.lam not in _RULES if isinstance(self.lam, str) else not 0 < self.lam < math.inf:
            raise ValueError(f"lam must be a positive number, 'ml', 'gcv', 'cv' or 'rate', not {self.lam!r}.")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise ValueError(f"folds must be a whole number of at least 2, not {self.folds!r}.")
        if self.beta is not None and (self.lam != "rate" or not 0 < self.beta < math.inf):
            raise ValueError(f"beta must be positive and goes with lam='rate', but it is {self.beta!r}.")


class Family:
    """The priors that one response may have, as points (log 1/ℓ..., log nugget), and the choice of one."""

    def __init__(self, settings: Tensor, response: Response, tuning: Tuning, nodes: Tensor) -> None:
        self.x, self.response, self.tuning = settings[response.rows], response, tuning
        low, high = self.x.aminmax(dim=0)
        self.centre, self.varies = (low + high) / 2, high > low
        # The data say nothing of a control that they never vary, so its lengthscale is the domain's width.
        reach = 2 * (nodes - self.centre).abs().amax(0)
        self.spread = torch.where(self.varies, high - low, torch.where(reach > 0, reach, 1.0))
        self.given: Covariance | None = None
        self.unit = 1.0  # the kernel's typical variance
        if tuning.kernel is not None:
            self.given = GivenCovariance(tuning.kernel, self.x)
            self.unit = float(self.given.diagonal(self.x[:FIT_SIZE]).mean())
        elif not self.varies.any():
            self.given = MaternCovariance(self.centre, self.spread, tuning.nu)

    def evidence(self, residual: Tensor, trend: Tensor) -> Evidence:
        """The likelihood of ``residual`` (m,), with the span of the rows of ``trend`` (t, m) removed."""
        response, given = self.response, self.given
        lengths = torch.linalg.vector_norm(trend, dim=1, keepdim=True)
        left, singular, _ = torch.linalg.svd((trend / lengths.clamp(min=1e-14)).T, full_matrices=False)
        noise_is_clear = response.repeats or response.noise is not None
        # Between the spacing along one control, 1 / m, and that in all p of them, m^(-1/p).
        spacing = len(self.x) ** (-(1 + 1 / max(int(self.varies.sum()), 1)) / 2)
        return Evidence(
            ((self.x - self.centre) / self.spread)[:, self.varies & (given is None)],
            residual,
            left[:, singular > 1e-6],
            response.weights,
            response.scatter,
            response.repeats,
            response.noise,
            self.tuning.nu,
            correlation=None if given is None else lambda x, _: given(x, x) / self.unit,
            rows=self.x,
            shortest=1e-3 if noise_is_clear else max(_SPACINGS * spacing, 1e-3),
        )

    def covariance(self, point: Tensor) -> Covariance:
        if self.given is not None:
            return self.given
        lengthscale = self.spread.clone()
        lengthscale[self.varies] *= torch.exp(-point[:-1])
        return MaternCovariance(self.centre, lengthscale, self.tuning.nu)

    def point(self, prior: Prior) -> Tensor:
        """Where ``prior`` lies in this family."""
        nugget = like([math.log(prior.nugget / self.unit)], self.x)
        if self.given is not None:
            return nugget
        assert isinstance(prior.covariance, MaternCovariance)
        return torch.cat([(self.spread / prior.covariance.lengthscale).log()[self.varies], nugget])

    def nugget(self, point: Tensor) -> float:
        return float(point[-1].exp()) * self.unit

    def _rate(self, count: float) -> float:
        """n^(-2m / (2m + d)), for the Sobolev order m = ν + d/2 of the kernel."""
        kernels = [] if self.tuning.kernel is None else list(self.tuning.kernel.modules())
        nu = next((kernel.nu for kernel in kernels if hasattr(kernel, "nu")), self.tuning.nu)
        d = int(self.varies.sum())
        return count ** (-(2 * nu + d) / (2 * nu + 2 * d))

    def _fixed_nugget(self) -> float | None:
        n, tuning = self.response.count, self.tuning
        if not isinstance(tuning.lam, str):
            return n * float(tuning.lam)
        return None if tuning.beta is None else n * tuning.beta * self._rate(n)

    def nugget_limits(self) -> tuple[float, float]:
        """The range of the nugget, relative to the kernel's variance."""
        fixed = self._fixed_nugget()
        return _NUGGETS if fixed is None else (fixed / self.unit, fixed / self.unit)

    def mode(self, evidence: Evidence) -> Tensor:
        return find_mode(evidence, self.nugget_limits(), FIT_SIZE).point[0]

    def prior(self, evidence: Evidence, point: Tensor | None = None) -> Prior:
        """The prior that the user's rule for λ chooses, with the lengthscales of ``point`` or of the mode."""
        point = self.mode(evidence) if point is None else point
        covariance, small = self.covariance(point), evidence.subset(FIT_SIZE)
        assert small.rows is not None
        likeliest = self.nugget(point)
        nugget = self._fixed_nugget() or likeliest
        if self.tuning.lam in _RULES[1:] and self.tuning.beta is None:
            grid = like(np.geomspace(*_NUGGETS, 111), small.y) * self.unit
            score = self._gcv if self.tuning.lam == "gcv" else self._cross_validation
            nugget = float(grid[score(covariance(small.rows, small.rows), small, grid).argmin()])
        if small.noise is not None:
            return Prior(covariance, nugget, small.noise / nugget)
        gram = make_solver(covariance, small.rows, nugget / small.weights).reduce(
            torch.cat([small.trend.T, small.y[None]])
        )[0]
        squares = gram[-1, -1] - gram[-1, :-1] @ torch.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        freedom = max(len(small.y) - small.trend.shape[1] + small.repeats, 1)
        return Prior(covariance, nugget, max(float(squares) + small.scatter / nugget, 1e-60) / freedom)

    def _gcv(self, matrix: Tensor, data: Evidence, nuggets: Tensor) -> Tensor:
        spectrum, _, rotated = _diagonalise(matrix, data.y, data.weights)
        left = nuggets[:, None] / (spectrum + nuggets[:, None])
        return ((left * rotated).square().sum(1) + data.scatter) / (left.sum(1) + data.repeats).square()

    def _cross_validation(self, matrix: Tensor, data: Evidence, nuggets: Tensor) -> Tensor:
        """The error on held-out settings. A fold keeps λ, or β for the rate, so its nλ differs."""
        m = len(data.y)
        if m < 2:
            raise ValueError(f"lam={self.tuning.lam!r} needs at least 2 distinct settings to hold one out.")
        folds = min(self.tuning.folds, m)
        fold = torch.as_tensor(np.random.default_rng(self.tuning.seed).permutation(m) % folds, device=data.y.device)
        error = torch.zeros_like(nuggets)
        for held in (fold == i for i in range(folds)):
            share = float(data.weights[~held].sum() / data.weights.sum())
            scaled = nuggets[:, None] * share * (self._rate(share) if self.tuning.lam == "rate" else 1)
            spectrum, vectors, rotated = _diagonalise(matrix[~held][:, ~held], data.y[~held], data.weights[~held])
            predicted = (rotated / (spectrum + scaled)) @ (matrix[held][:, ~held] @ vectors).T
            error += (predicted - data.y[held]).square() @ data.weights[held]
        return error


def _diagonalise(matrix: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(s, V, Vᵀy) with (K + nugget / weights)⁻¹ = V diag(1 / (s + nugget)) Vᵀ for every nugget."""
    root = weights.sqrt()
    spectrum, vectors = torch.linalg.eigh(root[:, None] * matrix * root)
    vectors = root[:, None] * vectors
    return spectrum.clamp(min=0), vectors, y @ vectors
