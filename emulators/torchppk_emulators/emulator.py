"""A Gaussian-process emulator of an expensive simulator, on the model of RobustGaSP."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from .lengthscales import JITTER, fit_emulator
from .matern import MaternKernel, matern
from .shared.archive import Archive, write_archive
from .shared.arrays import as_matrix, choose_device, like
from .shared.chunks import CHUNK, by_rows
from .shared.names import column_names, reorder
from .shared.warning import CalibrationWarning

__all__ = ["MAX_RUNS", "EmulatorPrediction", "GPEmulator", "LeaveOneOut"]

MAX_RUNS = 10_000
NU = 2.5
_MARGIN = 0.1  # how far past the runs, as a share of their spread, still counts as interpolation
_POOR_R2 = 0.7


class EmulatorPrediction(NamedTuple):
    mean: Tensor
    variance: Tensor


class LeaveOneOut(NamedTuple):
    """Each run predicted from the others, at the fitted lengthscales."""

    observed: Tensor
    mean: Tensor
    sd: Tensor
    rmse: float
    r2: float
    """The share of the runs' variance that is explained."""


class GPEmulator(gpytorch.models.GP):
    r"""A stand-in for a simulator, learnt from a table of its runs. Make one with :meth:`fit`.

    .. math:: y^s(x, \theta) \sim \mathcal{GP}(\mu,\ \tau^2 k(x, x')\, k(\theta, \theta'))

    Each :math:`k` is a product of one-dimensional Matérn 5/2 kernels. :math:`\mu` and :math:`\tau^2` are
    integrated out, so predictions are Student-t with ``runs - 1`` degrees of freedom.

    Shapes:
        ``emulator(x, theta)`` takes (n, d) and (..., q) and gives the mean, (..., n).

    Example:
        >>> emulator = GPEmulator.fit(x_runs, theta_runs, y_runs)
        >>> mean, variance = emulator.predict(x, theta)
    """

    runs: Tensor
    outputs: Tensor
    logarithmic: Tensor
    centre: Tensor
    factor: Tensor
    weights: Tensor
    ones: Tensor
    constant: Tensor
    outputscale: Tensor
    nugget: Tensor

    def __init__(
        self,
        runs: Tensor,
        outputs: Tensor,
        controls: int,
        lengthscale: Tensor,
        nugget: float,
        names: Sequence[str] | None = None,
        log: Sequence[int] = (),
    ) -> None:
        """Condition on ``runs`` (m, d + q), the ``controls`` first, at given hyperparameters."""
        super().__init__()
        self.controls, self.log = controls, list(log)
        self.names = None if names is None else list(names)
        with torch.device(runs.device):
            positive = gpytorch.constraints.Positive(torch.exp, torch.log)
            kernel = MaternKernel(NU, product=True, ard_num_dims=runs.shape[1], lengthscale_constraint=positive)
            self.covar_module = kernel.to(runs.dtype).requires_grad_(False)
            self.covar_module.lengthscale = lengthscale
        self.register_buffer("runs", runs)
        self.register_buffer("outputs", outputs)
        self.register_buffer("logarithmic", _log_mask(runs, controls, log))
        self.register_buffer("centre", self._warp(runs).mean(0))
        self._condition(nugget)
        self.eval()

    def _condition(self, nugget: float) -> None:
        m, scaled = len(self.runs), self.scaled(self.runs)
        matrix = by_rows(lambda rows: matern(rows, scaled, NU, product=True), scaled, width=m)
        while True:
            matrix.diagonal().fill_(1 + nugget)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                break
            nugget = 10 * max(nugget, JITTER)
        level = self.outputs.mean()
        columns = torch.stack([torch.ones_like(self.outputs), self.outputs - level], 1)
        ones, white = torch.linalg.solve_triangular(factor, columns, upper=False).T
        shift = ones @ white / (ones @ ones)
        white = white - shift * ones
        weights = torch.linalg.solve_triangular(factor.T, white[:, None], upper=True)[:, 0]
        self.register_buffer("factor", factor)
        self.register_buffer("ones", ones.clone())
        self.register_buffer("weights", weights)
        self.register_buffer("constant", level + shift)
        self.register_buffer("outputscale", white @ white / (m - 1))
        self.register_buffer("nugget", like(nugget, factor))

    @classmethod
    def fit(
        cls,
        x: Any,
        theta: Any,
        y: Any,
        *,
        nugget: bool | float | None = None,
        log: Sequence[int | str] = (),
        device: str | torch.device | None = None,
    ) -> GPEmulator:
        """Fit the runs ``y[i] = simulator(x[i], theta[i])``.

        Args:
            x: Controls, (m, d). A data frame's column names are kept.
            theta: Calibration parameters, (m, q).
            y: Outputs, (m,).
            nugget: The runs' noise variance as a share of the process variance. ``True`` estimates it and
                ``False`` interpolates. By default it is estimated if the runs show noise.
            log: The columns of ``theta``, by name or position, to model on a log scale.
            device: By default that of the data.
        """
        device = choose_device(device, x, theta, y)
        controls, parameters = as_matrix(x, "x", device), as_matrix(theta, "theta", device)
        outputs = as_matrix(y, "y", device)
        if not len(controls) == len(parameters) == len(outputs):
            raise ValueError(
                "x, theta and y need one row for each run, but they have "
                f"{len(controls)}, {len(parameters)} and {len(outputs)} rows."
            )
        if outputs.shape[1] != 1:
            raise ValueError(
                f"y has {outputs.shape[1]} columns. Fit one emulator for each and give calibrate() the list."
            )
        runs, outputs = torch.cat([controls, parameters], 1), outputs[:, 0]
        distinct = torch.cat([runs, outputs[:, None]], 1).unique(dim=0)
        if len(distinct) < len(runs):  # a run listed twice says nothing new
            runs, outputs = distinct[:, :-1].contiguous(), distinct[:, -1].contiguous()
        if len(runs) < 4:
            raise ValueError(f"Too few runs: an emulator needs at least 4 distinct ones, not {len(runs)}.")
        if len(runs) > MAX_RUNS:
            raise ValueError(f"{len(runs):,} runs are more than an emulator takes ({MAX_RUNS:,}). Use a subset.")
        if outputs.amax() == outputs.amin():
            raise ValueError("y is the same in every run, so the runs say nothing about theta.")
        x_names, theta_names = column_names(x), column_names(theta)
        names = x_names + theta_names if x_names and theta_names else None
        known = [*range(parameters.shape[1]), *(theta_names or ())]
        if unknown := [column for column in log if column not in known]:
            raise ValueError(f"log names {unknown[0]!r}, which is no column of theta.")
        d, logged = controls.shape[1], [known.index(column) % parameters.shape[1] for column in log]
        if (parameters[:, logged] <= 0).any():
            raise ValueError("A column of theta that is on a log scale must be above 0 in every run.")
        warped = torch.where(_log_mask(runs, d, logged), runs.log(), runs)
        emulator = cls(runs, outputs, d, *fit_emulator(warped, outputs, nugget, NU), names, logged)
        for sentence in emulator.doubts():
            warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        return emulator

    @property
    def lengthscale(self) -> Tensor:
        """(d + q,), in the units of the runs, or of their logarithms for the columns ``log``."""
        return self.covar_module.lengthscale[0]

    def _warp(self, values: Tensor, columns: slice = slice(None)) -> Tensor:
        if not self.log:
            return values
        mask = self.logarithmic[columns]
        return torch.where(mask, torch.where(mask, values, 1.0).log(), values)

    def scaled(self, values: Tensor, columns: slice = slice(None)) -> Tensor:
        """``values`` of these input ``columns``, centred and in lengthscales."""
        return (self._warp(values, columns) - self.centre[columns]) / self.lengthscale[columns]

    def correlation(self, values: Tensor, columns: slice = slice(None)) -> Tensor:
        """The factor of the correlation with the runs that ``columns`` contribute: (..., c) -> (..., m)."""
        runs = self.scaled(self.runs[:, columns], columns)
        return matern(self.scaled(values, columns)[..., None, :], runs, NU, product=True)[..., 0, :]

    def at(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The mean at ``x`` as a function of θ, (..., q) -> (..., n). The x part is computed once."""
        d, m = self.controls, len(self.runs)

        def x_part(rows: Tensor) -> Tensor:
            return self.correlation(rows, slice(d)) * self.weights

        def theta_part(theta: Tensor) -> Tensor:
            return self.correlation(theta, slice(d, None))

        if len(x) * m <= 64 * CHUNK:
            kept = by_rows(x_part, x, width=m)
            return lambda theta: self.constant + theta_part(theta) @ kept.T

        def in_pieces(theta: Tensor) -> Tensor:
            right = theta_part(theta)
            return self.constant + torch.cat([right @ x_part(rows).T for rows in x.split(CHUNK // m)], -1)

        return in_pieces

    def forward(self, x: Any, theta: Any) -> Tensor:
        x, theta = self._arguments(x, theta)
        return self.at(x)(theta)

    def predict(self, x: Any, theta: Any) -> EmulatorPrediction:
        """The mean and variance (n,) of the noise-free output. ``theta`` is (q,), or (n, q): one for each row."""
        x, theta = self._arguments(x, theta)
        if theta.shape[:-1] not in ((), (1,), (len(x),)):
            raise ValueError(f"theta must have shape (q,) or ({len(x)}, q), not {tuple(theta.shape)}.")
        m = len(self.runs)

        def moments(rows: Tensor) -> Tensor:
            correlation = self.correlation(rows)
            white = torch.linalg.solve_triangular(self.factor, correlation.T, upper=False)
            share = 1 - white.square().sum(0) + (1 - self.ones @ white).square() / (self.ones @ self.ones)
            variance = share.clamp(min=0) * self.outputscale * (m - 1) / (m - 3)
            return torch.stack([self.constant + correlation @ self.weights, variance], 1)

        return EmulatorPrediction(*by_rows(moments, torch.cat([x, theta.expand(len(x), -1)], 1), width=m).T)

    def _arguments(self, x: Any, theta: Any) -> tuple[Tensor, Tensor]:
        d, q = self.controls, self.runs.shape[1] - self.controls
        if self.names:
            x, theta = reorder(x, self.names[:d], "x"), reorder(theta, self.names[d:], "theta")
        x, theta = (like(v if isinstance(v, Tensor) else np.array(v, float), self.runs) for v in (x, theta))
        x, theta = x[:, None] if x.ndim == 1 and d == 1 else x, torch.atleast_1d(theta)
        if x.ndim != 2 or x.shape[1] != d:
            raise ValueError(f"x must have shape (n, {d}) like the runs, not {tuple(x.shape)}.")
        if theta.shape[-1] != q:
            raise ValueError(f"theta must have shape (..., {q}) like the runs, not {tuple(theta.shape)}.")
        try:
            sentences = self.extrapolation(x, theta.reshape(-1, q)) if len(x) else []
        except RuntimeError:  # under vmap or on the meta device there are no values to look at
            sentences = []
        for sentence in sentences:
            warnings.warn(sentence, CalibrationWarning, stacklevel=3)
        return x, theta

    def extrapolation(self, x: Tensor, theta: Tensor, names: Sequence[str] | None = None) -> list[str]:
        """A sentence for each input on which ``x`` (n, d) or ``theta`` (b, q) lies well outside the runs."""
        numbered = [f"x[:, {i}]" for i in range(x.shape[1])] + [f"theta[{i}]" for i in range(theta.shape[1])]
        ends = [self.runs.amin(0), self.runs.amax(0)]
        ends += [torch.cat([x.amin(0), theta.amin(0)]), torch.cat([x.amax(0), theta.amax(0)])]
        low, high, least, most = self._warp(torch.stack(ends))
        slack = torch.where(high > low, _MARGIN * (high - low), 1e-6 * high.abs())
        outside = ~((least >= low - slack) & (most <= high + slack))
        asked = torch.where(most - high > low - least, ends[3], ends[2])
        table = torch.stack([outside, asked, ends[0], ends[1]], 1).tolist()
        return [
            f"The emulator is asked to extrapolate to {name} = {value:.6g}, but its runs cover only "
            f"{first:.6g} to {last:.6g}. Add runs there, or stay within that range."
            for name, (fires, value, first, last) in zip(names or self.names or numbered, table, strict=True)
            if fires
        ]

    def leave_one_out(self) -> LeaveOneOut:
        """How well each run is predicted from the others."""
        m = len(self.runs)
        trend = torch.linalg.solve_triangular(self.factor.T, self.ones[:, None], upper=True)[:, 0]
        precision = torch.cholesky_inverse(self.factor).diagonal() - trend.square() / (self.ones @ self.ones)
        error = self.weights / precision
        scale = ((m - 1) * self.outputscale - error * self.weights).clamp(min=0) / (m - 2)
        squared = float(error.square().mean())
        r2 = 1 - squared / float(self.outputs.var(correction=0))
        return LeaveOneOut(self.outputs, self.outputs - error, (scale / precision).sqrt(), math.sqrt(squared), r2)

    def doubts(self) -> list[str]:
        """A sentence if the leave-one-out fit is poor."""
        check = self.leave_one_out()
        if check.r2 >= _POOR_R2:
            return []
        return [
            f"The emulator's leave-one-out fit is poor: it explains {max(check.r2, 0):.0%} of the runs' "
            f"variance (RMSE {check.rmse:.3g}). Add runs, or narrow the ranges that they cover."
        ]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the emulator to one file, which ``torchppk.load`` reads."""
        write_archive(path, "emulator", self.record())

    def record(self) -> Archive:
        """What is needed to rebuild the emulator, as plain data."""
        return {
            "runs": self.runs,
            "outputs": self.outputs,
            "controls": self.controls,
            "lengthscale": self.lengthscale,
            "nugget": float(self.nugget),
            "names": self.names,
            "log": self.log,
        }


def _log_mask(runs: Tensor, controls: int, log: Sequence[int]) -> Tensor:
    return torch.tensor([i - controls in log for i in range(runs.shape[1])], device=runs.device)
