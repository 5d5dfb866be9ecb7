"""The corrected prediction, its two parts, and pointwise bands."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

from torch import Tensor

from torchppk_emulators.shared.chunks import by_rows
from torchppk_emulators.shared.names import hint

from ..problem.simulator.derivatives import computing
from ..uncertainty.bands import check_level, half_width, quantiles
from .solution import Solution

__all__ = ["BANDS", "Prediction"]

BANDS = ("reality", "simulator", "discrepancy", "measurement")

_DRAWS_WIDTH = 512  # a chunk of settings may be a few times the usual size, since draws are made once for each chunk


class Prediction:
    """What ``fit.predict(x)`` gives. Tensors are (n,), or (n, k) for k responses.

    Attributes:
        mean: The estimate of reality: ``simulator + discrepancy``.
        simulator: The calibrated simulator alone.
        discrepancy: Its correction.
        lower, upper: The pointwise band for reality at ``level``, computed on first use.
    """

    def __init__(self, solution: Solution, x: Tensor, level: float) -> None:
        self._solution, self._problem = solution, solution.problem
        self.x, self.level = x, check_level(level)
        self._width = solution.model.process.rank // 4
        with computing():
            self._simulator = self._problem.simulator.at(x)(solution.point[None])[0]
        self._discrepancy = self._in_chunks(partial(solution.formula.discrepancy, solution.point), self._width)
        self.simulator = self._for_user(self._simulator)
        self.discrepancy = self._for_user(self._discrepancy)
        self.mean = self.simulator + self.discrepancy

    def _in_chunks(self, function: Callable[..., Tensor], width: int, *more: Tensor) -> Tensor:
        with computing():
            return by_rows(function, self.x, *more, width=(width + 16) * len(self._problem.data.scale))

    def _for_user(self, values: Tensor) -> Tensor:
        return (values * self._problem.data.scale).squeeze(1)

    @cached_property
    def _reality(self) -> tuple[Tensor, Tensor]:
        return self.band("reality")

    @property
    def lower(self) -> Tensor:
        return self._reality[0]

    @property
    def upper(self) -> Tensor:
        return self._reality[1]

    def band(self, of: str = "reality") -> tuple[Tensor, Tensor]:
        """The lower and upper ends of a pointwise band.

        Args:
            of: ``"reality"``, a new ``"measurement"`` of typical precision, the ``"simulator"`` at θ*, or the
                ``"discrepancy"`` between reality and that.
        """
        if of not in BANDS:
            raise ValueError(f"There is no band of {of!r}. {hint(of, BANDS)}")
        if of in ("reality", "measurement"):
            return self._band_about_mean(noisy=of == "measurement")
        if not self._solution.formula.targets_l2:
            raise ValueError(f"This method does not estimate θ*, so it has no band of the {of}. Use method='ppk'.")
        estimate = self._simulator if of == "simulator" else self._discrepancy
        ends = self._in_chunks(lambda x, part: quantiles(self._draws(x, of), self.level, part), _DRAWS_WIDTH, estimate)
        return self._for_user(ends[..., 0]), self._for_user(ends[..., 1])

    def _band_about_mean(self, noisy: bool) -> tuple[Tensor, Tensor]:
        centre = self._simulator + self._discrepancy
        function = partial(half_width, self._solution.uncertainty, level=self.level, noisy=noisy)
        half = self._in_chunks(function, self._width, centre)
        return self._for_user(centre - half), self._for_user(centre + half)

    def _draws(self, x: Tensor, of: str) -> Tensor:
        draws = self._solution.uncertainty.draws
        return draws.simulated(x) if of == "simulator" else draws.realities.at(x) - draws.simulated(x)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, level={self.level})"
