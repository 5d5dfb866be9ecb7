"""Ordinary kriging of the runs: one Gaussian process, with its constant mean and its variance integrated out.

``Kriging`` conditions the process at given hyperparameters, and gives its leave-one-out errors in closed form.
``HyperparameterSearch`` finds the lengthscales and the nugget, and decides whether the runs show noise.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .marginal_likelihood import START_SIZE, LogMarginalPosterior, find_mode, refine_mode
from .matern import NU, correlate, correlate_with_slopes
from .shared.arrays import like
from .shared.bfgs import Minima
from .shared.chunks import by_rows

__all__ = ["JITTER", "HyperparameterSearch", "Kriging", "first_known", "varies"]


JITTER = 1e-13
"""The nugget of an emulator that interpolates."""

_JITTER_IN_FLOAT32 = 1e-6  # about ten times the rounding error of float32
_ALL = slice(None)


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
    """The inputs (m, p), centred and divided by the lengthscales."""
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
        self, inputs: Tensor, targets: Tensor, lengthscale: Tensor, nugget: Tensor, folds: list[list[int]] | None = None
    ) -> None:
        super().__init__()
        self._folds = folds
        self._keep(lengthscale=lengthscale.clone(), centre=inputs.mean(0))
        self._keep(runs=self.scaled(inputs))
        factor, nugget = _factorise(self.runs, nugget)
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
        """Centre the ``values`` of these input ``columns``, and divide them by the lengthscales."""
        return (values - self.centre[columns]) / self.lengthscale[columns]

    def correlation(self, values: Tensor, columns: slice = _ALL) -> Tensor:
        """The factor of the correlation with the runs that ``columns`` contribute: (..., columns) -> (..., m)."""
        return correlate(self.scaled(values, columns), self.runs[:, columns])

    def correlation_and_slopes(self, values: Tensor, columns: slice) -> Tensor:
        """Stack the correlation at ``values`` (b, columns) and its derivative in each column: (b, 1 + columns, m)."""
        correlation, slopes = correlate_with_slopes(self.scaled(values, columns), self.runs[:, columns])
        return torch.cat([correlation[:, None], slopes / self.lengthscale[columns, None]], 1)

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
        return correlate(scaled, scaled) - removed.T @ removed + added[:, None] * added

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


def _factorise(runs: Tensor, nugget: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor and the nugget, which is raised tenfold until the factor exists."""
    matrix = by_rows(lambda rows: correlate(rows, runs), runs, width=len(runs))
    if not matrix.sum().isfinite() or not nugget.isfinite():
        raise ValueError("An emulator's runs and noise must be finite, and its lengthscales above 0.")
    if runs.dtype != torch.float64:
        nugget = nugget.clamp(min=_JITTER_IN_FLOAT32)
    while True:
        matrix.diagonal().copy_((1 + nugget).expand(len(runs)))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor, nugget
        nugget = 10 * nugget.clamp(min=JITTER)


_FIT_SIZE = 1024  # runs on which the lengthscales are fitted
_ADAPT_SIZE = 512  # runs on which each of several processes is fitted
_FIT_COLUMNS = 128  # outputs on which a shared correlation is fitted: neighbours on a grid say much the same
_CONSTANT_OUTPUT = 1e-9  # an output that varies this much less than the most varied one holds only rounding
_KEPT_RUNS = 2 / 3  # the share that a fit keeps of runs with gaps, since runs tell it more than outputs do
_NOISE_EVIDENCE = 3.0  # the log density that a nugget must gain to be accepted
_FAINT_NUGGETS = (1e-10, 1e-7, 1e-4)
_EXACT = (JITTER, JITTER)
_FREE = (JITTER, 1e2)


class HyperparameterSearch:
    """Finds posterior modes for processes over ``inputs`` (m, p). ``nugget`` is as in ``GPEmulator.fit``."""

    def __init__(self, inputs: Tensor, nugget: bool | float | None) -> None:
        if nugget is not None and not (isinstance(nugget, Real) and 0 <= nugget < math.inf):
            raise ValueError(f"nugget must be None, True, False or a number that is not negative, not {nugget!r}.")
        low, high = inputs.aminmax(dim=0)
        self._spread = high - low
        self._varies = self._spread > 0
        if not self._varies.any():
            raise ValueError("Every run has the same x and theta, so there is nothing to emulate.")
        self._unit_inputs = ((inputs - low) / self._spread)[:, self._varies]
        self._idle_lengthscale = inputs[0].abs().clamp(min=1.0)  # for an input that never varies
        self._limits = _nugget_limits(nugget, repeated=len(inputs.unique(dim=0)) < len(inputs))

    def _posterior(self, targets: Tensor) -> LogMarginalPosterior:
        sd = (targets - targets.nanmean(0)).square().nanmean(0).sqrt()
        varied = (sd > _CONSTANT_OUTPUT * sd.max()).nonzero()[:, 0]
        inputs, targets = _without_gaps(self._unit_inputs, targets[:, varied])
        chosen = targets[:, :: math.ceil(targets.shape[1] / _FIT_COLUMNS)]
        standardised = ((chosen - chosen.mean(0)) / chosen.std(0)).nan_to_num(0.0)
        ones = torch.ones_like(chosen[:, 0])
        return LogMarginalPosterior(inputs, standardised.squeeze(1), ones[:, None], ones, nu=NU, product=True)

    def find(self, targets: Tensor) -> list[Minima]:
        """The mode for the columns of ``targets`` (m, c), which share a correlation.

        If the runs chose a nugget by themselves, the mode without one may follow as a second candidate.
        """
        posterior = self._posterior(targets)
        if self._limits is not None:
            return [find_mode(posterior, self._limits, _FIT_SIZE)]
        small = posterior.subset(START_SIZE)
        exact, noisy = find_mode(small, _EXACT, START_SIZE), find_mode(small, _FREE, START_SIZE)
        modes = [noisy, exact] if _shows_noise(noisy, exact) else [exact]
        return modes if small is posterior else [_with_more_runs(posterior.subset(_FIT_SIZE), modes[0])]

    def adapt(self, mode: Minima, targets: Tensor) -> Minima:
        """Find the mode for ``targets``, starting from the ``mode`` of related targets."""
        if not varies(targets):
            return mode
        posterior = self._posterior(targets).subset(_ADAPT_SIZE)
        if self._limits is not None:
            return refine_mode(posterior, mode.point, self._limits)
        noisy = refine_mode(posterior, _best_nugget(posterior, mode.point), _FREE)
        as_good_as_exact = noisy.point[0, -1] <= math.log(_FAINT_NUGGETS[0])
        if as_good_as_exact or len(targets) > START_SIZE:  # so many runs tell noise from roughness by themselves
            return noisy
        exact = refine_mode(posterior, mode.point, _EXACT)
        return noisy if _shows_noise(noisy, exact) else exact

    def hyperparameters(self, modes: list[Minima]) -> tuple[Tensor, Tensor]:
        """The lengthscales (modes, p), in the units of the inputs, and the nuggets (modes,)."""
        points = torch.cat([mode.point for mode in modes])
        lengthscales = self._idle_lengthscale.repeat(len(points), 1)
        fitted = self._spread[self._varies] * torch.exp(-points[:, :-1])
        return lengthscales.masked_scatter(self._varies, fitted), points[:, -1].exp()


def first_known(y: Tensor) -> Tensor:
    """Return each output's value in the first of the runs ``y`` (m, ...) that has one."""
    return y.gather(0, y.isnan().byte().argmin(0, keepdim=True))[0]


def varies(y: Tensor) -> bool:
    """Say whether any output differs between the runs ``y`` (m, ...) that have it."""
    return bool(((y - first_known(y)).abs() > 0).any())


def _without_gaps(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Choose a complete block of ``targets`` (m, c): the columns with the fewest gaps that most runs share."""
    missing = targets.isnan()
    if not missing.any():
        return inputs, targets
    order = missing.sum(0).argsort(stable=True)
    complete = missing[:, order].long().cumsum(1) == 0
    counts = complete.sum(0)
    taken = int((counts >= _KEPT_RUNS * counts[0]).sum())
    rows = complete[:, taken - 1]
    return inputs[rows], targets[rows][:, order[:taken].sort().values]


def _nugget_limits(nugget: bool | float | None, repeated: bool) -> tuple[float, float] | None:
    """Return the nugget's limits, or None if the runs are to decide. ``repeated`` says whether inputs recur."""
    if nugget is None:
        return _FREE if repeated else None
    if nugget is True:
        return _FREE
    if repeated and not nugget:
        raise ValueError("Some runs have the same inputs but different outputs, so they need a nugget.")
    return max(nugget, JITTER), max(nugget, JITTER)


def _shows_noise(noisy: Minima, exact: Minima) -> bool:
    return bool(noisy.value < exact.value - _NOISE_EVIDENCE)


def _best_nugget(posterior: LogMarginalPosterior, point: Tensor) -> Tensor:
    """Return ``point`` (1, p + 1), with a faint nugget if that is better. A tiny one has no gradient to follow."""
    starts = point.repeat(1 + len(_FAINT_NUGGETS), 1)
    starts[1:, -1] = like(_FAINT_NUGGETS, starts).log()
    return starts[posterior(starts, derivative=False)[0].argmin()[None]]


def _with_more_runs(posterior: LogMarginalPosterior, mode: Minima) -> Minima:
    """Refine ``mode`` on more runs. The nugget is free, since they may show noise too faint for a subset."""
    identity = torch.diag(torch.ones_like(mode.point[0]))
    return refine_mode(posterior, _best_nugget(posterior, mode.point), _FREE, mode.hessian + identity)
