"""What an emulator predicts at fixed hyperparameters, for each way of sharing its outputs among processes.

Each form writes the outputs as ``offset + scores @ loadings``, and says which scores share a Gaussian process. None
discards any part of the outputs beyond rounding. There are m runs, k grid points, r responses, c scores in all and
n rows to predict. Inputs are on the scale that the processes see, that is, with any logarithms taken.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .interpolation import Interpolation
from .kriging import Hyperparameters, Kriging
from .shared.chunks import by_rows

__all__ = ["FORMS", "Predictor", "RunOutputs", "find_folds"]


_ROUNDING = 1e-11  # a principal component this much smaller than the first is not kept
_MOST_COMPONENTS = 8  # later components are rough, and gain little from a process of their own
_WORTH_FITTING = 0.05  # the share of the error that a component must hold for its own lengthscales to matter
_MOST_SEPARATE = 24  # each response with a process of its own adds as much again to the cost
_WORTH_OF_A_CURVE = 2  # in trials, hyperparameters overfit curves about as much as twice as many single numbers
_MOST_LOADINGS = 50_000_000  # the loadings of r separate curves take up to r times the memory of y


class OutputExpansion(NamedTuple):
    """The outputs of the runs as ``offset + scores @ loadings``."""

    scores: list[Tensor]  # each process's columns of the (m, c) scores
    loadings: Tensor  # (k, c, r)
    offset: Tensor  # (k, r)


class RunOutputs:
    """The runs' outputs ``y`` (m, k, r). Their principal components are found once, however many forms are tried."""

    def __init__(self, y: Tensor) -> None:
        self.y = y

    @cached_property
    def components(self) -> OutputExpansion:
        return _principal_components(self.y)


class Shared:
    """One correlation for all the outputs, each with its own mean and variance, as in RobustGaSP's ``ppgasp``."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        """For each process, the columns to fit its lengthscales to, or None to keep those of the shared form.

        ``y`` is (m, k, r). ``scores`` (m, c) are the shared form's, and ``shares`` (c,) their shares of its error.
        The list is empty if the form has nothing to offer beyond the shared one.
        """
        return []

    def owners(self, responses: int) -> list[int]:
        """For each response, the process whose hyperparameters suit its outputs as they are."""
        return [-1] * responses

    def expand(self, outputs: RunOutputs, processes: int) -> OutputExpansion:
        y = outputs.y
        if y[0].numel() == 1:
            return OutputExpansion([y[:, 0]], torch.ones_like(y[:1]), torch.zeros_like(y[0]))
        return outputs.components


class Components(Shared):
    """A process for each leading principal component, and one that the others share."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        few_numbers = y.shape[1] == 1 and y.shape[2] <= _MOST_SEPARATE  # which are better taken one by one
        worthwhile = (shares[:_MOST_COMPONENTS] >= _WORTH_FITTING).nonzero()[:, 0].tolist()
        if few_numbers or len(shares) == 1 or not worthwhile:
            return []
        processes = min(worthwhile[-1] + 2, len(shares))
        return [scores[:, [i]] if i in worthwhile else None for i in range(processes)]

    def expand(self, outputs: RunOutputs, processes: int) -> OutputExpansion:
        whole = outputs.components
        scores = whole.scores[0].tensor_split(list(range(1, processes)), 1)
        return whole._replace(scores=list(scores))


class Separate(Shared):
    """A process for each of a few responses."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        responses = y.shape[2]
        if not 1 < responses <= _MOST_SEPARATE or responses * y.numel() > _MOST_LOADINGS:
            return []
        return list(y.unbind(2))

    def owners(self, responses: int) -> list[int]:
        return list(range(responses))

    def expand(self, outputs: RunOutputs, processes: int) -> OutputExpansion:
        parts = [Shared().expand(RunOutputs(response), 1) for response in outputs.y.split(1, 2)]
        loadings = [torch.nn.functional.pad(part.loadings, (j, processes - 1 - j)) for j, part in enumerate(parts)]
        offset = torch.cat([part.offset for part in parts], 1)
        return OutputExpansion([part.scores[0] for part in parts], torch.cat(loadings, 1), offset)


FORMS = {"shared": Shared(), "separate": Separate(), "components": Components()}
"""The forms in order of complexity."""


def _principal_components(y: Tensor) -> OutputExpansion:
    """Expand ``y`` in principal components. Each response is scaled as a whole, since their units may differ."""
    runs, points, responses = y.shape
    offset = y[0] + (y - y[0]).mean(0)  # exact where an output never changes
    centred = y - offset
    spread = centred.square().mean((0, 1)).sqrt()
    centred = centred.div_(torch.where(spread > 0, spread, 1.0)).flatten(1)
    directions, sizes, scores = torch.linalg.svd(centred.T, full_matrices=False)
    rank = int((sizes > _ROUNDING * sizes[0]).sum().clamp(1, runs - 1))
    scores, directions = scores[:rank].T * sizes[:rank], directions[:, :rank]
    sign = torch.where(scores.amax(0) >= -scores.amin(0), 1.0, -1.0)  # the SVD's own signs are arbitrary
    loadings = (directions * sign).reshape(points, responses, rank).mT * spread
    return OutputExpansion([scores * sign], loadings.contiguous(), offset)


class Predictor(nn.Module):
    """The conditioned processes and their loadings. ``hyperparameters`` has an entry for each process."""

    table: Tensor
    """(k, 1 + c, r): the offset, then the loadings."""
    scores: Tensor
    """(m, c), of the runs."""
    score_sizes: Tensor
    """(1 + c,): how much each column of the table counts in a typical run."""
    mixing: Tensor
    """(c, c): the scores' errors are the sum of its rows, each times an independent error of the row's process."""

    def __init__(
        self,
        inputs: Tensor,
        expansion: OutputExpansion,
        grid: Tensor | None,
        hyperparameters: list[Hyperparameters],
        folds: list[list[int]] | None,
    ) -> None:
        super().__init__()
        parts = zip(expansion.scores, hyperparameters, strict=True)
        self._processes = nn.ModuleList(Kriging(inputs, *part, folds) for part in parts)
        self.sizes = [scores.shape[1] for scores in expansion.scores]
        """How many of the scores each process has."""
        self.run_count = len(inputs)
        worth = _WORTH_OF_A_CURVE if len(expansion.loadings) > 1 else 1
        self.overfit = self.processes[0].kernel.overfit(worth * len(inputs), inputs.shape[1])
        self.register_buffer("scores", torch.cat(expansion.scores, 1), persistent=False)
        table = torch.cat([expansion.offset[:, None], expansion.loadings], 1)
        typical = self.scores.square().mean(0).sqrt()
        self.register_buffer("table", table, persistent=False)
        self.register_buffer("score_sizes", torch.cat([typical.new_ones(1), typical]), persistent=False)
        self.register_buffer("mixing", self._mixing(), persistent=False)
        self.interpolation = None if grid is None else Interpolation(grid, table)

    @property
    def processes(self) -> list[Kriging]:
        return [process for process in self._processes if isinstance(process, Kriging)]

    @property
    def responses(self) -> int:
        return self.table.shape[-1]

    def _mixing(self) -> Tensor:
        """Errors are correlated as the whitened scores are. For one process that is its estimated covariance.

        Processes leave different shares of their variance unexplained, so one's error is rescaled for another.
        """
        white = torch.cat([process.white for process in self.processes], 1)
        norm = white.norm(dim=0)
        unit = (white / torch.where(norm > 0, norm, 1.0)).detach()
        values, vectors = torch.linalg.eigh(unit.T @ unit)
        root = vectors * values.clamp(min=0).sqrt() @ vectors.T
        mixing = root * norm / (self.run_count - 1) ** 0.5
        if len(self.sizes) == 1:
            return mixing
        parts = zip(self.processes, self.sizes, strict=True)
        typical = torch.cat([process.held_out().share.mean().sqrt().expand(size) for process, size in parts])
        return mixing * typical / typical[:, None]

    def basis(self, along: Tensor) -> tuple[Tensor, Tensor]:
        """The offset (n, r) and the loadings (n, c, r) at the points ``along``. Without a grid n is 1."""
        table = self.table if self.interpolation is None else self.interpolation.values(along)
        return table[:, 0], table[:, 1:]

    def widened(self, loadings: Tensor, along: Tensor) -> Tensor:
        """Scale the ``loadings`` (n, c, r) at ``along`` for the scores' errors. Complete runs need no scaling."""
        return loadings

    def optimism(self) -> Tensor | float:
        """The factor (m,) by which the processes understate each left-out run's squared standardised error."""
        return 1.0

    def interpolation_error(self, along: Tensor) -> Tensor:
        """Return a root (n, 1 + c, r) of the covariance that interpolating adds. Without a grid it is (1, 0, r)."""
        if self.interpolation is None:
            return self.table[:, :0]
        return self.interpolation.error(along) * self.score_sizes[:, None]

    @property
    def _variance_factor(self) -> float:
        """The variance of Student's t, with one degree of freedom less than the runs, times the overfit."""
        return self.overfit * (self.run_count - 1) / (self.run_count - 3)

    def error_loadings(self, along: Tensor) -> Tensor:
        return self.widened(self.basis(along)[1], along)

    def _error_roots(self, loadings: Tensor) -> tuple[Tensor, ...]:
        """For each process, return the effect (n, its scores, r) of its independent errors on the outputs."""
        return (loadings.mT @ self.mixing.T).mT.split(self.sizes, 1)

    def moments(self, inputs: Tensor, along: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each (n, r), at the rows of ``inputs`` and ``along``."""

        def of_rows(inputs: Tensor, along: Tensor) -> Tensor:
            offset, loadings = self.basis(along)
            scores, shares = zip(*(process.predict(inputs) for process in self.processes), strict=True)
            mean = offset + (torch.cat(scores, 1)[:, None] @ loadings)[:, 0]
            variance = self.interpolation_error(along).square().sum(1)
            for share, root in zip(shares, self._error_roots(self.widened(loadings, along)), strict=True):
                variance = variance + self._variance_factor * share[:, None] * root.square().sum(1)
            return torch.stack([mean, variance], 1)

        width = max(self.run_count, self.table[0].numel())
        mean, variance = by_rows(of_rows, inputs, along, width=width).unbind(1)
        return mean, variance

    def covariance(self, inputs: Tensor, along: Tensor) -> Tensor:
        """Return the joint covariance (n · r, n · r), with the responses of one row side by side."""
        rows = len(inputs)

        def outer(root: Tensor) -> Tensor:
            return torch.einsum("icr,jcs->irjs", root, root).expand(rows, -1, rows, -1)

        total = outer(self.interpolation_error(along))
        for process, root in zip(self.processes, self._error_roots(self.error_loadings(along)), strict=True):
            total = total + self._variance_factor * process.covariance(inputs)[:, None, :, None] * outer(root)
        return total.reshape(rows * self.responses, rows * self.responses)

    def noise_variances(self, along: Tensor) -> Tensor:
        """Return the variance that the nuggets add to a run's outputs: (n, r), or (1, r) without a grid."""
        parts = zip(self.processes, self._error_roots(self.basis(along)[1]), strict=True)
        return torch.stack([process.nugget * root.square().sum(1) for process, root in parts]).sum(0)

    def held_out_errors(self) -> Tensor:
        """Return each run's outputs less their prediction from the other runs, (m, k, r)."""
        errors = torch.cat([process.held_out().error for process in self.processes], 1)
        return torch.tensordot(errors, self.table[:, 1:], ([1], [1]))

    def held_out_variances(self) -> Tensor:
        """Return the variances (m, k, r) that the processes expect of the leave-one-out errors."""
        shares = []
        for process in self.processes:
            held_out = process.held_out()
            change = (held_out.variance / process.outputscale).nan_to_num(1.0).mean(1)
            shares.append(held_out.share * change)
        variances = [root.square().sum(1) for root in self._error_roots(self.table[:, 1:])]
        return torch.tensordot(torch.stack(shares, 1), torch.stack(variances), 1)


_FEWEST_FOLDS = 5  # with fewer, what is left is too little to predict from
_FEWEST_ROWS = 4  # the least mean size of a fold. A θ that recurs only now and then does not mark a curve.


def find_folds(theta: Tensor) -> list[list[int]] | None:
    """Group the rows by ``theta`` (m, q), to be left out together, if they look like curves that share no grid."""
    _, fold, sizes = np.unique(theta.cpu().numpy(), axis=0, return_inverse=True, return_counts=True)
    if len(sizes) < _FEWEST_FOLDS or sizes.mean() < _FEWEST_ROWS or sizes.max() > len(fold) / 2:
        return None
    return [rows.tolist() for rows in np.split(np.argsort(fold, kind="stable"), np.cumsum(sizes)[:-1])]
