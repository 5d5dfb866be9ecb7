"""A known covariance of the measurements, read and checked."""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_tensor
from torchppk_emulators.shared.names import arrange, labels

from ..measurements import Measurements

__all__ = ["read_covariance"]

_ASYMMETRY = 1e-5  # in a correlation: what float32, or a table printed to six figures, can leave
_SINGULAR = 1e-12  # the share of a variance that the other errors leave unexplained, below which it is rounding


def read_covariance(covariance: Any, sd: Tensor | None, data: Measurements) -> tuple[Tensor | None, Tensor | None]:
    """``sd`` (n, k), and the covariance that adds to it as (n, k, k) or (n, k, n, k). A diagonal one joins ``sd``."""
    n, k = data.y.shape
    matrices = _as_matrices(_by_response(covariance, data), data)
    measured = ~data.y.isnan().reshape(matrices.shape[:2])
    matrices = torch.where(measured[:, :, None] & measured[:, None], matrices, 0.0)
    added = torch.zeros_like(data.y) if sd is None else sd.square()
    _check(matrices + torch.diag_embed(torch.where(measured, added.reshape(measured.shape), 1.0)))
    matrices = (matrices + matrices.mT) / 2
    variances = matrices.diagonal(dim1=1, dim2=2)
    if matrices.equal(torch.diag_embed(variances)):
        return (added + variances.reshape(n, k)).sqrt(), None
    return sd, matrices if matrices.shape[1] == k else matrices.reshape(n, k, n, k)


def _by_response(covariance: Any, data: Measurements) -> Any:
    """A table of responses against responses, in the order of y. Rows with no names follow the columns."""
    names = labels(covariance)
    if not isinstance(covariance, pd.DataFrame) or names is None or len(data.names) == 1:
        return covariance
    if covariance.shape != (len(data.names),) * 2:
        return covariance
    if labels(covariance.T) is None:
        covariance = covariance.set_axis(names)
    for _ in range(2):
        covariance = arrange(covariance, data.names, "covariance", by_position=not data.responses_named).T
    return covariance


def _as_matrices(covariance: Any, data: Measurements) -> Tensor:
    """(n, k, k), or (1, nk, nk)."""
    n, k = data.y.shape
    values = as_tensor(covariance, "covariance", data.y.device, gaps=True)
    if values.shape in ((n * k, n * k), (n, k, n, k)):
        return values.reshape(1, n * k, n * k)
    if k > 1 and values.shape in ((k, k), (n, k, k)):
        return values.expand(n, k, k)
    wanted = f"for {n} measurements it must be ({n}, {n})"
    if k > 1:
        wanted = f"for {n} row(s) of {k} responses it must be ({k}, {k}), ({n}, {k}, {k}) or ({n * k}, {n * k})"
    raise ValueError(f"covariance has the wrong size: its shape is {tuple(values.shape)}, but {wanted}.")


def _check(matrices: Tensor) -> None:
    """Raise unless each of ``matrices`` is symmetric and positive definite, whatever the units of its rows."""
    if matrices.isnan().any():
        _, row, column = matrices.isnan().nonzero()[0].tolist()
        raise ValueError(f"covariance has NaN at ({row}, {column}), counting from 0.")
    variances = matrices.diagonal(dim1=1, dim2=2)
    if (variances <= 0).any():
        place = int((variances <= 0).nonzero()[0, 1])
        raise ValueError(f"covariance is not positive definite: the variance at ({place}, {place}) is not positive.")
    correlations = matrices * variances.rsqrt()[:, :, None] * variances.rsqrt()[:, None]
    uneven = ((correlations - correlations.mT).abs() > _ASYMMETRY).nonzero()
    if len(uneven):
        block, row, column = uneven[0].tolist()
        raise ValueError(
            f"covariance is not symmetric: its entry ({row}, {column}) is {float(matrices[block, row, column]):g}, "
            f"but ({column}, {row}) is {float(matrices[block, column, row]):g}."
        )
    factor, failed = torch.linalg.cholesky_ex((correlations + correlations.mT) / 2)
    if failed.any() or factor.diagonal(dim1=1, dim2=2).square().min() < _SINGULAR:
        raise ValueError(
            "covariance is not positive definite: some combination of the errors would have no variance, or less. "
            "Check its correlations, or give the independent part of the errors as sd."
        )
