"""The corrected prediction, its two parts, and pointwise bands."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows
from torchppk_emulators.shared.names import hint

from ..problem import Problem
from ..simulators.derivatives import computing
from .solution import Solution

__all__ = ["BANDS", "Prediction", "check_level", "doubts_about", "quantiles"]

BANDS = ("reality", "simulator", "discrepancy", "measurement")


def check_level(level: float) -> float:
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level!r}.")
    return float(level)


def quantiles(draws: Tensor, level: float, estimate: Tensor) -> Tensor:
    """(..., 2): the central ``level`` of ``draws`` (D, ...), stretched if need be to hold ``estimate``."""
    low, high = draws.nanquantile(like([(1 - level) / 2, (1 + level) / 2], draws), dim=0)
    return torch.stack([torch.minimum(low, estimate), torch.maximum(high, estimate)], -1)


class Prediction:
    """What ``fit.predict(x)`` gives. Tensors are (n,), or (n, k) for k responses.

    Attributes:
        mean: The estimate of reality: ``simulator + discrepancy``.
        simulator: The calibrated simulator alone.
        discrepancy: Its correction.
        lower, upper: The pointwise band for reality at ``level``, computed on first use.
    """

    def __init__(self, solution: Solution, x: Tensor, level: float) -> None:
        self._solution, self._problem = solution, solution.model.problem
        self.x, self.level = x, check_level(level)
        self._rank = max(smoother.solver.rank for smoother in solution.model.smoothers)
        unit = solution.unit
        with computing():
            self._simulator = self._problem.simulator.at(x)(unit[None])[0]
        self._discrepancy = self._in_chunks(lambda rows: solution.loss.discrepancy(unit, rows), self._rank // 4)
        self.simulator, self.discrepancy = self._for_user(self._simulator), self._for_user(self._discrepancy)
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
            centre, noisy = self._simulator + self._discrepancy, of == "measurement"
            half = self._in_chunks(lambda x, c: self._half_width(x, c, noisy), self._rank // 4, centre)
            return self._for_user(centre - half), self._for_user(centre + half)
        if not self._solution.loss.targets_l2:
            raise ValueError(f"This method does not estimate θ*, so it has no band of the {of}. Use method='ppk'.")
        estimate = self._simulator if of == "simulator" else self._discrepancy
        ends = self._in_chunks(lambda x, e: quantiles(self._draws(x, of), self.level, e), 512, estimate)
        return self._for_user(ends[..., 0]), self._for_user(ends[..., 1])

    def _half_width(self, x: Tensor, centre: Tensor, noisy: bool) -> Tensor:
        """From the mixture's mean square about ``centre``, with Student's quantile within each belief."""
        mixture, tangent = self._solution.mixture, self._solution.surface.anchor.tangent(x)
        within, between = torch.zeros_like(centre), torch.zeros_like(centre)
        for belief in mixture.beliefs:
            bases = [solver.basis(x) for solver in belief.solvers]
            trend, variance = belief.spread(x, tangent, bases)
            noise = like([prior.nugget * prior.variance * noisy for prior in belief.priors], x)
            within += trend.square().sum(-1) + variance + noise
            between += (belief.mean(tangent, bases) - centre).square()
        tail = (1 + self.level) / 2
        student = like(special.stdtrit(mixture.freedom, tail), x)
        return ((student**2 * within + special.ndtri(tail) ** 2 * between) / len(mixture.beliefs)).sqrt()

    def _draws(self, x: Tensor, of: str) -> Tensor:
        ensemble = self._solution.ensemble
        return ensemble.simulated(x) if of == "simulator" else ensemble.realities.at(x) - ensemble.simulated(x)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, level={self.level})"


def doubts_about(prediction: Prediction, problem: Problem, unit: Tensor) -> Iterator[str]:
    """Sentences about a prediction that extrapolates, or that the simulator could not make."""
    x, data = prediction.x, problem.data
    if not prediction.mean.isfinite().all():
        yield "The simulator failed or returned NaN at some of these settings, so the prediction holds NaN."
    known = torch.cat([data.settings, like([axis[:2] for axis in problem.axes], x).T])
    low, high = known.aminmax(dim=0)
    slack = 0.1 * (high - low) + 1e-6 * high.abs() * (high == low)
    for i in ((x < low - slack) | (x > high + slack)).any(0).nonzero()[:, 0].tolist():
        yield (
            f"The prediction extrapolates: {data.controls[i]} goes outside {low[i]:.6g} to {high[i]:.6g}, which the "
            "data and the domain cover. The discrepancy there is a guess."
        )
    theta = problem.space.to_user(unit[None])
    for caller in problem.simulator.emulators.values():
        yield from caller.extrapolation(x, theta)
