"""What all the losses share: their interface, the term of a prior, and the search for their global minimum."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.bfgs import Minima

from ..model.calibration_model import CalibrationModel
from ..model.posing import Problem
from ..problem.parameters import ParameterSpace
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
]


class PriorTerm:
    """The term −``weight`` × log π of a prior on θ. It is about 0 at the prior's mode, and 0 if there is no prior."""

    def __init__(self, space: ParameterSpace, weight: float) -> None:
        self.space, self.weight = space, weight

    def __call__(self, points: Tensor) -> Tensor:
        prior = self.space.prior
        if prior is None:
            return points.new_zeros(len(points))
        term = self.weight * (prior.peak - prior.log_density(self.space.to_user(points)))
        return torch.where(term.isfinite(), term, torch.nan)

    def expand(self, points: Tensor) -> QuadraticModel:
        """Build the quadratic model. Where the curvature is negative, as between two modes, its size stands in."""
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


def distance_on_nodes(problem: Problem, target: Tensor, values: Tensor, jacobian: Tensor) -> QuadraticModel:
    """Build the model of ‖target − yˢ‖², for the simulator's ``values`` (B, N, k) and ``jacobian`` (B, N, k, q)."""
    return sum_of_squares(problem.inner.whiten(target - values), problem.inner.whiten(jacobian.permute(0, 3, 1, 2)))


def _rescan(objective: BoxObjective, model: CalibrationModel) -> Scan:
    """Scan a later loss on points of its own or, if the budget has none, on those that least squares found best."""
    pilot, count = model.pilot, objective.budget.rescan
    points = scan_points(objective.space, count, model.options.seed, held=pilot.point) if count else pilot.promising
    return objective.scan(points)


class BatchLoss(nn.Module):
    """The formula of a loss, from points (B, q) to values (B,), for responses in units of their scale.

    It never changes. A :class:`Loss` joins one to a trainable θ, and to the user's units.
    """

    label: ClassVar[str]
    """The method's name in a checkpoint."""
    schema: ClassVar[Schema] = Schema()
    """The settings that are saved."""
    targets_l2: ClassVar[bool] = True
    """Whether the minimiser estimates θ*, the best fit in L2 over the domain."""
    efficient: ClassVar[bool] = False
    """Whether the paper's asymptotic variance is this estimator's."""
    uses_nodes: ClassVar[bool] = True
    pinned: tuple[int, ...] = ()
    """Parameters held on a bound, where δ need not be orthogonal to their sensitivities."""

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__()
        self.model, space = model, model.problem.space
        self._prior_term = None if space.prior is None else PriorTerm(space, model.temperature)

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def box(self, points: Tensor) -> Box:
        """Return the bounds, with the pinned parameters held where ``points`` (B, q) have them."""
        space = self.problem.space
        pinned = points.new_tensor([i in self.pinned for i in range(space.size)]) > 0
        return Box.of(space).holding(pinned, points)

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
        """Return the formula once the method has chosen whatever it needs beyond the default model."""
        return self

    def corrected(self, point: Tensor) -> Self:
        """Return another formula if the minimum ``point`` (q,) shows this one to be biased, and that may be mended."""
        return self

    def holding(self, pinned: tuple[int, ...]) -> Self:
        """Return the formula to minimise when θ* has these parameters on a bound. Most methods have no such rule."""
        return self

    def expand(self, points: Tensor) -> QuadraticModel:
        """Compute the loss, its gradient and its Gauss–Newton curvature."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """About how many numbers one value leads to."""
        return 2 * self.problem.at_both.width

    @property
    def needs_sensitivities(self) -> bool:
        """Whether a value costs a Jacobian."""
        return False

    @property
    def is_rough(self) -> bool:
        """Whether a looser minimum will do, because steps cost much or because the loss itself errs more."""
        return self.needs_sensitivities

    def with_prior(self, points: Tensor) -> Tensor:
        """Compute what is minimised, which is the formula plus the term of any prior on θ."""
        return self(points) if self._prior_term is None else self(points) + self._prior_term(points)

    def _expand_with_prior(self, points: Tensor) -> QuadraticModel:
        own = self.expand(points)
        return own if self._prior_term is None else own.plus(self._prior_term.expand(points))

    def objective(self) -> BoxObjective:
        problem, budget = self.problem, self.problem.simulator.budget(self.width)
        objective = BoxObjective(self.with_prior, self._expand_with_prior, problem.space, self.width, budget)
        return objective.loosened(problem.observations.count, self.is_rough)

    def discrepancy(self, point: Tensor, x: Tensor) -> Tensor:
        """Estimate δ (n, k) at ``x`` for ``point`` (q,), by default by kernel ridge regression of the residuals."""
        process = self.model.process
        residuals = self.problem.observations.residuals(self.problem.at_data(point[None]))
        return process.smooth(process.gram_and_coefficients(residuals)[1][0], x)


class EstimatedL2Loss(BatchLoss):
    """The loss ‖ζ̂ − yˢ‖², for the posterior mean ζ̂ of reality. Intervals and diagnostics centre on its minima."""

    def __init__(self, model: CalibrationModel) -> None:
        super().__init__(model)
        self.reality = model.reality()

    def misfit(self, points: Tensor) -> Tensor:
        """Return ζ̂ − yˢ (B, N, k) on the nodes, at ``points`` (B, q)."""
        return self.reality.values - self.problem.at_nodes(points)

    def forward(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.misfit(points))

    def expand(self, points: Tensor) -> QuadraticModel:
        return distance_on_nodes(self.problem, self.reality.values, *self.problem.at_nodes.linearise(points))

    @property
    def width(self) -> int:
        return 2 * self.problem.at_nodes.width

    @property
    def is_rough(self) -> bool:
        return not self.problem.quadrature.nodes.equal(self.problem.data.settings)

    @cached_property
    def scan(self) -> Scan:
        return _rescan(self.objective(), self.model)

    def search(self) -> Minima:
        """Find the local minima, best first, from those of least squares and from a scan."""
        objective = self.objective()
        known = self.model.pilot.contenders(self.problem)
        found = objective.search(known, objective.starts(self.scan) if objective.budget.rescan else known[:0])
        return follow_edge(objective, working_minima(found))


_FEW_PARAMETERS = 4  # in more, a scan that needs a Jacobian at each point is too sparse for its price


def points_to_scan(formula: BatchLoss, density: int = 1) -> Tensor:
    model, count = formula.model, density * formula.objective().budget.survey
    return even_points(model.problem.space, count, model.options.seed, held=model.pilot.point)


def _starts(formula: BatchLoss, basins: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the minima of similar losses, and further guesses from a scan where one is affordable."""
    model, objective = formula.model, formula.objective()
    known = model.pilot.contenders(formula.problem)
    if sketch := model.sketch():
        return global_minima(formula.replace(sketch)).point[:4], known[:0]
    is_too_sparse = formula.needs_sensitivities and objective.space.size > _FEW_PARAMETERS
    if (objective.budget.rescan and not is_too_sparse) or not formula.targets_l2:
        return known, objective.starts(_rescan(objective, model))
    judge = EstimatedL2Loss(model)
    basins = judge.search().point if basins is None else basins
    return judge.objective().contenders(basins), known[:0]


def global_minima(formula: BatchLoss, basins: Tensor | None = None, iterations: int | None = None) -> Minima:
    """Find the distinct local minima, best first. ``basins`` are those of the estimated L2 loss, if known."""
    objective = formula.objective()
    return follow_edge(objective, working_minima(objective.search(*_starts(formula, basins), iterations)))


def check_autograd(problem: Problem, point: Tensor) -> bool:
    """Whether an expensive simulator, which was searched by differences, has sound autograd at ``point`` (q,)."""
    simulator = problem.simulator
    if simulator.is_cheap or not simulator.differentiator.autograd:
        return False
    with simulator.sparingly(autograd=True):
        return simulator.verify(point[None])


def minimise(formula: BatchLoss, basins: Tensor | None = None) -> tuple[BatchLoss, Minima]:
    """Minimise the formula, and correct it if its minimum shows a bias. Return the one used, and its minima."""
    minima = global_minima(formula, basins)
    corrected = formula.corrected(minima.point[0])
    if corrected is formula:
        return formula, minima
    return corrected, find_again(corrected.objective(), minima.point)
