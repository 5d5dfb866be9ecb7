"""What the library asks of any simulator, and of one that has an error of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.codings import Coding

from ..problem.measurements import Parts
from ..problem.parameters import ParameterSpace
from ..problem.placement import Placement

__all__ = ["BatchFunction", "ErrorDraws", "GraphCut", "Names", "SimulatorAdapter", "Trials", "silent"]

BatchFunction = Callable[[Tensor], Tensor]
"""θ (B, q) in the user's units -> outputs (B, n, k). A failed row is NaN.

It may have a method ``linearise(theta)`` that gives the outputs and the Jacobian (B, n, k, q), both differentiable.
"""


def silent() -> None:
    """The heartbeat of work that nobody watches."""


class Names(NamedTuple):
    """What the problem calls the simulator's inputs and outputs."""

    controls: list[str]
    parameters: list[str]
    responses: Sequence[str] = ()
    """The columns of y. Empty unless the user named them."""
    codings: Sequence[Coding] = ()
    parts: Parts = Parts.real(["y"])
    """Which responses those columns make up."""


class Trials(NamedTuple):
    """What a function is first tried on."""

    tables: list[Tensor]
    """Settings (n, d): those that it should take, and then others in case it cannot."""
    space: ParameterSpace
    thetas: Tensor
    """(B, q), in the user's units."""
    gaps: bool = False
    """Whether some of its outputs may not be needed, so that NaN is no failure."""
    placement: Placement | None = None
    """Where a function runs, if that may be another device than that of the tables."""


class GraphCut(Exception):
    """Autograd cannot see through the simulator at some θ."""


class ErrorDraws(Protocol):
    """D random functions: what the true simulator might be, less its stand-in. All is in the user's units."""

    def prepare(self, x: Tensor) -> Any:
        """Do the part of the work that depends on ``x`` (n, d) alone, for the methods below."""

    def width(self, prepared: Any) -> int:
        """About how many numbers one draw at one θ leads to."""

    def paired(self, prepared: Any, theta: Tensor, draws: Tensor) -> Tensor:
        """Return the error (b, n, k) of draw ``draws[i]`` at ``theta[i]``, differentiable in θ."""

    def summed(self, prepared: Any, theta: Tensor, weighted: Tensor) -> Tensor:
        """Return each draw's error (D, b) at ``theta[i]``, summed with the weights ``weighted[i]`` (n, k)."""

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return each draw's error (D, n, k) at ``x[i]`` and ``theta[i]``."""


class SimulatorAdapter(nn.Module):
    """One of the user's simulators, which gives ``outputs`` of the responses."""

    function: Any
    outputs = 1
    responses: list[str] | None = None
    """The names that its outputs carry, if any."""
    offered: list[str] | None = None
    """The names of all that it could give, if some were left out from the start."""
    pairs: Sequence[int] = ()
    """The outputs that are the real part of a complex number. The next output is its imaginary part."""
    works_at: list[float] | None = None
    """A θ at which it is known to work, if it is code whose treatment of x has to be probed."""
    gives_distribution = False
    """Whether it returns a distribution, whose spread is then left out."""
    batched = True
    """Whether many θ cost little more than one."""
    is_solver = False
    """Whether one call costs much, even if it serves a batch."""
    is_single = False
    """Whether it runs in single precision, on a device that has no other."""
    work = 0
    """What one θ costs inside it, counted in outputs."""
    differentiable = True
    trusted = False
    """Whether its derivatives are right and its rows independent by construction, so that neither needs a check."""
    failure: str | None = None
    """What the simulator first raised."""

    def _hold(self, function: Any, owned: bool) -> None:
        """Keep ``function`` out of the tree of modules, where ``train()`` and optimisers would reach it."""
        object.__setattr__(self, "function", function)
        self._owned = owned

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        if self._owned:
            self.function._apply(fn)
        return super()._apply(fn, recurse)

    @property
    def borrowed(self) -> list[Any]:
        """The user's own objects, which are neither copied nor moved."""
        return [] if self._owned else [self.function]

    def select(self, places: list[int]) -> None:
        """From now on give only these of the outputs, in this order. Only outputs with names are selected."""
        raise ValueError(f"Put the columns of y in the order of the simulator's outputs, {self.responses}.")

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        """The simulator at the settings ``x``, as a function of θ."""
        raise NotImplementedError

    def at_each(self, x: Tensor, thetas: Tensor) -> Tensor | None:
        """Return the outputs (S, B, n, k) at S tables ``x`` (S, n, d), each with its own ``thetas`` (S, B, q).

        It is None unless one call can serve them all.
        """
        return None

    def draw_errors(self, count: int, rng: np.random.Generator) -> ErrorDraws | None:
        """Make ``count`` draws of the simulator's own error, or return None if it is exact."""
        return None

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the simulator was called."""
        return {}

    def record(self) -> Archive | None:
        """The simulator as plain data, or None if it is the user's code."""
        return None
