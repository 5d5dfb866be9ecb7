"""Ordinary kriging of the runs: one Gaussian process, with its constant mean and its variance integrated out.

``Kriging`` conditions the process at given hyperparameters, and gives its leave-one-out errors in closed form.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .correlations import Correlation, Matern, WarpedRQ
from .shared.chunks import by_rows

__all__ = ["JITTER", "Hyperparameters", "Kriging"]


JITTER = 1e-13
"""The nugget of an emulator that interpolates."""

_JITTER_IN_FLOAT32 = 1e-6  # about ten times the rounding error of float32
_ALL = slice(None)


class Hyperparameters(NamedTuple):
    """Those of one process, in the units of its inputs."""

    lengthscale: Tensor
    """(p,)."""
    nugget: Tensor
    warp: Tensor | None = None
    """For the warped kernel, the rates (p,) and then α. It is None for the Matérn kernel."""


class HeldOut(NamedTuple):
    """Each run predicted from the others."""

    error: Tensor
    """(m, c): the target less its prediction."""
    share: Tensor
    """(m,): the error's variance as a share of the process variance."""
    variance: Tensor
    """(m, c): the process variance, estimated without the run."""


class Kriging(nn.Module):
    """The columns of ``targets`` (m, c) share a correlation over ``inputs`` (m, p). Each has its own mean and variance.

    ``folds`` lists the rows that are held out together, if they are not held out one by one. All the buffers are
    derived, so none is part of a checkpoint.
    """

    lengthscale: Tensor
    nugget: Tensor
    centre: Tensor
    runs: Tensor
    """The inputs (m, p), centred, warped and divided by the lengthscales."""
    factor: Tensor
    """L, the Cholesky factor of the runs' correlation R."""
    ones: Tensor
    """L⁻¹1."""
    constant: Tensor
    white: Tensor
    """L⁻¹(targets - constant)."""
    weights: Tensor
    """R⁻¹(targets - constant)."""
    outputscale: Tensor

    def __init__(
        self, inputs: Tensor, targets: Tensor, hyperparameters: Hyperparameters, folds: list[list[int]] | None = None
    ) -> None:
        super().__init__()
        lengthscale, nugget, warp = hyperparameters
        self._folds = folds
        self.kernel: Correlation = Matern() if warp is None else WarpedRQ(warp[:-1], warp[-1])
        self._keep(lengthscale=lengthscale.clone(), centre=inputs.mean(0))
        self._keep(runs=self.scaled(inputs))
        factor, nugget = _factorise(self.kernel, self.runs, nugget)
        self._keep(factor=factor, nugget=nugget)
        self._keep(ones=self._whiten(torch.ones_like(inputs[:, :1]))[:, 0])
        level = targets.mean(0)  # taken out first, to keep a large offset out of the rounding
        shift, white, weights = self.regress(targets - level)
        self._keep(constant=level + shift, white=white, weights=weights)
        self._keep(outputscale=white.square().sum(0) / (len(inputs) - 1))

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def regress(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit a constant to ``targets`` (m, c) by GLS, and return their ``constant``, ``white`` and ``weights``."""
        white = self._whiten(targets)
        constant = self.ones @ white / (self.ones @ self.ones)
        white = white - self.ones[:, None] * constant
        return constant, white, torch.linalg.solve_triangular(self.factor.T, white, upper=True)

    def scaled(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """Centre the ``values`` of these input ``columns``, warp them and divide them by the lengthscales."""
        return self.kernel.warp(values - self.centre[columns], columns) / self.lengthscale[columns]

    def correlation(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """The factor of the correlation with the runs that ``columns`` contribute: (..., columns) -> (..., m)."""
        return self.kernel(self.scaled(values, columns), self.runs[:, columns])

    def correlation_and_slopes(self, values: Tensor, columns: slice) -> Tensor:
        """Stack the correlation at ``values`` (b, columns) and its derivative in each column: (b, 1 + columns, m)."""
        correlation, slopes = self.kernel.with_slopes(self.scaled(values, columns), self.runs[:, columns])
        stretch = self.kernel.slope(values - self.centre[columns], columns) / self.lengthscale[columns]
        return torch.cat([correlation[:, None], slopes * stretch[..., None]], 1)

    def _explained(self, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """Return roots of the covariance that the runs remove, (m, n), and that the unknown mean adds, (n,)."""
        white = self._whiten(correlation.T)
        return white, (1 - self.ones @ white) / self.ones.norm()

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (n, c) at ``inputs`` (n, p), and the share (n,) of the process variance that is left there."""
        correlation = self.correlation(inputs)
        removed, added = self._explained(correlation)
        share = 1 - removed.square().sum(0) + added.square()
        return self.constant + correlation @ self.weights, share.clamp(min=0)

    def covariance(self, inputs: Tensor) -> Tensor:
        """Return the posterior covariance (n, n) at ``inputs``, as a share of the process variance."""
        scaled = self.scaled(inputs)
        removed, added = self._explained(self.correlation(inputs))
        return self.kernel(scaled, scaled) - removed.T @ removed + added[:, None] * added

    def held_out(self) -> HeldOut:
        if not hasattr(self, "_held_out_error"):
            with torch.inference_mode(False), torch.no_grad():
                found = self._one_by_one() if self._folds is None else self._fold_by_fold(self._folds)
            self._keep(_held_out_error=found.error, _held_out_share=found.share, _held_out_variance=found.variance)
        return HeldOut(*(self.get_buffer(f"_held_out_{name}") for name in HeldOut._fields))

    def _variance_without(self, squares: Tensor, rows: int) -> Tensor:
        """The process variance once ``rows`` runs, which add ``squares`` to the sum of squares, are left out."""
        freedom = len(self.runs) - 1
        return (freedom * self.outputscale - squares).clamp(min=0) / (freedom - rows)

    def _one_by_one(self) -> HeldOut:
        trend = torch.linalg.solve_triangular(self.factor.T, self.ones[:, None], upper=True)[:, 0]
        precision = torch.cholesky_inverse(self.factor).diagonal() - trend.square() / (self.ones @ self.ones)
        error = self.weights / precision[:, None]
        return HeldOut(error, 1 / precision, self._variance_without(error * self.weights, 1))

    def indicators(self) -> Tensor:
        """Return a column (m, m) for each run: its indicator, whitened, less what the constant mean explains.

        Holding runs out is the same as giving each a free mean of its own, which least squares on its column finds.
        """
        white, direction = self._whiten(torch.diag(torch.ones_like(self.ones))), self.ones / self.ones.norm()
        return white - direction[:, None] * (direction @ white)

    def _fold_by_fold(self, folds: list[list[int]]) -> HeldOut:
        indicators, parts = self.indicators(), []
        for rows in folds:
            basis, triangle = torch.linalg.qr(indicators[:, rows])
            inverse = torch.linalg.inv(triangle)
            projected = basis.T @ self.white
            variance = self._variance_without(projected.square().sum(0), len(rows))
            parts.append((inverse @ projected, inverse.square().sum(1), variance.expand(len(rows), -1)))
        order = torch.tensor([row for rows in folds for row in rows], device=self.ones.device).argsort()
        return HeldOut(*(torch.cat(pieces)[order] for pieces in zip(*parts, strict=True)))


def _factorise(kernel: Correlation, runs: Tensor, nugget: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor and the nugget, which is raised tenfold until the factor exists."""
    matrix = by_rows(lambda rows: kernel(rows, runs), runs, width=len(runs))
    if not matrix.sum().isfinite() or not nugget.isfinite():
        raise ValueError("An emulator's runs and noise must be finite, and its lengthscales above 0.")
    if matrix.requires_grad:  # autograd needs the diagonal as it was
        matrix = matrix.clone()
    if runs.dtype != torch.float64:
        nugget = nugget.clamp(min=_JITTER_IN_FLOAT32)
    while True:
        matrix.diagonal().copy_((1 + nugget).expand(len(runs)))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor, nugget
        nugget = 10 * nugget.clamp(min=JITTER)
