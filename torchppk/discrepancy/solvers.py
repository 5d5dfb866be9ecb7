"""Linear algebra with C = K(X, X) + N, for the noise covariance N, exact or of low rank, behind one interface."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.chunks import by_rows

from ..problem.noise.covariance import NoiseCovariance
from .covariance import Covariance

__all__ = ["ExactSolver", "LowRankSolver", "Solver", "make_solver"]

EXACT_LIMIT = 3000
"""The most distinct settings for which the exact solver is chosen."""
MAX_EXACT = 12_000

_MAX_RANK = 1024
_MAX_FEATURES = 2**27  # numbers in the feature matrix: 1 GiB
_CANDIDATES = 4096  # settings among which the inducing points are chosen
_WHITENED_AT_ONCE = 64  # features; whitening them all at once would double the memory


class Solver(nn.Module):
    """Vectors on the data are rows, so that a whole batch shares one matrix product.

    For rows V with coefficients T, the smoother K(x, X) C⁻¹ Vᵀ is ``basis(x) @ T.mT``, and the covariance
    left after conditioning on the data is ``K(x, x') - basis(x) @ basis(x').T``.
    """

    covariance: Covariance
    rank: int
    is_low_rank = False

    def reduce(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """(..., p, m) -> V C⁻¹ Vᵀ (..., p, p) and the coefficients (..., p, rank)."""
        raise NotImplementedError

    def basis(self, x: Tensor) -> Tensor:
        """(n, d) -> (n, rank)."""
        raise NotImplementedError

    def covariance_of_sums(self, weights: Tensor) -> Tensor:
        """A C Aᵀ (r, r): the covariance of the sums of the observations with the ``weights`` A (r, m)."""
        raise NotImplementedError

    def unshrink(self, coefficients: Tensor) -> Tensor:
        """For a solver of low rank, whose K(x, x') is ``unshrink(basis(x)) @ basis(x').T``."""
        raise NotImplementedError


def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
    flat = rows.reshape(-1, rows.shape[-1])
    return torch.linalg.solve_triangular(factor, flat.T, upper=False).T.reshape(rows.shape)


class ExactSolver(Solver):
    """One Cholesky factorisation."""

    x: Tensor
    factor: Tensor

    def __init__(self, covariance: Covariance, x: Tensor, noise: NoiseCovariance) -> None:
        super().__init__()
        self.covariance, self.rank = covariance, len(x)
        matrix = covariance(x, x)
        noise.add_to(matrix)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise ValueError(
                "The kernel matrix plus n·lam is not positive definite to working precision. Raise lam, "
                "or shorten the kernel's lengthscale."
            )
        self.register_buffer("x", x)
        self.register_buffer("factor", factor)

    def reduce(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        white = _whiten(self.factor, rows)
        return white @ white.mT, white

    def basis(self, x: Tensor) -> Tensor:
        return _whiten(self.factor, self.covariance(x, self.x))

    def covariance_of_sums(self, weights: Tensor) -> Tensor:
        root = weights @ self.factor
        return root @ root.T

    def smooth(self, coefficients: Tensor, x: Tensor) -> Tensor:
        """``basis(x) @ coefficients`` for one function, without making the basis."""
        weights = torch.linalg.solve_triangular(self.factor.T, coefficients[:, None], upper=True)
        return self.covariance.times(weights.T, self.x, x)[0]


class LowRankSolver(Solver):
    """K(X, X) as a Nyström approximation plus white noise for what it misses. Time and memory are linear in m.

    That noise is even. Were it each setting's own, rare settings such as floods would count for less than the rest.
    """

    is_low_rank = True
    inducing: Tensor
    factor: Tensor
    features: Tensor
    rotation: Tensor
    spectrum: Tensor

    def __init__(self, covariance: Covariance, x: Tensor, noise: NoiseCovariance) -> None:
        super().__init__()
        self.covariance = covariance
        # What is left of K is treated as noise. It must be a small share of the noise, and fall with m.
        enough = float(noise.diagonal().median()) / (8 * len(x) ** 0.5)
        inducing, factor = _pivoted_cholesky(covariance, x, enough, min(_MAX_RANK, _MAX_FEATURES // len(x)))
        self.rank = len(inducing)
        self.register_buffer("inducing", inducing)
        self.register_buffer("factor", factor)
        features = by_rows(self._features, x, width=self.rank)
        missed = (covariance.diagonal(x) - torch.linalg.vector_norm(features, dim=1).square()).clamp(min=0)
        self.noise = noise.plus(missed.mean().expand_as(missed))
        for block in features.T.split(_WHITENED_AT_ONCE):
            block.copy_(self.noise.whiten(block))
        spectrum, rotation = torch.linalg.eigh(features.T @ features)
        self.register_buffer("features", features)
        self.register_buffer("rotation", rotation)
        self.register_buffer("spectrum", spectrum.clamp(min=1e-12))

    def _features(self, x: Tensor) -> Tensor:
        return _whiten(self.factor, self.covariance(x, self.inducing))

    def reduce(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.noise.whiten(rows)
        seen = (rows @ self.features @ self.rotation) * (1 + self.spectrum).rsqrt()
        return rows @ rows.mT - seen @ seen.mT, seen * self.spectrum.rsqrt()

    def basis(self, x: Tensor) -> Tensor:
        return (self._features(x) @ self.rotation) * (self.spectrum / (1 + self.spectrum)).sqrt()

    def covariance_of_sums(self, weights: Tensor) -> Tensor:
        of_noise = self.noise.whiten(self.noise.times(weights))
        of_kernel = of_noise @ self.features
        return of_noise @ of_noise.T + of_kernel @ of_kernel.T

    def unshrink(self, coefficients: Tensor) -> Tensor:
        return coefficients * (1 + 1 / self.spectrum)


def _pivoted_cholesky(covariance: Covariance, x: Tensor, enough: float, rank: int) -> tuple[Tensor, Tensor]:
    """Inducing points, each where the kernel is worst explained so far, and their Cholesky factor."""
    pool = x[torch.as_tensor(np.random.default_rng(0).permutation(len(x))[:_CANDIDATES], device=x.device)]
    left = covariance.diagonal(pool).clone()
    enough = max(enough, 1e-11 * float(left.max()))
    rows, pivots = x.new_zeros(min(rank, len(pool)), len(pool)), []
    for i in range(len(rows)):
        pivot = left.argmax()[None]
        if i and left[pivot] <= enough:
            break
        rows[i] = (covariance(pool[pivot], pool) - rows[:i, pivot].T @ rows[:i])[0] * left[pivot].rsqrt()
        left -= rows[i].square()
        pivots.append(pivot)
    chosen = torch.cat(pivots)
    return pool[chosen], rows[: len(chosen), chosen].T.tril()


def make_solver(covariance: Covariance, x: Tensor, noise: NoiseCovariance, kind: str = "auto") -> Solver:
    if kind not in ("auto", "exact", "low_rank"):
        raise ValueError(f"solver must be 'auto', 'exact' or 'low_rank', not {kind!r}.")
    if kind == "exact" and len(x) > MAX_EXACT:
        raise ValueError(
            f"solver='exact' takes at most {MAX_EXACT:,} distinct settings, not {len(x):,}. Use solver='auto'."
        )
    exact = kind == "exact" or (kind == "auto" and len(x) <= EXACT_LIMIT)
    return (ExactSolver if exact else LowRankSolver)(covariance, x, noise)
