"""A loss as a torch module, for the user's own training loop."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators import CalibrationWarning
from torchppk_emulators.shared.bfgs import Minima

from ..model.calibration_model import CalibrationModel
from ..model.likelihood import GPOptions
from ..model.no_controls import model_class
from ..model.posing import Problem, build_problem
from ..problem.parameters import ParameterSpace
from ..problem.placement import Placement
from ..problem.quadrature import Quadrature
from ..problem.specification import parse_arguments
from ..problem.tensor_parameters import uncompiled
from ..search.marquardt import QuadraticModel
from ..search.objective import BoxObjective
from ..search.scan import Scan
from ..simulators.budget import ITERATIONS, SearchOptions
from ..simulators.derivatives import no_graph, without_autocast
from ..simulators.modules import LearningModule, has_own_parameters
from .batch_loss import BatchLoss, check_autograd, global_minima, minimise, points_to_scan
from .checkpoints import load_checkpoint, save_checkpoint
from .coordinates import INSIDE, Coordinates, Logits, OwnParameters

if TYPE_CHECKING:
    from ..fit import Fit

__all__ = ["Loss", "Setting", "loss_units"]


def _slopes(space: ParameterSpace, unit: Tensor) -> Tensor:
    """Differentiate each coordinate of a point with respect to its place in the unit cube."""
    with torch.enable_grad():
        leaf = unit.detach().requires_grad_()
        return torch.autograd.grad(space.from_cube(leaf).sum(), leaf)[0]


def _objective_in_cube(objective: BoxObjective) -> BoxObjective:
    space = objective.space

    def expand(unit: Tensor) -> QuadraticModel:
        (value, gradient, curvature), slopes = objective.expand(space.from_cube(unit)), _slopes(space, unit)
        return QuadraticModel(value, gradient * slopes, curvature * slopes[:, None] * slopes[:, :, None])

    cube = ParameterSpace([(0, 1)] * space.size, space.low.device).to(space.low.dtype)
    return objective._replace(
        function=lambda unit: objective.function(space.from_cube(unit)), expand=expand, space=cube
    )


def _minima_in_cube(space: ParameterSpace, minima: Minima) -> Minima:
    unit = space.to_cube(minima.point)
    slopes = _slopes(space, unit)
    return minima._replace(point=unit, hessian=minima.hessian * slopes[:, None] * slopes[:, :, None])


# Torch's optimisers compare the loss and its gradient with absolute tolerances of 1e-9 to 1e-7. A fit changes the loss
# by about 1e-5 of y's variance in its last steps, so they stall below this variance.
_SMALL_UNITS = 1e-4


def loss_units(problem: Problem) -> Tensor:
    """Return the factor from a formula's value to the user's units. Several responses have no common one."""
    scale = problem.data.scale
    return scale[0].square() if len(scale) == 1 else torch.ones_like(scale[0])


class Setting:
    """An attribute of a loss's formula. Assigning to it gives the loss a new formula."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, loss: Loss | None, owner: type | None = None) -> Any:
        return self if loss is None else getattr(loss.formula, self.name)

    def __set__(self, loss: Loss, value: Any) -> None:
        with no_graph():
            loss.formula = loss.formula.replace(**{self.name: value})


class Loss(nn.Module):
    """A calibration loss, whose trainable parameter is θ.

    Args:
        simulator: As ``calibrate`` takes it. If θ is a module's own parameters, the loss trains that very module.
        theta0: Where θ starts, by name or position. By default at the minimum that a global search finds.
        prior: With one, the loss gains −2λτ² log π(θ), so that its minimum is the mode of :class:`Posterior`.
        unitless: Whether to divide the loss by the variance of y, so that no optimiser is stalled by y's units.
        frozen: If False, the weights of a module with a ``forward(x, theta)`` get gradients too.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).
        With one response the value is in the squared units of y, unless it is ``unitless``.
    """

    _kind: ClassVar[type[BatchLoss]]
    targets_l2: ClassVar[bool]
    efficient: ClassVar[bool]
    uses_nodes: ClassVar[bool]
    formula: BatchLoss
    module: nn.Module | None
    """The user's module, if the loss trains any of its parameters."""
    raw_theta: nn.Parameter
    _placement: Placement | None
    _coordinates: Coordinates
    pinned = Setting()

    def __init_subclass__(cls, formula: type[BatchLoss] | None = None) -> None:
        super().__init_subclass__()
        if formula is not None:
            cls._kind = formula
            cls.targets_l2, cls.efficient, cls.uses_nodes = formula.targets_l2, formula.efficient, formula.uses_nodes

    def __init__(
        self,
        simulator: Any,
        x: Any,
        y: Any,
        bounds: Any = None,
        domain: Any = None,
        *,
        theta0: Any = None,
        prior: Any = None,
        kernel: Any = None,
        lam: float | str = "ml",
        nu: float = 2.5,
        folds: int = 10,
        beta: float | None = None,
        quadrature: Quadrature | str | None = None,
        noise: Any = None,
        scales: Any = None,
        solver: str = "auto",
        search: str = "global",
        max_iterations: int = ITERATIONS,
        seed: int = 0,
        device: str | torch.device | None = None,
        unitless: bool = False,
        frozen: bool = True,
    ) -> None:
        super().__init__()
        self.unitless, self._placement = bool(unitless), None
        self.module = None
        self.register_state_dict_post_hook(save_checkpoint)
        self.register_load_state_dict_pre_hook(load_checkpoint)
        if isinstance(simulator, BatchLoss):  # from of() or from a fit: there is nothing left to read
            self._adopt(simulator)
            return
        options = GPOptions(kernel, lam, nu, folds, beta, solver, seed)
        others = {"quadrature": quadrature, "noise": noise, "scales": scales, "seed": seed, "device": device}
        with no_graph():
            specification = parse_arguments(simulator, x, y, bounds, domain, theta0=theta0, prior=prior, **others)
            owns_theta = has_own_parameters(simulator, specification.space.names)
            function = simulator if frozen or owns_theta else LearningModule(simulator)
            problem = build_problem(specification, function, SearchOptions(search, max_iterations))
            if not problem.domain.given:  # no refinement follows, so skip the coarsest rule
                problem = problem.on(problem.domain.finer(problem.quadrature) or problem.quadrature)
            with problem.simulator.sparingly():
                model = model_class(problem).fit(problem, options)
                formula, minima = minimise(self._first_formula(model).tuned())
            check_autograd(problem, minima.point[0])
            if function is not simulator and not problem.simulator.differentiator.autograd:
                raise ValueError("frozen=False needs autograd's first and second derivatives of the module.")
            if owns_theta or not frozen:
                self.module = uncompiled(simulator)
            self._adopt(formula, owns_theta)
            start = problem.space.start
            self._place(start if start is not None and (owns_theta or theta0 is not None) else minima.point[0])
            for sentence in self._obstacles():
                warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        self._join_data(specification.placement)

    def _first_formula(self, model: CalibrationModel) -> BatchLoss:
        return self._kind(model)

    def _adopt(self, formula: BatchLoss, owns_theta: bool = False) -> None:
        space, best = formula.problem.space, formula.model.pilot.point
        self.formula = formula
        self._coordinates = OwnParameters(space) if owns_theta else Logits(space, best)
        self.register_parameter("raw_theta", None if owns_theta else nn.Parameter(torch.zeros_like(best)))

    def _obstacles(self) -> Iterator[str]:
        """Say what would keep a gradient method from the minimum."""
        problem, pilot = self.problem, self.model.pilot
        if self.units < _SMALL_UNITS:
            yield (
                f"y is in such small units that the loss is of the order of {float(self.units):.0e}, at which Adam and "
                "L-BFGS stall. Give the loss unitless=True."
            )
        jacobian = problem.at_both.linearise(torch.stack([self._point(), pilot.point]))[1]
        is_flat = (jacobian == 0).flatten(0, -2).all(0) | (pilot.steps.width > 0)
        if is_flat.any():
            yield (
                f"The simulator has no gradient in {problem.space.list_names(is_flat)}, since it moves in steps or not "
                "at all, so training may not move that. Smooth any comparison or rounding, or use calibrate()."
            )

    def _join_data(self, placement: Placement) -> Self:
        """Move to the data's device, so that a step never waits on it. Without float64 there, the algebra stays."""
        if placement.is_split and placement.dtype == torch.float64:
            module, self.module = self.module, None  # the user's own stays where it is
            self.to(placement.device).module = module
        elif placement.is_split:
            self._placement = placement
        return self

    def _deliver(self, result: Tensor) -> Tensor:
        return result if self._placement is None else self._placement.deliver(result)

    def _point(self) -> Tensor:
        return self._coordinates.point(self)

    def _place(self, point: Tensor, inside: float = INSIDE) -> None:
        self._coordinates.place(self, point, inside)

    def to_fit(self, progress: bool = True) -> Fit:
        """Return the full :class:`Fit` at the present θ. It warns if training stopped short, or in a worse basin."""
        from ..training import fit_of

        return fit_of(self, progress)

    def __repr__(self) -> str:
        data, space = self.problem.data, self.problem.space
        settings = {name: value for name, value in self.settings().items() if name in ("eta", "penalty")}
        parts = [textwrap.shorten(space.describe(self._point().detach()), 200), f"{len(data.y)} measurements"]
        parts += [f"{name}={value!r}" for name, value in (settings | {"unitless": self.unitless}).items()]
        return f"{type(self).__name__}({', '.join(parts)})"

    @classmethod
    def of(cls, model: CalibrationModel, **settings: Any) -> Self:
        """The loss on a model that is already built. It is neither tuned nor searched."""
        return cls(cls._kind(model, **settings), None, None)

    def settings(self) -> dict[str, Any]:
        """Return what :meth:`of` needs besides the model."""
        return self.formula.settings()

    def on(self, quadrature: Quadrature) -> Self:
        """The same loss on other nodes."""
        other = self.of(self.model.on(quadrature), **self.settings())
        other.unitless = self.unitless
        return other

    @property
    def model(self) -> CalibrationModel:
        return self.formula.model

    @property
    def problem(self) -> Problem:
        return self.formula.problem

    @property
    def theta(self) -> Tensor:
        """(q,), in the user's units and always inside the bounds."""
        return self._deliver(self.problem.space.report(self._point()))

    @property
    def units(self) -> Tensor:
        """The factor from :meth:`evaluate` to the user's units."""
        units = loss_units(self.problem)
        return torch.ones_like(units) if self.unitless else units

    def forward(self, theta: Any = None, *data: Any) -> Tensor:
        if data:
            raise TypeError("A loss holds its measurements already, and takes no batch of data. Call loss() alone.")
        if torch.compiler.is_compiling():  # it cannot trace autograd within autograd
            return torch.compiler.disable(self._value)(theta)
        return self._value(theta)

    def _value(self, theta: Any) -> Tensor:
        space = self.problem.space
        points = self._point() if theta is None else space.to_point(space.read(theta))
        flat = points.reshape(-1, points.shape[-1])
        if self.module is not None and torch.is_grad_enabled() and not flat.requires_grad:
            flat = flat.detach().requires_grad_()  # so that the graph is kept for the module's weights
        with without_autocast():
            values = self.formula.with_prior(flat) if len(flat) == 1 else self._values(flat)
        return self._deliver(values.reshape(points.shape[:-1]) * self.units)

    def _values(self, points: Tensor) -> Tensor:
        return self.formula.objective().values(points) if len(points) else points[:, 0]

    def move_to(self, unit: Tensor) -> None:
        """Set θ to a point (q,) of the unit cube. One on a bound is moved just inside."""
        self._place(self.problem.space.from_cube(unit.clamp(0, 1)))

    def evaluate(self, unit: Tensor) -> Tensor:
        """Compute the loss (B,) at points (B, q) of the unit cube, for responses in units of their scale."""
        return self.formula.objective().function(self.problem.space.from_cube(unit))

    @property
    def may_adapt(self) -> bool:
        """Whether the form of the loss was left to the library, and it has seen no reason to change it."""
        return False

    def tune(self) -> None:
        """Choose whatever the method needs beyond the default prior."""
        with no_graph():
            self.formula = self.formula.tuned()

    def landscape(self) -> BoxObjective:
        return _objective_in_cube(self.formula.objective())

    def scan_points(self, density: int = 1) -> Tensor:
        return self.problem.space.to_cube(points_to_scan(self.formula, density))

    def scan(self) -> Scan:
        return self.landscape().scan(self.scan_points())

    def search(self, iterations: int = ITERATIONS) -> Minima:
        """Find the loss's distinct local minima in the unit cube, best first."""
        with no_graph():
            return _minima_in_cube(self.problem.space, global_minima(self.formula, iterations=iterations))

    def discrepancy(self, unit: Tensor, x: Tensor) -> Tensor:
        """Estimate δ (n, k) at ``x`` for the point ``unit`` (q,)."""
        return self.formula.discrepancy(self.problem.space.from_cube(unit), x)
