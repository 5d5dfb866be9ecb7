"""An emulator's mean at fixed settings, as a function of θ. What depends on x alone is computed once.

The mean is a level plus a linear map of the correlations in θ, so the same map turns their slopes into its Jacobian.
Shapes are those of ``Predictor``. θ is in the user's units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .extrapolation import with_logs
from .kriging import Kriging
from .predictor import Predictor
from .shared.chunks import CHUNK, by_rows, rows_per_chunk

__all__ = ["Mean", "Settings"]

_MOST_KEPT = 64 * CHUNK  # numbers that are kept between calls; with more they are computed anew, in pieces

_Map = Callable[[list[Tensor]], Tensor]
"""Each process's correlations in θ, (..., m) -> (..., n, r)."""


class Settings(NamedTuple):
    """Rows of x, split in two. Either part may have no columns."""

    own: Tensor
    """The controls that stay the same through a run."""
    along: Tensor
    """The grid's coordinates."""


class Mean:
    """``logarithmic`` (q,) marks the parameters that the processes see the logarithm of, if there are any."""

    def __init__(self, predictor: Predictor, settings: Settings, logarithmic: Tensor | None) -> None:
        self._logarithmic = logarithmic
        self._predictor, self._processes = predictor, predictor.processes
        own, along = settings
        self._theta = slice(own.shape[1], None)
        offset, loadings = predictor.basis(along)
        constants = torch.cat([process.constant for process in self._processes])
        self._level = (offset + constants @ loadings).expand(len(own), -1)
        columns = len(self._processes) * predictor.responses if along.shape[1] else len(constants)
        width = predictor.run_count * columns  # of the weights that each row keeps
        if own.shape[1] == 0:
            self._map = self._through_scores(own[:1], loadings)
        elif len(own) * width <= _MOST_KEPT:
            self._map = self._with_controls(own, loadings)
        else:
            self._map = self._in_pieces(own, loadings, rows_per_chunk(width))

    def _warp(self, theta: Tensor) -> Tensor:
        return theta if self._logarithmic is None else with_logs(theta, self._logarithmic)

    def __call__(self, theta: Tensor) -> Tensor:
        """(..., q) -> (..., n, r)."""
        warped = self._warp(theta)
        return self._level + self._map([process.correlation(warped, self._theta) for process in self._processes])

    def linearise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """(b, q) -> the values (b, n, r) and the Jacobian (b, n, r, q), both differentiable in θ."""
        warped = self._warp(theta)
        both = self._map([process.correlation_and_slopes(warped, self._theta) for process in self._processes])
        jacobian = both[:, 1:].movedim(1, -1)
        if self._logarithmic is not None:
            jacobian = jacobian / torch.where(self._logarithmic, theta, 1.0)[:, None, None]
        return self._level + both[:, 0], jacobian

    def _with_controls(self, own: Tensor, loadings: Tensor) -> _Map:
        build = self._through_scores if self._predictor.interpolation is None else self._through_outputs
        return build(own, loadings)

    def _in_pieces(self, own: Tensor, loadings: Tensor, size: int) -> _Map:
        def mapped(correlations: list[Tensor]) -> Tensor:
            pieces = []
            for start in range(0, len(own), size):
                rows = slice(start, start + size)
                its_loadings = loadings if self._predictor.interpolation is None else loadings[rows]
                pieces.append(self._with_controls(own[rows], its_loadings)(correlations))
            return torch.cat(pieces, -2)

        return mapped

    def _through_scores(self, own: Tensor, loadings: Tensor) -> _Map:
        """Where the rows share their scores or their loadings, it is cheapest to predict the scores first."""
        kept = [_weights_at(process, own, process.weights.T) for process in self._processes]
        flat_loadings, shape = loadings.transpose(0, 1).flatten(1), (len(own) * len(loadings), loadings.shape[2])

        def mapped(correlations: list[Tensor]) -> Tensor:
            parts = zip(correlations, kept, self._predictor.sizes, strict=True)
            scores = [(right @ left.T).unflatten(-1, (len(own), size)) for right, left, size in parts]
            return (torch.cat(scores, -1) @ flat_loadings).flatten(-2).unflatten(-1, shape)

        return mapped

    def _through_outputs(self, own: Tensor, loadings: Tensor) -> _Map:
        """Where each row has its own of both, the loadings are folded into the weights."""
        parts = zip(self._processes, loadings.split(self._predictor.sizes, 1), strict=True)
        kept = torch.cat([_weights_at(process, own, part.mT @ process.weights.T) for process, part in parts], 1)
        shape = (len(own), loadings.shape[2])
        return lambda correlations: (torch.cat(correlations, -1) @ kept.T).unflatten(-1, shape)


def _weights_at(process: Kriging, own: Tensor, weights: Tensor) -> Tensor:
    """(n · columns, m): ``weights`` (columns, m) or (n, columns, m), times the correlation in x."""
    correlation = by_rows(lambda rows: process.correlation(rows, slice(own.shape[1])), own, width=len(process.runs))
    return (correlation[:, None] * weights).flatten(0, 1)
