"""What every method's loss offers to a search and to a prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema

from ..pilot.model import CalibrationModel
from ..problem.problem import Problem
from ..search.landscape import Landscape
from ..search.objective import Expansion, sum_of_squares
from .prior_term import with_prior

__all__ = ["Formula", "distance_on_nodes", "landscape_of"]

_SETTLED = 1e-6  # squared standard errors


def distance_on_nodes(problem: Problem, target: Tensor, values: Tensor, jacobian: Tensor) -> Expansion:
    """Of ‖target − yˢ‖², for the simulator's ``values`` (B, N, k) and ``jacobian`` (B, N, k, q) on the nodes."""
    return sum_of_squares(problem.inner.whiten(target - values), problem.inner.whiten(jacobian.permute(0, 3, 1, 2)))


def landscape_of(
    function: Callable[[Tensor], Tensor], expand: Callable[[Tensor], Expansion], width: int, model: CalibrationModel
) -> Landscape:
    """A loss with the term of any prior on θ. Where steps are dear, it is not settled to the last digits."""
    problem = model.problem
    landscape = Landscape(function, expand, problem.space, width, problem.simulator.batched)
    if not landscape.is_small:
        landscape = landscape._replace(tolerance=max(landscape.tolerance, _SETTLED / problem.observations.count))
    return with_prior(landscape, model)


class Formula(nn.Module):
    """A loss as a function of points (B, q) -> (B,), for responses in units of their scale. It never changes."""

    label: ClassVar[str]
    """The method's name in a checkpoint."""
    schema: ClassVar[Schema] = Schema()
    """Of the settings."""
    targets_l2: ClassVar[bool] = True
    """Whether the minimiser estimates θ*, the best fit in L2 over the domain."""
    efficient: ClassVar[bool] = False
    """Whether the paper's asymptotic variance is this estimator's."""
    uses_nodes: ClassVar[bool] = True
    pinned: tuple[int, ...] = ()
    """Parameters held on a bound, where δ need not be orthogonal to their sensitivities."""

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__()
        self.model = model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments besides the model."""
        return self.schema.arguments(self.record())

    def record(self) -> Archive:
        """The settings, as they are saved."""
        return self.schema.record(self)

    @classmethod
    def restore(cls, model: CalibrationModel, saved: Archive) -> Self:
        return cls(model, **cls.schema.arguments(saved))

    def replace(self, model: CalibrationModel | None = None, **settings: Any) -> Self:
        """The same formula on another model, or with other settings."""
        return type(self)(model or self.model, **(self.settings() | settings))

    def tuned(self) -> Self:
        """The formula once the method has chosen whatever it needs beyond the default model."""
        return self

    def corrected(self, point: Tensor) -> Self:
        """Another formula, if the minimum ``point`` (q,) shows this one to be biased and that may be mended."""
        return self

    def holding(self, pinned: tuple[int, ...]) -> Self:
        """The formula to minimise when θ* has these parameters on a bound. Most methods have no such rule."""
        return self

    def expand(self, points: Tensor) -> Expansion:
        """The loss, its gradient and its Gauss–Newton curvature."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """About how many numbers one value leads to."""
        return 2 * self.problem.at_both.width

    @property
    def needs_sensitivities(self) -> bool:
        """Whether a value costs a Jacobian."""
        return False

    def landscape(self) -> Landscape:
        """What is minimised: the formula, and the term of any prior on θ."""
        return landscape_of(self, self.expand, self.width, self.model)

    def discrepancy(self, point: Tensor, x: Tensor) -> Tensor:
        """δ̂ (n, k) at ``x`` for ``point`` (q,): by default the kernel ridge smoother of the residuals."""
        process = self.model.process
        residuals = self.problem.observations.residuals(self.problem.at_data(point[None]))
        return process.smooth(process.reduce(residuals)[1][0], x)
