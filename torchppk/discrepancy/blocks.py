"""Responses whose noise is correlated must be solved together. Each set of them is a block; mostly it holds one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import like

from ..problem.observations import Observations, Response
from .covariance import Covariance
from .prior import DiscrepancyPrior
from .solvers import Solver, make_solver

__all__ = ["Block", "factor_responses", "find_blocks"]


class Block(NamedTuple):
    solver: Solver
    """Of these responses' observations, each divided by its τ. They all share its coefficients."""
    columns: list[int]

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """Rows on the block's observations, from rows (..., m) on each response's."""
        own = [parts[column] for column in self.columns]
        return own[0] if len(own) == 1 else torch.cat(own, -1)

    def total(self, parts: Sequence[Tensor]) -> Tensor:
        """The sum over the block's responses."""
        first, *others = (parts[column] for column in self.columns)
        return sum(others, first)


def find_blocks(solvers: Sequence[Solver]) -> list[Block]:
    """From each response's solver, in the order of the responses."""
    blocks: dict[int, Block] = {}
    for column, solver in enumerate(solvers):
        whole = solver.whole if isinstance(solver, _SharedSolver) else solver
        blocks.setdefault(id(whole), Block(whole, [])).columns.append(column)
    return list(blocks.values())


def factor_responses(
    observations: Observations, responses: Sequence[Response], priors: Sequence[DiscrepancyPrior], kind: str = "auto"
) -> list[Solver]:
    """A solver for each of ``responses``, which are those of ``observations`` under some noise."""
    settings = observations.data.settings
    if observations.joint is None:
        return [prior.solver(settings, response, kind) for prior, response in zip(priors, responses, strict=True)]
    covariance = _SideBySide([prior.covariance for prior in priors])
    x = torch.cat([_tagged(settings[response.rows], column) for column, response in enumerate(responses)])
    sizes = like([prior.variance for prior in priors], settings).sqrt()
    whole = make_solver(covariance, x, observations.join(responses, sizes), kind)
    return [_SharedSolver(whole, prior.covariance, column) for column, prior in enumerate(priors)]


def _tagged(x: Tensor, column: int) -> Tensor:
    return torch.cat([x, x.new_full((len(x), 1), column)], 1)


class _SideBySide(Covariance):
    """Independent processes as one, on settings that are tagged with the response in a last column."""

    def __init__(self, covariances: Sequence[Covariance]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(covariances)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix = x1.new_zeros(len(x1), len(x2))
        for column, part in enumerate(self.parts):
            left, right = ((x[:, -1] == column).nonzero()[:, 0] for x in (x1, x2))
            if len(left) and len(right):
                matrix[left[:, None], right] = part(x1[left, :-1], x2[right, :-1])
        return matrix

    def diagonal(self, x: Tensor) -> Tensor:
        variances = x.new_zeros(len(x))
        for column, part in enumerate(self.parts):
            assert isinstance(part, Covariance)
            variances = torch.where(x[:, -1] == column, part.diagonal(x[:, :-1]), variances)
        return variances


class _SharedSolver(Solver):
    """One response's view of the solver of its block. Rows are reduced by that solver, ``whole``."""

    def __init__(self, whole: Solver, covariance: Covariance, column: int) -> None:
        super().__init__()
        self.whole, self.covariance, self.column, self.rank = whole, covariance, column, whole.rank
        self.is_low_rank = whole.is_low_rank

    def basis(self, x: Tensor) -> Tensor:
        return self.whole.basis(_tagged(x, self.column))

    def unshrink(self, coefficients: Tensor) -> Tensor:
        return self.whole.unshrink(coefficients)
