"""How freely a calibration spends its simulator: the one place where that is decided.

A simulator is *cheap* if one vectorised call serves many θ, as it does under ``torch.vmap`` and for an emulator. It is
*expensive* if it takes one θ a call, or is a solver that takes a batch but many steps. An expensive one is scanned
once, by least squares, and the later losses start from what that search found.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

__all__ = ["ITERATIONS", "Budget", "SearchOptions", "choose_budget"]

ITERATIONS = 200
"""The default for the most steps of a local search."""

_SMALL = 2**14  # numbers in a Jacobian, up to which the overhead of a step outweighs its arithmetic
_NOISY = 1e-3  # 3% of a standard error: closer in, the error of a solver makes most steps fail
_SPARSE = 4  # parameters, beyond which no affordable scan is dense, so that a scan stops growing with them


@dataclass(frozen=True)
class SearchOptions:
    """The arguments ``search`` and ``max_iterations``."""

    search: str = "global"
    iterations: int = ITERATIONS

    def __post_init__(self) -> None:
        if self.search not in ("global", "local"):
            raise ValueError(f"search must be 'global' or 'local', not {self.search!r}.")
        if not isinstance(self.iterations, int) or self.iterations < 0:
            raise ValueError(f"max_iterations must be a whole number that is not negative, not {self.iterations!r}.")

    @property
    def is_local(self) -> bool:
        return self.search == "local"


class Budget(NamedTuple):
    """The sizes of the searches and of the samples for one objective.

    Attributes:
        is_small: Whether further rows in a batch cost next to nothing.
        iterations: The most steps of a local search.
        scan, densest_scan: The points of the least-squares scan, and the most to which it may grow.
        starts, line_starts: The local searches from that scan, and from the lines through the best point.
        minima: The most minima that are polished and carried on.
        rescan, restarts: The points on which a later loss is scanned, and the searches from them. With no points, it
            relies on the least-squares search.
        survey: The points of a scan that the user asks for, as by a rule for η.
        settled: The squared standard errors within which a later loss is minimised. With 0, it is to the last digits.
        roughly_settled: The same where a step takes second derivatives, or where the minimum serves only as a start.
        draws: The draws of θ*. 2,048 place an interval's ends to 1.5% of its width, and 512 to 3%.
        candidates: The scanned points from which the search of a draw may start.
        draw_settled: The share of a typical draw's gain within which each is minimised. The errors are about its root,
            in standard deviations.
        sweeps: The sweeps of the Metropolis chains that allow for a prior.
    """

    is_cheap: bool = True
    is_small: bool = True
    iterations: int = ITERATIONS
    scan: int = 0
    densest_scan: int = 16_384
    starts: int = 12
    line_starts: int = 12
    minima: int = 8
    rescan: int = 0
    restarts: int = 8
    survey: int = 0
    settled: float = 0.0
    roughly_settled: float = 0.0
    draws: int = 2048
    candidates: int = 160
    draw_settled: float = 1e-3
    sweeps: int = 30


def choose_budget(is_cheap: bool, q: int, width: int, options: SearchOptions) -> Budget:
    """Choose the sizes for an objective in q parameters, each of whose values leads to about ``width`` numbers."""
    d = min(q, _SPARSE)
    budget = Budget(is_cheap, iterations=options.iterations, scan=128 * 2**d, rescan=128 * d, survey=128 * d)
    if not is_cheap or width * q > _SMALL:
        budget = budget._replace(is_small=False, scan=64 * d, starts=min(2 * q + 1, 6), line_starts=min(q, 3))
        budget = budget._replace(rescan=32 * d, restarts=3, settled=1e-6, roughly_settled=1e-6)
        budget = budget._replace(draws=512, candidates=32)
    if not is_cheap:
        budget = budget._replace(densest_scan=1024, minima=4, rescan=0, survey=24 * d)
        budget = budget._replace(roughly_settled=_NOISY, draw_settled=0.01, sweeps=4)
    return budget._replace(scan=0, rescan=0) if options.is_local else budget
