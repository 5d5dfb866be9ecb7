"""Noise with an offset that each group of rows shares, such as a specimen or a batch."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from torchppk_emulators.shared.chunks import rows_per_chunk

from .covariance import NoiseCovariance
from .host import sum_by_group, to_host

__all__ = ["GroupedNoise"]


class GroupedNoise(NoiseCovariance):
    """N = ``within`` + ``variance`` Z Zᵀ, where Z (m, G) marks each observation's group.

    Whitening is linear in m. Unless the groups are ``crossed``, so that ``within`` links rows of different groups,
    it is linear in G too.
    """

    groups: Tensor
    variance: Tensor

    def __init__(self, within: NoiseCovariance, groups: Tensor, variance: Tensor, crossed: bool) -> None:
        super().__init__()
        self.within, self.crossed = within, crossed
        self.register_buffer("groups", groups)
        self.register_buffer("variance", variance)

    def diagonal(self) -> Tensor:
        return self.within.diagonal() + self.variance

    def matrix(self) -> Tensor:
        together = self.groups[:, None] == self.groups
        return self.within.matrix() + self.variance[..., None, None] * together

    def scaled(self, factor: float) -> GroupedNoise:
        return GroupedNoise(self.within.scaled(factor), self.groups, factor * self.variance, self.crossed)

    def plus(self, variances: Tensor) -> GroupedNoise:
        return GroupedNoise(self.within.plus(variances), self.groups, self.variance, self.crossed)

    def subset(self, index: Tensor) -> GroupedNoise:
        return GroupedNoise(self.within.subset(index), self.groups[index], self.variance, self.crossed)

    def times(self, rows: Tensor) -> Tensor:
        return self.within.times(rows) + self.variance * sum_by_group(rows, self.groups)[:, self.groups]

    def order(self) -> np.ndarray:
        order = self.within.order()
        return order if self.crossed else order[to_host(self.groups)[order].argsort(kind="stable")]

    def whitener(self) -> LinearOperator:
        """With U = W Z for the whitener W of ``within``, it is (I + variance U Uᵀ)^(-1/2) W."""
        group = np.unique(to_host(self.groups), return_inverse=True)[1]
        members = sparse.csc_array((np.ones(len(group)), (np.arange(len(group)), group)))
        within = self.within.whitener()
        offsets = within @ aslinearoperator(members)
        spectrum, vectors = self._diagonalise(offsets)
        kept = (1 + float(to_host(self.variance)) * spectrum) ** -0.5
        removed = aslinearoperator(sparse.diags_array((1 - kept) / spectrum))
        return within - offsets @ vectors @ removed @ vectors.H @ offsets.H @ within

    def _diagonalise(self, offsets: LinearOperator) -> tuple[np.ndarray, LinearOperator]:
        """The eigenvalues and eigenvectors of UᵀU."""
        m, count = offsets.shape
        gram = offsets.H @ offsets
        if not self.crossed:  # it is diagonal
            return gram.matmat(np.ones((count, 1)))[:, 0], aslinearoperator(sparse.eye_array(count))
        identity, step = np.eye(count), rows_per_chunk(m)
        pieces = [gram.matmat(identity[:, start : start + step]) for start in range(0, count, step)]
        spectrum, vectors = np.linalg.eigh(np.hstack(pieces))
        return spectrum.clip(min=np.finfo(float).eps * spectrum[-1]), aslinearoperator(vectors)
