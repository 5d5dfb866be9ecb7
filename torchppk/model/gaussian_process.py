"""The Gaussian process for one response's discrepancy: its kernel, its prior and the solvers that condition it.

The prior is δ ~ GP(0, τ²K), so the observations have the covariance τ²C, where C = K(X, X) + nλN for the relative noise
covariance N. A solver does the linear algebra with C: by a Cholesky factorisation or, for many settings, by a Nyström
approximation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators.matern import matern
from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.chunks import by_rows

from ..problem.axes import coordinates
from ..problem.copies import private_copy
from ..problem.noise.covariances import NoiseCovariance
from ..problem.observations import Response

__all__ = [
    "Covariance",
    "DiscrepancyPrior",
    "ExactSolver",
    "GivenCovariance",
    "MaternCovariance",
    "ScaledCovariance",
    "Solver",
    "make_solver",
    "record_priors",
    "restore_priors",
    "scaled_matrix",
]


# Kernels

_KERNEL_TEMPORARIES = 8  # about how many matrices of its own size a kernel makes on the way


class Covariance(nn.Module):
    """A kernel K with fixed hyperparameters. It takes x in the user's units, and gives dense matrices in chunks."""

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        raise NotImplementedError

    def diagonal(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return by_rows(lambda rows: self.block(rows, x2), x1, width=_KERNEL_TEMPORARIES * len(x2))

    def times(self, rows: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        """Return ``rows`` (b, n₁) times K(x1, x2), without holding that matrix."""
        return by_rows(lambda part: self.block(part, x1) @ rows.T, x2, width=_KERNEL_TEMPORARIES * len(x1)).T


class MaternCovariance(Covariance):
    """The default: a Matérn correlation with a lengthscale for each control.

    For the controls whose positions are in ``log``, distances, ``centre`` and ``lengthscale`` are those of logarithms.
    """

    centre: Tensor
    lengthscale: Tensor

    def __init__(self, centre: Tensor, lengthscale: Tensor, nu: float, log: Sequence[int] = ()) -> None:
        super().__init__()
        self.nu, self.log = nu, list(log)
        self.register_buffer("centre", centre)
        self.register_buffer("lengthscale", lengthscale)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return matern(self._scaled(x1), self._scaled(x2), self.nu)

    def _scaled(self, x: Tensor) -> Tensor:
        return (coordinates(x, self.log) - self.centre) / self.lengthscale

    def diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(len(x))


class GivenCovariance(Covariance):
    """A copy of the user's GPyTorch kernel, whose parameters have become buffers."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, x: Tensor) -> None:
        super().__init__()
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, not {type(kernel)}.")
        self.kernel = private_copy(kernel, x).train()  # in evaluation mode some kernels cache and approximate
        for module in self.kernel.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach())
        try:
            shape = tuple(self.block(x[:1], x[:1]).shape)
        except RuntimeError as error:
            raise ValueError(f"kernel does not take x with {x.shape[1]} column(s): {error}") from None
        if shape != (1, 1):
            raise ValueError(f"kernel must have one output and no batch shape, but one point gave {shape}.")

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        with torch.device(x1.device):
            return self.kernel(x1, x2).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return by_rows(lambda rows: self.kernel(rows, diag=True), x, width=1024)


def scaled_matrix(at_nodes: Tensor, root: Tensor) -> Tensor:
    """The Cholesky factor of I + D K D, where D = diag(``root``) and K = ``at_nodes``."""
    inner = root[..., :, None] * at_nodes * root[..., None, :] + torch.diag_embed(torch.ones_like(root))
    return torch.linalg.cholesky_ex(inner)[0]


class ScaledCovariance(Covariance):
    """Gu and Wang's scaled process, whose squared native norm is ‖δ‖²_K + ``strength`` ‖δ‖²_L2."""

    nodes: Tensor
    root: Tensor
    factor: Tensor

    def __init__(self, base: Covariance, nodes: Tensor, weights: Tensor, strength: float) -> None:
        super().__init__()
        self.base = base
        self.register_buffer("nodes", nodes)
        self.register_buffer("root", (strength * weights).sqrt())
        self.register_buffer("factor", scaled_matrix(base(nodes, nodes), self.root))

    def _correction(self, x: Tensor) -> Tensor:
        """Return the matrix A (nodes, n) for which the scaled kernel is K(x, x′) − A(x)ᵀA(x′)."""
        return torch.linalg.solve_triangular(self.factor, self.root[:, None] * self.base(self.nodes, x), upper=False)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base(x1, x2) - self._correction(x1).T @ self._correction(x2)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        right = self._correction(x2)
        return by_rows(lambda a: self.base(a, x2) - self._correction(a).T @ right, x1, width=len(x2) + len(right))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.base.diagonal(x) - by_rows(lambda a: self._correction(a).square().sum(0), x, width=len(self.root))


# Solvers

_EXACT_LIMIT = 3000  # the most distinct settings for which the exact solver is chosen by default
_MAX_EXACT = 12_000  # and the most that it takes when the user asks for it
_MAX_RANK = 1024
_MAX_FEATURES = 2**27  # numbers in the feature matrix: 1 GiB
_CANDIDATES = 4096  # settings among which the inducing points are chosen
_WHITENED_AT_ONCE = 16  # features; whitening them all at once would double the memory


class Solver(nn.Module):
    """A factorisation of C. Vectors on the m observations are rows, so that a batch shares one matrix product.

    For rows V with the coefficients T, the kriging smoother K(x, X) C⁻¹ Vᵀ is ``basis(x) @ T.mT``, and the covariance
    left after conditioning on the data is ``K(x, x') - basis(x) @ basis(x').T``.
    """

    covariance: Covariance
    rank: int
    is_low_rank = False

    def gram_and_coefficients(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For the rows V (..., p, m), return V C⁻¹ Vᵀ (..., p, p) and their coefficients (..., p, rank)."""
        raise NotImplementedError

    def basis(self, x: Tensor) -> Tensor:
        """Return the basis functions (n, rank) at the settings ``x`` (n, d)."""
        raise NotImplementedError

    def covariance_of_sums(self, weights: Tensor) -> Tensor:
        """A C Aᵀ (r, r): the covariance of the sums of the observations with the ``weights`` A (r, m)."""
        raise NotImplementedError

    def unshrink(self, coefficients: Tensor) -> Tensor:
        """Rescale ``coefficients`` so that ``unshrink(basis(x)) @ basis(x').T`` is the Nyström approximation of K."""
        raise NotImplementedError


def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
    flat = rows.reshape(-1, rows.shape[-1])
    return torch.linalg.solve_triangular(factor, flat.T, upper=False).T.reshape(rows.shape)


class ExactSolver(Solver):
    """Solves with the Cholesky factor L of C. The coefficients of a row v are L⁻¹vᵀ."""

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

    def gram_and_coefficients(self, rows: Tensor) -> tuple[Tensor, Tensor]:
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
    """Takes K(X, X) as a Nyström approximation plus white noise for the remainder. Time and memory are linear in m.

    That noise has one variance for all settings. Otherwise rare settings, such as floods, would count for less.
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
        tolerance = float(noise.diagonal().median()) / (8 * len(x) ** 0.5)
        inducing, factor = _pivoted_cholesky(covariance, x, tolerance, min(_MAX_RANK, _MAX_FEATURES // len(x)))
        self.rank = len(inducing)
        self.register_buffer("inducing", inducing)
        self.register_buffer("factor", factor)
        features = by_rows(self._features, x, width=self.rank)
        unexplained = (covariance.diagonal(x) - torch.linalg.vector_norm(features, dim=1).square()).clamp(min=0)
        self.noise = noise.plus(unexplained.mean().expand_as(unexplained))
        for block in features.T.split(_WHITENED_AT_ONCE):
            block.copy_(self.noise.whiten(block))
        spectrum, rotation = torch.linalg.eigh(features.T @ features)
        self.register_buffer("features", features)
        self.register_buffer("rotation", rotation)
        self.register_buffer("spectrum", spectrum.clamp(min=1e-12))

    def _features(self, x: Tensor) -> Tensor:
        return _whiten(self.factor, self.covariance(x, self.inducing))

    def gram_and_coefficients(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.noise.whiten(rows)
        projected = (rows @ self.features @ self.rotation) * (1 + self.spectrum).rsqrt()
        return rows @ rows.mT - projected @ projected.mT, projected * self.spectrum.rsqrt()

    def basis(self, x: Tensor) -> Tensor:
        return (self._features(x) @ self.rotation) * (self.spectrum / (1 + self.spectrum)).sqrt()

    def covariance_of_sums(self, weights: Tensor) -> Tensor:
        of_noise = self.noise.whiten(self.noise.times(weights))
        of_kernel = of_noise @ self.features
        return of_noise @ of_noise.T + of_kernel @ of_kernel.T

    def unshrink(self, coefficients: Tensor) -> Tensor:
        return coefficients * (1 + 1 / self.spectrum)


def _pivoted_cholesky(covariance: Covariance, x: Tensor, tolerance: float, rank: int) -> tuple[Tensor, Tensor]:
    """Choose inducing points greedily, each where most variance is left. Return them and their Cholesky factor."""
    pool = x[torch.as_tensor(np.random.default_rng(0).permutation(len(x))[:_CANDIDATES], device=x.device)]
    residual = covariance.diagonal(pool).clone()
    tolerance = max(tolerance, 1e-11 * float(residual.max()))
    rows, pivots = x.new_zeros(min(rank, len(pool)), len(pool)), []
    for i in range(len(rows)):
        pivot = residual.argmax()[None]
        if i and residual[pivot] <= tolerance:
            break
        rows[i] = (covariance(pool[pivot], pool) - rows[:i, pivot].T @ rows[:i])[0] * residual[pivot].rsqrt()
        residual -= rows[i].square()
        pivots.append(pivot)
    chosen = torch.cat(pivots)
    return pool[chosen], rows[: len(chosen), chosen].T.tril()


def make_solver(covariance: Covariance, x: Tensor, noise: NoiseCovariance, kind: str = "auto") -> Solver:
    if kind not in ("auto", "exact", "low_rank"):
        raise ValueError(f"solver must be 'auto', 'exact' or 'low_rank', not {kind!r}.")
    if kind == "exact" and len(x) > _MAX_EXACT:
        raise ValueError(
            f"solver='exact' takes at most {_MAX_EXACT:,} distinct settings, not {len(x):,}. Use solver='auto'."
        )
    exact = kind == "exact" or (kind == "auto" and len(x) <= _EXACT_LIMIT)
    return (ExactSolver if exact else LowRankSolver)(covariance, x, noise)


# The prior, and its saved form


class DiscrepancyPrior(NamedTuple):
    """The prior δ ~ GP(0, variance × covariance). A typical measurement has the noise variance × nugget."""

    covariance: Covariance
    nugget: float
    """The paper's nλ."""
    variance: float
    """τ², in units of the response's scale."""

    @property
    def noise_variance(self) -> float:
        return self.nugget * self.variance

    def solver(self, settings: Tensor, response: Response, kind: str = "auto") -> Solver:
        """Factor K(X, X) + nλN at the observations of ``response``."""
        return make_solver(self.covariance, settings[response.rows], response.noise.scaled(self.nugget), kind)


def record_priors(priors: Sequence[DiscrepancyPrior]) -> list[Archive]:
    return [
        {"covariance": _record_covariance(prior.covariance), "nugget": prior.nugget, "variance": prior.variance}
        for prior in priors
    ]


def restore_priors(saved: list[Archive], kernel: Any, x: Tensor) -> list[DiscrepancyPrior]:
    """Invert :func:`record_priors`. ``kernel`` is the user's, if any. ``x`` gives the device and the dimension."""
    return [
        DiscrepancyPrior(_restore_covariance(prior["covariance"], kernel, x), prior["nugget"], prior["variance"])
        for prior in saved
    ]


def _record_covariance(covariance: Covariance) -> Archive:
    if isinstance(covariance, ScaledCovariance):
        base = _record_covariance(covariance.base)
        return {"kind": "scaled", "base": base, "nodes": covariance.nodes, "weights": covariance.root.square()}
    if isinstance(covariance, MaternCovariance):
        return {
            "kind": "matern",
            "centre": covariance.centre,
            "lengthscale": covariance.lengthscale,
            "nu": covariance.nu,
            "log": covariance.log,
        }
    return {"kind": "given"}


def _restore_covariance(saved: Archive, kernel: Any, x: Tensor) -> Covariance:
    if saved["kind"] == "scaled":
        return ScaledCovariance(_restore_covariance(saved["base"], kernel, x), saved["nodes"], saved["weights"], 1.0)
    if saved["kind"] == "matern":
        return MaternCovariance(saved["centre"], saved["lengthscale"], saved["nu"], saved.get("log", ()))
    return GivenCovariance(kernel, x)
