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
_MOST_COMPONENTS = 6  # with a process of their own. Later ones are rough, and gain little from one.
_MOST_SEPARATE = 24  # responses, since fitting and predicting cost as many times more


class Expansion(NamedTuple):
    """For m runs, k grid points, r responses and c scores in all."""

    scores: list[Tensor]
    """For each process, its columns of the (m, c) scores."""
    loadings: Tensor
    """(k, c, r)."""
    offset: Tensor
    """(k, r)."""


class Form(Protocol):
    def processes(self, y: Tensor) -> int:
        """How many processes it would use for ``y`` (m, k, r), or 0 if it does not suit."""

    def expand(self, y: Tensor, processes: int) -> Expansion: ...


class Shared:
    """One correlation for all the outputs, each with its own mean and variance, as in RobustGaSP's ``ppgasp``."""

    def processes(self, y: Tensor) -> int:
        return 1

    def expand(self, y: Tensor, processes: int) -> Expansion:
        return _as_they_are(y) if y[0].numel() == 1 else _principal_components(y)


class Components:
    """A process for each leading principal component, and one that the others share."""

    def processes(self, y: Tensor) -> int:
        if Separate().processes(y) or y[0].numel() == 1:
            return 0
        rank = _principal_components(y).loadings.shape[1]
        return min(rank, _MOST_COMPONENTS + 1) if rank > 1 else 0

    def expand(self, y: Tensor, processes: int) -> Expansion:
        whole = _principal_components(y)
        scores = whole.scores[0].tensor_split(list(range(1, processes)), 1)
        return whole._replace(scores=list(scores))


class Separate:
    """A process for each of a few responses."""

    def processes(self, y: Tensor) -> int:
        _, points, responses = y.shape
        return responses if points == 1 and 1 < responses <= _MOST_SEPARATE else 0

    def expand(self, y: Tensor, processes: int) -> Expansion:
        whole = _as_they_are(y)
        return whole._replace(scores=list(whole.scores[0].split(1, 1)))


FORMS: dict[str, Form] = {"shared": Shared(), "components": Components(), "separate": Separate()}


def _as_they_are(y: Tensor) -> Expansion:
    identity = torch.diag(torch.ones_like(y[0, 0]))
    return Expansion([y[:, 0]], identity[None], torch.zeros_like(y[0]))


def _principal_components(y: Tensor) -> Expansion:
    """Responses may be in different units, so each is scaled. The points of one curve are not."""
    runs, points, responses = y.shape
    offset = y[0] + (y - y[0]).mean(0)  # exact where an output never changes
    centred = y - offset
    spread = centred.square().mean((0, 1)).sqrt()
    centred = centred.div_(torch.where(spread > 0, spread, 1.0)).flatten(1)
    directions, sizes, scores = torch.linalg.svd(centred.T, full_matrices=False)
    rank = min(int((sizes > _ROUNDING * sizes[0]).sum()), runs - 1)
    scores, directions = scores[:rank].T * sizes[:rank], directions[:, :rank]
    sign = torch.where(scores.amax(0) >= -scores.amin(0), 1.0, -1.0)  # the SVD's own signs are arbitrary
    loadings = (directions * sign).reshape(points, responses, rank).mT * spread
    return Expansion([scores * sign], loadings.contiguous(), offset)
