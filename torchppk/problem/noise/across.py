"""Noise that is correlated between the responses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from .covariance import DenseNoise, IndependentNoise, NoiseCovariance
from .host import to_host

__all__ = ["MAX_DENSE", "RowwiseNoise", "join_responses"]

MAX_DENSE = 12_000
"""The most measurements whose covariance is held whole: 1.2 GB."""


class RowwiseNoise(NoiseCovariance):
    """Rows are independent, and the responses of each have a covariance from ``blocks`` (n, k, k).

    The observations are at the ``rows`` and ``columns`` (M,) of y.
    """

    blocks: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(self, blocks: Tensor, rows: Tensor, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("blocks", blocks)
        self.register_buffer("rows", rows)
        self.register_buffer("columns", columns)

    def diagonal(self) -> Tensor:
        return self.blocks[self.rows, self.columns, self.columns]

    def matrix(self) -> Tensor:
        entries = self.blocks[self.rows[:, None], self.columns[:, None], self.columns]
        return entries * (self.rows[:, None] == self.rows)

    def scaled(self, factor: float) -> RowwiseNoise:
        return RowwiseNoise(factor * self.blocks, self.rows, self.columns)

    def plus(self, variances: Tensor) -> RowwiseNoise:
        blocks = self.blocks.clone()
        blocks[self.rows, self.columns, self.columns] = self.diagonal() + variances
        return RowwiseNoise(blocks, self.rows, self.columns)

    def subset(self, index: Tensor) -> RowwiseNoise:
        return RowwiseNoise(self.blocks, self.rows[index], self.columns[index])

    def times(self, rows: Tensor) -> Tensor:
        table = rows.new_zeros(len(rows), *self.blocks.shape[:2])
        table[:, self.rows, self.columns] = rows
        return torch.einsum("rnk,nkl->rnl", table, self.blocks)[:, self.rows, self.columns]

    def whitener(self) -> LinearOperator:
        blocks, rows, columns = map(to_host, (self.blocks, self.rows, self.columns))
        place = np.full(blocks.shape[:2], -1)
        place[rows, columns] = np.arange(len(rows))
        measured = (place[:, :, None] >= 0) & (place[:, None, :] >= 0)
        roots = np.linalg.inv(np.linalg.cholesky(np.where(measured, blocks, np.eye(blocks.shape[1]))))
        row, left, right = measured.nonzero()
        return aslinearoperator(sparse.csr_array((roots[measured], (place[row, left], place[row, right]))))


def join_responses(own: Sequence[NoiseCovariance], known: Tensor, measured: Tensor) -> NoiseCovariance:
    """The covariance of all the measurements, one response after another.

    Args:
        own: The covariance of each response's measurements.
        known: (n, k, k) or (n, k, n, k). Only its entries between different responses are used.
        measured: (n, k), False at the gaps of y.
    """
    columns, rows = measured.T.nonzero().T
    if known.ndim == 3 and all(isinstance(noise, IndependentNoise) for noise in own):
        between = known - torch.diag_embed(known.diagonal(dim1=1, dim2=2))
        return RowwiseNoise(between, rows, columns).plus(torch.cat([noise.diagonal() for noise in own]))
    if len(rows) > MAX_DENSE:
        raise ValueError(
            f"A covariance across responses, with serial noise or groups, takes at most {MAX_DENSE:,} measurements, "
            f"not {len(rows):,}. Give sd in place of covariance, or use a subset."
        )
    if known.ndim == 3:
        whole = RowwiseNoise(known, rows, columns).matrix()
    else:
        whole = known[rows[:, None], columns[:, None], rows, columns]
    between = whole * (columns[:, None] != columns)
    return DenseNoise(between + torch.block_diag(*(noise.matrix() for noise in own)))
