"""Covariance matrices of the noise behind one interface, so that solvers and losses need not know their form.

The main operation is whitening, which takes linear time for most forms: by a Kalman filter for serial noise, and by a
low-rank update for groups. Such sequential or sparse maps run in SciPy, on the CPU (the *host*).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import like, ranks
from torchppk_emulators.shared.chunks import rows_per_chunk

__all__ = [
    "DenseNoise",
    "GroupedNoise",
    "IndependentNoise",
    "NoiseCovariance",
    "SerialNoise",
    "join_responses",
    "sum_by_group",
    "to_host",
]


_MAX_DENSE = 12_000  # the most measurements whose covariance is held whole: 1.2 GB

_OperatorFactory = Callable[[], LinearOperator]
"""Makes an operator. It is called inside :class:`_LinearMap`, where torch.func's transforms let tensors reach NumPy."""


def to_host(values: Tensor) -> np.ndarray:
    """Convert a tensor to a NumPy array, in float64 if it holds real numbers."""
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def sum_by_group(values: Tensor, group: Tensor) -> Tensor:
    """Sum ``values`` (..., m) within each ``group`` (m,), on the host since CUDA would add in no fixed order."""
    labels = to_host(group)
    sums = [np.bincount(labels, row) for row in to_host(values).reshape(-1, len(labels))]
    return like(np.stack(sums), values).reshape(*values.shape[:-1], -1)


class _LinearMap(torch.autograd.Function):
    """Applies a square SciPy operator to each of ``rows`` (..., m), with derivatives in the rows."""

    @staticmethod
    def forward(rows: Tensor, operator: _OperatorFactory) -> Tensor:
        columns = to_host(rows).reshape(-1, rows.shape[-1]).T
        if not columns.size:
            return rows.clone()
        return like(np.ascontiguousarray(operator().matmat(columns).T).reshape(rows.shape), rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _LinearMap.apply(gradients[0], lambda: ctx.operator().H), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _LinearMap.apply(tangents[0], ctx.operator)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        rows, operator = inputs
        return _LinearMap.apply(rows.movedim(in_dims[0], 0), operator), 0


# The interface, and its forms


class NoiseCovariance(nn.Module):
    """N, the covariance of m observations' noise.

    While hyperparameters are fitted its tensors may have batch dimensions in front. Only :meth:`matrix` and
    :meth:`plus` allow for those.
    """

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        self._whitener: LinearOperator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_whitener": None}

    def diagonal(self) -> Tensor:
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """Return N as a dense matrix (..., m, m)."""
        raise NotImplementedError

    def scaled(self, factor: float) -> NoiseCovariance:
        """Return N times ``factor``."""
        raise NotImplementedError

    def plus(self, variances: Tensor) -> NoiseCovariance:
        """Return N with ``variances`` (m,) added to its diagonal."""
        raise NotImplementedError

    def subset(self, index: Tensor) -> NoiseCovariance:
        """Return the covariance of the observations at ``index``."""
        raise NotImplementedError

    def whitener(self) -> LinearOperator:
        """Return a square W with WᵀW = N⁻¹, on the host."""
        raise NotImplementedError

    def order(self) -> np.ndarray:
        """Return an order of the observations in which those with correlated errors are adjacent."""
        return np.arange(len(self.diagonal()))

    def times(self, rows: Tensor) -> Tensor:
        """Return ``rows`` (r, m) times N."""
        return rows @ self.matrix()

    def add_to(self, matrix: Tensor) -> None:
        """Add N to ``matrix`` (m, m), in place."""
        matrix.add_(self.matrix())

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply the whitener to ``rows`` (..., m), so that the product of two rows a and b becomes a N⁻¹ bᵀ."""
        return _LinearMap.apply(rows, self._cached_whitener)

    def _cached_whitener(self) -> LinearOperator:
        if self._whitener is None:
            self._whitener = self.whitener()
        return self._whitener


class IndependentNoise(NoiseCovariance):
    """A diagonal covariance."""

    variances: Tensor

    def __init__(self, variances: Tensor) -> None:
        super().__init__(variances=variances)

    def diagonal(self) -> Tensor:
        return self.variances

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.variances)

    def scaled(self, factor: float) -> IndependentNoise:
        return IndependentNoise(factor * self.variances)

    def plus(self, variances: Tensor) -> IndependentNoise:
        return IndependentNoise(self.variances + variances)

    def subset(self, index: Tensor) -> IndependentNoise:
        return IndependentNoise(self.variances[index])

    def whitener(self) -> LinearOperator:
        return aslinearoperator(sparse.diags_array(to_host(self.variances) ** -0.5))

    def times(self, rows: Tensor) -> Tensor:
        return rows * self.variances

    def add_to(self, matrix: Tensor) -> None:
        matrix.diagonal().add_(self.variances)

    def whiten(self, rows: Tensor) -> Tensor:
        return rows * self.variances.rsqrt()


class DenseNoise(NoiseCovariance):
    """Any covariance. It takes m² memory, and m³ time to factor."""

    entries: Tensor

    def __init__(self, entries: Tensor) -> None:
        super().__init__(entries=entries)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal()

    def matrix(self) -> Tensor:
        return self.entries

    def scaled(self, factor: float) -> DenseNoise:
        return DenseNoise(factor * self.entries)

    def plus(self, variances: Tensor) -> DenseNoise:
        return DenseNoise(self.entries + torch.diag_embed(variances))

    def subset(self, index: Tensor) -> DenseNoise:
        return DenseNoise(self.entries[index[:, None], index])

    def whitener(self) -> LinearOperator:
        factor = linalg.cholesky(to_host(self.entries), lower=True)
        solve = partial(linalg.solve_triangular, factor, lower=True, check_finite=False)
        return LinearOperator(factor.shape, solve, matmat=solve, rmatmat=partial(solve, trans="T"), dtype=factor.dtype)


class SerialNoise(NoiseCovariance):
    """White noise plus an Ornstein–Uhlenbeck process, which on an even grid is AR(1).

        N_ij = white_i [i = j] + sd_i sd_j exp(-|position_i - position_j| / length) [series_i = series_j]

    A Kalman filter whitens it in time linear in m, at any spacing. ``length`` is a scalar, or a batch of them.
    """

    white: Tensor
    sd: Tensor
    position: Tensor
    series: Tensor
    length: Tensor

    def __init__(self, white: Tensor, sd: Tensor, position: Tensor, series: Tensor, length: Tensor) -> None:
        super().__init__(white=white, sd=sd, position=position, series=series, length=length)

    def diagonal(self) -> Tensor:
        return self.white + self.sd.square()

    def matrix(self) -> Tensor:
        distance = (self.position[:, None] - self.position).abs()
        together = self.series[:, None] == self.series
        correlation = torch.exp(distance * (-1 / self.length)[..., None, None]) * together
        return torch.addcmul(torch.diag_embed(self.white), self.sd[..., :, None] * self.sd[..., None, :], correlation)

    def scaled(self, factor: float) -> SerialNoise:
        return SerialNoise(factor * self.white, factor**0.5 * self.sd, self.position, self.series, self.length)

    def plus(self, variances: Tensor) -> SerialNoise:
        return SerialNoise(self.white + variances, self.sd, self.position, self.series, self.length)

    def subset(self, index: Tensor) -> SerialNoise:
        return SerialNoise(self.white[index], self.sd[index], self.position[index], self.series[index], self.length)

    def order(self) -> np.ndarray:
        return np.lexsort([to_host(self.position), to_host(self.series)])

    def _decay(self, order: np.ndarray) -> np.ndarray:
        """Return the correlation (m - 1,) of each serial error with the next in ``order``."""
        position, series = to_host(self.position)[order], to_host(self.series)[order]
        gaps = np.where(np.diff(series) == 0, np.diff(position), np.inf)
        return np.exp(-gaps / float(to_host(self.length)))

    def times(self, rows: Tensor) -> Tensor:
        """The correlation matrix is L⁻¹ + L⁻ᵀ − I, where L has ones on its diagonal and minus the decay below it."""
        order = self.order()
        band = np.stack([np.ones(len(order)), np.append(-self._decay(order), 0.0)])
        columns = to_host(rows * self.sd).T[order]
        of_earlier, of_later = (dtbtrs(band, columns, uplo="L", trans=trans)[0] for trans in "NT")
        correlated = np.empty_like(columns)
        correlated[order] = of_earlier + of_later - columns
        return rows * self.white + like(correlated.T, rows) * self.sd

    def whitener(self) -> LinearOperator:
        order = self.order()
        white, sd = to_host(self.white)[order], to_host(self.sd)[order]
        return _KalmanFilter(order, sd, self._decay(order), white / sd**2)


class _KalmanFilter(LinearOperator):
    """The whitener of serial noise, which maps errors to their standardised innovations.

    In the given ``order`` and in units of ``sd``, the errors are a state of unit variance, which shrinks by ``decay``
    (m - 1,) from each to the next, plus noise of variance ``white``.
    """

    def __init__(self, order: np.ndarray, sd: np.ndarray, decay: np.ndarray, white: np.ndarray) -> None:
        super().__init__(np.float64, (len(order), len(order)))
        predicted = [1.0]  # the state's variance, given the errors before it
        for shrink, noise in zip((decay**2).tolist(), white[:-1].tolist(), strict=True):
            filtered = predicted[-1] * noise / (predicted[-1] + noise)
            predicted.append(shrink * filtered + (1 - shrink))
        total = np.array(predicted) + white
        self.order, self.sd, self.spread = order, sd[:, None], np.sqrt(total)[:, None]
        # forecast[i + 1] = memory[i] forecast[i] + gain[i] error[i], a bidiagonal system in LAPACK's band storage.
        self.gain = (decay * (predicted / total)[:-1])[:, None]
        memory = decay * (white / total)[:-1]
        self.band = np.stack([np.ones_like(total), np.append(-memory, 0.0)])

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        errors = columns[self.order] / self.sd
        inputs = np.zeros_like(errors)
        inputs[1:] = self.gain * errors[:-1]
        forecast = dtbtrs(self.band, inputs, uplo="L")[0]
        return (errors - forecast) / self.spread

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        errors = columns / self.spread
        inputs = dtbtrs(self.band, errors, uplo="L", trans="T")[0]
        errors[:-1] -= self.gain * inputs[1:]
        result = np.empty_like(errors)
        result[self.order] = errors / self.sd
        return result


class GroupedNoise(NoiseCovariance):
    """N = ``within`` + ``variance`` Z Zᵀ, where Z (m, G) marks each observation's group.

    Whitening is linear in m. Unless the groups are ``crossed``, so that ``within`` links rows of different groups,
    it is linear in G too.
    """

    groups: Tensor
    variance: Tensor

    def __init__(self, within: NoiseCovariance, groups: Tensor, variance: Tensor, crossed: bool) -> None:
        super().__init__(groups=groups, variance=variance)
        self.within, self.crossed = within, crossed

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
        group = ranks(to_host(self.groups))
        members = sparse.csc_array((np.ones(len(group)), (np.arange(len(group)), group)))
        within = self.within.whitener()
        offsets = within @ aslinearoperator(members)
        spectrum, vectors = self._diagonalise(offsets)
        kept = (1 + float(to_host(self.variance)) * spectrum) ** -0.5
        removed = aslinearoperator(sparse.diags_array((1 - kept) / spectrum))
        return within - offsets @ vectors @ removed @ vectors.H @ offsets.H @ within

    def _diagonalise(self, offsets: LinearOperator) -> tuple[np.ndarray, LinearOperator]:
        """Return the eigenvalues and eigenvectors of UᵀU."""
        m, count = offsets.shape
        gram = offsets.H @ offsets
        if not self.crossed:  # it is diagonal
            return gram.matmat(np.ones((count, 1)))[:, 0], aslinearoperator(sparse.eye_array(count))
        identity, step = np.eye(count), rows_per_chunk(m)
        pieces = [gram.matmat(identity[:, start : start + step]) for start in range(0, count, step)]
        spectrum, vectors = np.linalg.eigh(np.hstack(pieces))
        return spectrum.clip(min=np.finfo(float).eps * spectrum[-1]), aslinearoperator(vectors)


class RowwiseNoise(NoiseCovariance):
    """Noise that is independent between rows of y, with the covariances ``blocks`` (n, k, k) within them.

    The observations are at the ``rows`` and ``columns`` (M,) of y.
    """

    blocks: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(self, blocks: Tensor, rows: Tensor, columns: Tensor) -> None:
        super().__init__(blocks=blocks, rows=rows, columns=columns)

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
    """Return the covariance of all the measurements, one response after another.

    Args:
        own: The covariance of each response's measurements.
        known: (n, k, k) or (n, k, n, k). Only its entries between different responses are used.
        measured: (n, k), False at the gaps of y.
    """
    columns, rows = measured.T.nonzero().T
    if known.ndim == 3 and all(isinstance(noise, IndependentNoise) for noise in own):
        between = known - torch.diag_embed(known.diagonal(dim1=1, dim2=2))
        return RowwiseNoise(between, rows, columns).plus(torch.cat([noise.diagonal() for noise in own]))
    if len(rows) > _MAX_DENSE:
        raise ValueError(
            f"A covariance across responses, with serial noise or groups, takes at most {_MAX_DENSE:,} measurements, "
            f"not {len(rows):,}. Give sd in place of covariance, or use a subset."
        )
    if known.ndim == 3:
        whole = RowwiseNoise(known, rows, columns).matrix()
    else:
        whole = known[rows[:, None], columns[:, None], rows, columns]
    between = whole * (columns[:, None] != columns)
    return DenseNoise(between + torch.block_diag(*(noise.matrix() for noise in own)))
