"""An emulator of runs that have failed in part.

Each missing output is filled with its kriging mean from the runs that have that output. Under a shared correlation, the
predicted mean is then exactly what those runs alone would give. The errors are not, since a filled value is no new run,
so they are scaled to what those runs alone support. Shapes are those of ``Predictor``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .interpolation import Interpolation
from .kriging import Hyperparameters, Kriging
from .predictor import FORMS, Predictor, RunOutputs

__all__ = ["condition"]


class _Filled(NamedTuple):
    y: Tensor
    leak: Tensor
    """The variance of a left-out output without the filled values, over that with them. It is NaN in a gap."""
    growth: Tensor
    """The same ratio for each output, of the means over the runs that have it."""


def _fill(inputs: Tensor, y: Tensor, hyperparameters: Hyperparameters) -> _Filled:
    """Fill the gaps of ``y`` (m, c). Columns that lack the same runs are solved together."""
    missing = y.isnan()
    filled = torch.where(missing, y.nanmean(0), y)
    process = Kriging(inputs, filled, hyperparameters)
    indicators = process.indicators()
    share = 1 / indicators.square().sum(0)
    leak, growth = torch.ones_like(y), torch.ones_like(y[0])
    patterns, pattern_of = np.unique(missing.cpu().numpy().T, axis=0, return_inverse=True)
    for i in np.flatnonzero(patterns.any(1)):
        gaps, known, columns = (
            torch.as_tensor(np.flatnonzero(mask), device=y.device)
            for mask in (patterns[i], ~patterns[i], pattern_of == i)
        )
        basis, triangle = torch.linalg.qr(indicators[:, gaps])
        excess = torch.linalg.solve_triangular(triangle, basis.T @ process.white[:, columns], upper=True)
        filled[gaps[:, None], columns] -= excess
        others = indicators[:, known]
        true_share = 1 / (others - basis @ (basis.T @ others)).square().sum(0)
        leak[known[:, None], columns] = (true_share / share[known])[:, None]
        growth[columns] = true_share.sum() / share[known].sum()
    return _Filled(filled, leak.masked_fill(missing, torch.nan), growth)


def _fill_each(inputs: Tensor, y: Tensor, owners: list[int], hyperparameters: list[Hyperparameters]) -> _Filled:
    """Fill each response of ``y`` (m, k, r) under the hyperparameters of the process that ``owners`` gives for it."""
    whole = _Filled(y.clone(), torch.ones_like(y), torch.ones_like(y[0]))
    for owner in set(owners):
        responses = [j for j, each in enumerate(owners) if each == owner]
        parts = _fill(inputs, y[..., responses].flatten(1), hyperparameters[owner])
        for stored, part in zip(whole, parts, strict=True):
            stored[..., responses] = part.unflatten(-1, (-1, len(responses)))
    return whole


class _PredictorWithGaps(Predictor):
    leak: Tensor
    """(m, k, r), as in ``_Filled``."""
    scarcity: Tensor
    """(k, r): the degrees of freedom of all the runs, over those of the runs that have this output."""
    log_widening: Tensor
    """(k, r): the logarithm of the factor on each output's standard error."""

    def allow_for(self, filled: _Filled, grid: Tensor | None) -> None:
        scarcity = (self.run_count - 1) / (filled.leak.isfinite().sum(0) - 1).to(filled.leak)
        self.register_buffer("leak", filled.leak.detach(), persistent=False)
        self.register_buffer("scarcity", scarcity, persistent=False)
        self.register_buffer("log_widening", (filled.growth * scarcity).log() / 2, persistent=False)
        self._along_grid = None if grid is None else Interpolation(grid, self.log_widening)

    def widened(self, loadings: Tensor, along: Tensor) -> Tensor:
        logs = self.log_widening if self._along_grid is None else self._along_grid.values(along)
        return loadings * logs.clamp(0, float(self.log_widening.detach().max())).exp()[:, None]  # a spline overshoots

    def optimism(self) -> Tensor:
        errors, variances = super().held_out_errors(), super().held_out_variances()
        as_run = _standardised_squares(errors * self.leak, variances * self.leak * self.scarcity)
        return (as_run / _standardised_squares(errors, variances)).nan_to_num(1.0, 1.0)

    def held_out_errors(self) -> Tensor:
        return super().held_out_errors() * self.leak

    def held_out_variances(self) -> Tensor:
        return super().held_out_variances() * self.leak * self.scarcity


def _standardised_squares(errors: Tensor, variances: Tensor) -> Tensor:
    """Return each run's squared errors (m,) over their variances: summed along the grid, averaged over responses."""
    return (errors.square().nansum(1) / variances.nansum(1)).nanmean(1)


def condition(
    inputs: Tensor,
    outputs: RunOutputs,
    grid: Tensor | None,
    form: str,
    hyperparameters: list[Hyperparameters],
    folds: list[list[int]] | None,
) -> Predictor:
    """Make the predictor of this ``form`` for the ``outputs``, which are NaN where a run failed."""
    y = outputs.y
    if not y.isnan().any():
        return Predictor(inputs, FORMS[form].expand(outputs, len(hyperparameters)), grid, hyperparameters, folds)
    filled = _fill_each(inputs, y, FORMS[form].owners(y.shape[2]), hyperparameters)
    expansion = FORMS[form].expand(RunOutputs(filled.y), len(hyperparameters))
    predictor = _PredictorWithGaps(inputs, expansion, grid, hyperparameters, folds)
    predictor.allow_for(filled, grid)
    return predictor
