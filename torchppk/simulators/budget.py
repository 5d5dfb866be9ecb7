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
_ROUNDED = 1e-4  # 1% of a standard error: closer in, a step in single precision gains less than its rounding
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
    """The sizes of the searches and of the samples for one objective."""

    is_cheap: bool = True
    is_small: bool = True  # whether further rows in a batch cost next to nothing
    iterations: int = ITERATIONS  # the most steps of a local search
    scan: int = 0  # the points of the least-squares scan
    densest_scan: int = 16_384  # the most to which that scan may grow
    starts: int = 12  # the local searches from that scan
    line_starts: int = 12  # and those from the lines through the best point
    minima: int = 8  # the most that are polished and carried on
    rescan: int = 0  # the points on which a later loss is scanned; with none, it relies on the least-squares search
    restarts: int = 8  # the local searches from such a scan
    survey: int = 0  # the points of a scan that the user asks for, as by a rule for η
    settled: float = 0.0  # the squared standard errors within which a later loss is minimised; 0 is to the last digits
    roughly_settled: float = 0.0  # the same, for a loss that `is_rough` or a minimum that serves only as a start
    draws: int = 2048  # so many place an interval's ends to 1.5% of its width, and 512 to 3%
    candidates: int = 160  # the scanned points from which the search of a draw may start
    draw_settled: float = 1e-3  # of a draw's typical gain: it leaves errors of 3% of a standard deviation, and 0.01 10%
    sweeps: int = 30  # of the Metropolis chains that allow for a prior


def choose_budget(is_cheap: bool, q: int, width: int, options: SearchOptions, is_single: bool = False) -> Budget:
    """Choose the sizes for an objective in q parameters, each of whose values leads to about ``width`` numbers.

    ``is_single`` says that the simulator runs in single precision.
    """
    d = min(q, _SPARSE)
    budget = Budget(is_cheap, iterations=options.iterations, scan=128 * 2**d, rescan=128 * d, survey=128 * d)
    if not is_cheap or width * q > _SMALL:
        budget = budget._replace(is_small=False, scan=64 * d, starts=min(2 * q + 1, 6), line_starts=min(q, 3))
        budget = budget._replace(rescan=32 * d, restarts=3, settled=1e-6, roughly_settled=1e-6)
        budget = budget._replace(draws=512, candidates=32)
    if not is_cheap:
        budget = budget._replace(densest_scan=1024, minima=4, rescan=0, survey=24 * d)
        budget = budget._replace(roughly_settled=_NOISY, draw_settled=0.01, sweeps=4)
    if is_single:
        budget = budget._replace(settled=_ROUNDED, roughly_settled=max(budget.roughly_settled, _ROUNDED))
    return budget._replace(scan=0, rescan=0) if options.is_local else budget
