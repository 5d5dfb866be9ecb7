"""One response's family of noise covariances, from what was stated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..measurements import Measurements
from .covariance import DenseNoise, IndependentNoise, NoiseCovariance
from .family import Form, NoiseFamily, Series, Sizes
from .host import to_host
from .series import label_series, median_gap
from .stated import StatedNoise

__all__ = ["build_family"]

_QUANTILES = 64  # of |ζ|^power, which stand for all the measurements when a typical variance is found
_FAINTEST = 1e-30  # the least mean of that, so that a response of zeros divides by nothing


def build_family(
    data: Measurements, stated: StatedNoise, column: int, form: Form, reality: Tensor | None
) -> NoiseFamily:
    """``reality`` is ζ̂ at the measurements of the response ``column``, which noise that grows with it needs."""
    rows = (~data.y[:, column].isnan()).nonzero()[:, 0]
    family = _known_family(data, stated, rows, column, form)
    if form.power:
        assert reality is not None
        family = replace(family, reality=reality, sizes=_sizes(reality.abs() ** form.power))
    groups = None if stated.groups is None else stated.groups[rows]
    if form.along is not None:
        family = replace(family, series=_series(data.x[rows], groups, form))
    if form.grouped:
        family = replace(family, groups=groups)
    return family


def _known_family(data: Measurements, stated: StatedNoise, rows: Tensor, column: int, form: Form) -> NoiseFamily:
    ones = torch.ones_like(data.y[rows, column])
    if not stated.is_known:
        return NoiseFamily(form, ones, None, None)
    given = torch.zeros_like(ones) if stated.sd is None else stated.sd[rows, column].square()
    known = None if stated.covariance is None else _marginal(stated.covariance, rows, column)
    total = given if known is None else given + known.diagonal()
    typical = float(1 / (1 / total).mean())
    known = None if known is None else known.scaled(1 / typical)
    return NoiseFamily(form, given / typical, known, typical / float(data.scale[column]) ** 2)


def _marginal(covariance: Tensor, rows: Tensor, column: int) -> NoiseCovariance:
    if covariance.ndim == 3:
        return IndependentNoise(covariance[rows, column, column])
    return DenseNoise(covariance[:, column, :, column]).subset(rows)


def _sizes(powers: Tensor) -> Sizes:
    mean = powers.mean().clamp(min=_FAINTEST)
    quantiles = np.quantile(to_host(powers), (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return Sizes(mean, like(quantiles, powers) / mean)


def _series(x: Tensor, groups: Tensor | None, form: Form) -> Series:
    settings, along = to_host(x), form.along
    assert along is not None
    members = None if groups is None else to_host(groups)
    label = label_series(settings, along, members, form.restarts)
    span = float(np.ptp(settings[:, along])) or 1.0
    crosses_groups = members is not None and np.unique([label, members], axis=1).shape[1] > label.max() + 1
    gap = median_gap(settings[:, along], label) or span
    return Series(x[:, along], torch.as_tensor(label, device=x.device), gap, span, bool(crosses_groups))
