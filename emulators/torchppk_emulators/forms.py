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


class Expansion(NamedTuple):
    """For m runs, k grid points, r responses and c scores in all."""

    scores: list[Tensor]
    """For each process, its columns of the (m, c) scores."""
    loadings: Tensor
    """(k, c, r)."""
    offset: Tensor
    """(k, r)."""


class Form(Protocol):
    def plan(self, y: Tensor, shares: Tensor) -> list[bool]:
        """For each process that it would use for ``y`` (m, k, r), whether that needs lengthscales of its own.

        ``shares`` holds each principal component's share of the error that one correlation for all leaves.
        The list is empty if the form has nothing to offer beyond that.
        """

    def expand(self, y: Tensor, processes: int) -> Expansion: ...


class Shared:
    """One correlation for all the outputs, each with its own mean and variance, as in RobustGaSP's ``ppgasp``."""

    def plan(self, y: Tensor, shares: Tensor) -> list[bool]:
        return []

    def expand(self, y: Tensor, processes: int) -> Expansion:
        return _as_they_are(y) if y[0].numel() == 1 else _principal_components(y)


class Components:
    """A process for each leading principal component, and one that the others share."""

    def plan(self, y: Tensor, shares: Tensor) -> list[bool]:
        if _few_responses(y) or len(shares) == 1:
            return []
        own = (shares[:_MOST_COMPONENTS] >= _WORTH_FITTING).tolist()
        while own and not own[-1]:
            own.pop()
        return [*own, False] if 0 < len(own) < len(shares) else own

    def expand(self, y: Tensor, processes: int) -> Expansion:
        whole = _principal_components(y)
        scores = whole.scores[0].tensor_split(list(range(1, processes)), 1)
        return whole._replace(scores=list(scores))


class Separate:
    """A process for each of a few responses."""

    def plan(self, y: Tensor, shares: Tensor) -> list[bool]:
        return [True] * y.shape[2] if _few_responses(y) else []

    def expand(self, y: Tensor, processes: int) -> Expansion:
        whole = _as_they_are(y)
        return whole._replace(scores=list(whole.scores[0].split(1, 1)))


FORMS: dict[str, Form] = {"shared": Shared(), "components": Components(), "separate": Separate()}


def _few_responses(y: Tensor) -> bool:
    _, points, responses = y.shape
    return points == 1 and responses <= _MOST_SEPARATE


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
