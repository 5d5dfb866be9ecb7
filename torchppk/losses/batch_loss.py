"""What all the losses share: their interface, the term of a prior, and the search for their global minimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.bfgs import Minima

from ..model.calibration_model import CalibrationModel
from ..model.posing import Problem
from ..problem.parameters import ParameterSpace
from ..problem.quadrature import Quadrature
from ..search.marquardt import Box, QuadraticModel, sum_of_squares
from ..search.objective import BoxObjective, find_again, follow_edge, working_minima
from ..search.scan import Scan, even_points, scan_points

__all__ = [
    "BatchLoss",
    "EstimatedL2Loss",
    "PriorTerm",
    "check_autograd",
    "distance_on_nodes",
    "global_minima",
    "minimise",
    "points_to_scan",
    "temperature",
]


# What a prior adds to a loss.
#
# The paper's Bayesian form is π(θ) exp(−L(θ) / T) with T = 2λτ², so its mode minimises L(θ) − T log π(θ).


def temperature(model: CalibrationModel) -> float:
    """T = 2λτ², which is 2σ² / n."""
    return 2 * model.process.lam * model.process.typical_variance


class PriorTerm:
    """−``weight`` × log π as a function of points. It is about 0 at the prior's mode, and 0 if there is no prior."""

    def __init__(self, space: ParameterSpace, weight: float) -> None:
        self.space, self.weight = space, weight

    def __call__(self, points: Tensor) -> Tensor:
        prior = self.space.prior
        if prior is None:
            return points.new_zeros(len(points))
        term = self.weight * (prior.peak - prior.log_density(self.space.to_user(points)))
        return torch.where(term.isfinite(), term, torch.nan)

    def expand(self, points: Tensor) -> QuadraticModel:
        """Where the prior curves the wrong way, as between the modes of a mixture, the size of that stands in."""
        space = self.space
        assert space.prior is not None
        gradient, hessian = space.prior.derivatives(space.report(points))
        stretch = space.stretch(points)
        gradient = gradient[:, space.free] * stretch
        hessian = hessian[:, space.free][:, :, space.free] * stretch[:, None] * stretch[:, :, None]
        return QuadraticModel(self(points), -self.weight * gradient, self.weight * _absolute(hessian))


def _absolute(matrices: Tensor) -> Tensor:
    size = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    outer = size[:, None] * size[:, :, None]
    values, vectors = torch.linalg.eigh((matrices / outer).nan_to_num(0.0, 0.0, 0.0))
    return vectors * values.abs()[:, None] @ vectors.mT * outer


def with_prior(landscape: BoxObjective, model: CalibrationModel) -> BoxObjective:
    if landscape.space.prior is None:
        return landscape
    term = PriorTerm(landscape.space, temperature(model))
    return landscape._replace(
        function=lambda points: landscape.function(points) + term(points),
        expand=lambda points: landscape.expand(points).plus(term.expand(points)),
    )


def distance_on_nodes(problem: Problem, target: Tensor, values: Tensor, jacobian: Tensor) -> QuadraticModel:
    """Of ‖target − yˢ‖², for the simulator's ``values`` (B, N, k) and ``jacobian`` (B, N, k, q) on the nodes."""
    return sum_of_squares(problem.inner.whiten(target - values), problem.inner.whiten(jacobian.permute(0, 3, 1, 2)))


def objective_of(
    function: Callable[[Tensor], Tensor],
    expand: Callable[[Tensor], QuadraticModel],
    width: int,
    model: CalibrationModel,
    roughly: bool = False,
) -> BoxObjective:
    """A loss with the term of any prior on θ."""
    problem = model.problem
    landscape = BoxObjective(function, expand, problem.space, width, problem.simulator.budget(width))
    return with_prior(landscape.loosened(problem.observations.count, roughly), model)


def _rescan(landscape: BoxObjective, model: CalibrationModel) -> Scan:
    """Scan a later loss on points of its own or, if the budget has none, on those that least squares found best."""
    pilot, count = model.pilot, landscape.budget.rescan
    points = scan_points(landscape.space, count, model.tuning.seed, held=pilot.point) if count else pilot.promising
    return landscape.scan(points)


class BatchLoss(nn.Module):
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

    def box(self, points: Tensor) -> Box:
        """The bounds, with the pinned parameters held where ``points`` (B, q) have them."""
        space = self.problem.space
        pinned = points.new_tensor([i in self.pinned for i in range(space.size)]) > 0
        return Box(space.lower, space.upper).holding(pinned, points)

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

    def expand(self, points: Tensor) -> QuadraticModel:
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

    def landscape(self) -> BoxObjective:
        """What is minimised: the formula, and the term of any prior on θ."""
        return objective_of(self, self.expand, self.width, self.model, roughly=self.needs_sensitivities)

    def discrepancy(self, point: Tensor, x: Tensor) -> Tensor:
        """δ̂ (n, k) at ``x`` for ``point`` (q,): by default the kernel ridge smoother of the residuals."""
        process = self.model.process
        residuals = self.problem.observations.residuals(self.problem.at_data(point[None]))
        return process.smooth(process.gram_and_coefficients(residuals)[1][0], x)


class EstimatedL2Loss:
    """ζ̂ is the posterior mean of reality under the model's own priors."""

    def __init__(self, model: CalibrationModel, scan: Scan | None = None) -> None:
        """``scan`` may come from other nodes, since it only tells where to look."""
        self.model, self.problem, self.reality = model, model.problem, model.reality()
        self._scan = scan

    def on(self, rule: Quadrature) -> EstimatedL2Loss:
        """The same loss on other nodes. A scan of its own is carried over."""
        return EstimatedL2Loss(self.model.on(rule), self.scan if self.landscape.budget.rescan else None)

    def discrepancy(self, points: Tensor) -> Tensor:
        """(B, q) -> (B, N, k)."""
        return self.reality.values - self.problem.at_nodes(points)

    def __call__(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.discrepancy(points))

    def expand(self, points: Tensor) -> QuadraticModel:
        return distance_on_nodes(self.problem, self.reality.values, *self.problem.at_nodes.linearise(points))

    @property
    def landscape(self) -> BoxObjective:
        """With the term of any prior on θ."""
        roughly = not self.problem.quadrature.nodes.equal(self.problem.data.settings)  # a quadrature errs more
        return objective_of(self, self.expand, 2 * self.problem.at_nodes.width, self.model, roughly)

    @cached_property
    def scan(self) -> Scan:
        return self._scan or _rescan(self.landscape, self.model)

    def search(self) -> Minima:
        """The local minima, best first, from those of least squares and from a scan."""
        landscape = self.landscape
        known = self.model.pilot.contenders(self.problem)
        found = landscape.search(known, landscape.starts(self.scan) if landscape.budget.rescan else known[:0])
        return follow_edge(landscape, working_minima(found))


_FEW_PARAMETERS = 4  # in more, a scan that needs a Jacobian at each point is too sparse for its price


def points_to_scan(formula: BatchLoss, density: int = 1) -> Tensor:
    model, count = formula.model, density * formula.landscape().budget.survey
    return even_points(model.problem.space, count, model.tuning.seed, held=model.pilot.point)


def _starts(formula: BatchLoss, basins: Tensor | None) -> tuple[Tensor, Tensor]:
    """Minima of like losses, and guesses."""
    model, landscape = formula.model, formula.landscape()
    known = model.pilot.contenders(formula.problem)
    if sketch := model.sketch():
        return global_minima(formula.replace(sketch)).point[:4], known[:0]
    is_too_sparse = formula.needs_sensitivities and landscape.space.size > _FEW_PARAMETERS
    if (landscape.budget.rescan and not is_too_sparse) or not formula.targets_l2:
        return known, landscape.starts(_rescan(landscape, model))
    judge = EstimatedL2Loss(model)
    basins = judge.search().point if basins is None else basins
    return judge.landscape.contenders(basins), known[:0]


def global_minima(formula: BatchLoss, basins: Tensor | None = None, iterations: int | None = None) -> Minima:
    """The distinct local minima, best first. ``basins`` are those of the estimated L2 loss, if they are known."""
    landscape = formula.landscape()
    return follow_edge(landscape, working_minima(landscape.search(*_starts(formula, basins), iterations)))


def check_autograd(problem: Problem, point: Tensor) -> bool:
    """Whether an expensive simulator, which was searched by differences, has sound autograd at ``point`` (q,)."""
    simulator = problem.simulator
    if simulator.is_cheap or not simulator.differentiator.autograd:
        return False
    with simulator.with_autograd():
        return simulator.verify(point[None])


def minimise(formula: BatchLoss, basins: Tensor | None = None) -> tuple[BatchLoss, Minima]:
    """The formula, corrected if its minimum shows a bias, and the minima of that one."""
    minima = global_minima(formula, basins)
    corrected = formula.corrected(minima.point[0])
    if corrected is formula:
        return formula, minima
    return corrected, find_again(corrected.landscape(), minima.point)
