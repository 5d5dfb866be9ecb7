"""The ways to share a run's outputs among Gaussian processes.

Each form writes the outputs as ``offset + scores @ loadings``, and says which scores share a process. None
discards any part of the outputs beyond rounding.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

__all__ = ["FORMS", "Expansion", "Form"]

_ROUNDING = 1e-11  # a principal component this much smaller than the first is not kept
_MOST_COMPONENTS = 8  # with a process of their own. Later ones are rough, and gain little from one.
_WORTH_FITTING = 0.05  # the share of the error that a component must hold for its own lengthscales to matter
_MOST_SEPARATE = 24  # responses, since fitting and predicting cost as many times more
_MOST_LOADINGS = 50_000_000  # of separate curves, which take a factor of the number of responses more than y


class Expansion(NamedTuple):
    """For m runs, k grid points, r responses and c scores in all."""

    scores: list[Tensor]
    """For each process, its columns of the (m, c) scores."""
    loadings: Tensor
    """(k, c, r)."""
    offset: Tensor
    """(k, r)."""


class Form(Protocol):
    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        """For each process, the columns to fit its lengthscales to, or None to keep those of the shared form.

        ``y`` is (m, k, r). ``scores`` (m, c) are the shared form's, and ``shares`` (c,) their shares of its error.
        The list is empty if the form has nothing to offer beyond the shared one.
        """

    def expand(self, y: Tensor, processes: int) -> Expansion: ...


class Shared:
    """One correlation for all the outputs, each with its own mean and variance, as in RobustGaSP's ``ppgasp``."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        return []

    def expand(self, y: Tensor, processes: int) -> Expansion:
        if y[0].numel() == 1:
            return Expansion([y[:, 0]], torch.ones_like(y[:1]), torch.zeros_like(y[0]))
        return _principal_components(y)


class Components:
    """A process for each leading principal component, and one that the others share."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        few_numbers = y.shape[1] == 1 and y.shape[2] <= _MOST_SEPARATE  # which are better taken one by one
        worthwhile = (shares[:_MOST_COMPONENTS] >= _WORTH_FITTING).nonzero()[:, 0].tolist()
        if few_numbers or len(shares) == 1 or not worthwhile:
            return []
        processes = min(worthwhile[-1] + 2, len(shares))
        return [scores[:, [i]] if i in worthwhile else None for i in range(processes)]

    def expand(self, y: Tensor, processes: int) -> Expansion:
        whole = _principal_components(y)
        scores = whole.scores[0].tensor_split(list(range(1, processes)), 1)
        return whole._replace(scores=list(scores))


class Separate:
    """A process for each of a few responses."""

    def plan(self, y: Tensor, scores: Tensor, shares: Tensor) -> list[Tensor | None]:
        responses = y.shape[2]
        if not 1 < responses <= _MOST_SEPARATE or responses * y.numel() > _MOST_LOADINGS:
            return []
        return list(y.unbind(2))

    def expand(self, y: Tensor, processes: int) -> Expansion:
        parts = [Shared().expand(response, 1) for response in y.split(1, 2)]
        loadings = [torch.nn.functional.pad(part.loadings, (j, processes - 1 - j)) for j, part in enumerate(parts)]
        offset = torch.cat([part.offset for part in parts], 1)
        return Expansion([part.scores[0] for part in parts], torch.cat(loadings, 1), offset)


FORMS: dict[str, Form] = {"shared": Shared(), "separate": Separate(), "components": Components()}
"""From the simplest up."""


def _principal_components(y: Tensor) -> Expansion:
    """Responses may be in different units, so each is scaled. The points of one curve are not."""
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
    return Expansion([scores * sign], loadings.contiguous(), offset)
