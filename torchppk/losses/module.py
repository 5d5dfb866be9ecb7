"""A loss as a torch module for the user's own training loop, and an optimiser that uses its curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.bfgs import Minima

from ..model.calibration_model import CalibrationModel
from ..model.likelihood import GPOptions
from ..model.no_controls import model_class
from ..model.posing import Problem, build_problem
from ..problem.parameters import ParameterSpace
from ..problem.quadrature import Quadrature
from ..problem.specification import parse_arguments
from ..search.marquardt import Marquardt, QuadraticModel
from ..search.objective import BoxObjective
from ..search.scan import Scan
from ..simulators.budget import ITERATIONS, SearchOptions
from ..simulators.derivatives import no_graph
from .batch_loss import BatchLoss, check_autograd, global_minima, minimise, points_to_scan
from .checkpoints import load_checkpoint, save_checkpoint

__all__ = ["LevenbergMarquardt", "Loss", "Setting", "loss_units"]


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


_INSIDE = 1e-4  # how far inside its bounds a θ on a bound is put, where an optimiser can still leave it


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
    """A calibration loss whose only trainable parameter is θ.

    Args:
        theta0: Where θ starts, by name or position. By default at the minimum that a global search finds.
        prior: With one, the loss gains −2λτ² log π(θ), so that its minimum is the mode of :class:`Posterior`.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).
        With one response the value is in the squared units of y.
    """

    _kind: ClassVar[type[BatchLoss]]
    targets_l2: ClassVar[bool]
    efficient: ClassVar[bool]
    uses_nodes: ClassVar[bool]
    formula: BatchLoss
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
    ) -> None:
        super().__init__()
        self.register_state_dict_post_hook(save_checkpoint)
        self.register_load_state_dict_pre_hook(load_checkpoint)
        if isinstance(simulator, BatchLoss):  # from of() or from a fit: there is nothing left to read
            self._adopt(simulator)
            return
        options = GPOptions(kernel, lam, nu, folds, beta, solver, seed)
        others = {"quadrature": quadrature, "noise": noise, "scales": scales, "seed": seed, "device": device}
        with no_graph():
            specification = parse_arguments(simulator, x, y, bounds, domain, theta0=theta0, prior=prior, **others)
            problem = build_problem(specification, simulator, SearchOptions(search, max_iterations))
            if not problem.domain.given:  # no refinement follows, so skip the coarsest rule
                problem = problem.on(problem.domain.finer(problem.quadrature) or problem.quadrature)
            with problem.simulator.sparingly():
                model = model_class(problem).fit(problem, options)
                formula, minima = minimise(self._first_formula(model).tuned())
            check_autograd(problem, minima.point[0])
            self._adopt(formula)
            start = problem.space.start
            self._place(minima.point[0] if theta0 is None or start is None else start)

    def _first_formula(self, model: CalibrationModel) -> BatchLoss:
        return self._kind(model)

    def _adopt(self, formula: BatchLoss) -> None:
        self.formula = formula
        self.raw_theta = nn.Parameter(torch.zeros_like(formula.model.pilot.point))

    @classmethod
    def of(cls, model: CalibrationModel, **settings: Any) -> Self:
        """The loss on a model that is already built. It is neither tuned nor searched."""
        return cls(cls._kind(model, **settings), None, None)

    def settings(self) -> dict[str, Any]:
        """Return what :meth:`of` needs besides the model."""
        return self.formula.settings()

    def on(self, quadrature: Quadrature) -> Self:
        """The same loss on other nodes."""
        return self.of(self.model.on(quadrature), **self.settings())

    @property
    def model(self) -> CalibrationModel:
        return self.formula.model

    @property
    def problem(self) -> Problem:
        return self.formula.problem

    @property
    def theta(self) -> Tensor:
        """(q,), in the user's units and always inside the bounds."""
        space = self.problem.space
        return space.report(space.from_raw(self.raw_theta))

    @property
    def units(self) -> Tensor:
        """The factor from :meth:`evaluate` to the user's units."""
        return loss_units(self.problem)

    def forward(self, theta: Any = None) -> Tensor:
        raw, space = self.raw_theta, self.problem.space
        points = space.from_raw(raw) if theta is None else space.to_point(space.read(theta))
        flat = points.reshape(-1, points.shape[-1])
        values = self.formula.objective().values(flat) if len(flat) else flat[:, 0]
        return values.reshape(points.shape[:-1]) * self.units

    def move_to(self, unit: Tensor) -> None:
        """Set θ to a point (q,) of the unit cube. One on a bound is moved just inside."""
        self._place(self.problem.space.from_cube(unit.clamp(0, 1)))

    def _place(self, point: Tensor, inside: float = _INSIDE) -> None:
        limit = math.log((1 - inside) / inside)
        with torch.no_grad():
            self.raw_theta.copy_(self.problem.space.to_raw(point).nan_to_num(posinf=limit, neginf=-limit))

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


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises a calibration loss over its θ, within the bounds. It needs no learning rate and no closure.

    Args:
        loss: Any of the library's losses. The optimiser needs its curvature, so it takes the loss, not its parameters.
        max_iter: The most trial steps in one call of :meth:`step`. A trial that raises the loss is retracted.
        damping: That of the first trial, relative to the curvature.

    Example:
        >>> loss = PPKLoss(simulator, x, y, bounds=[(0, 3)], theta0=[1.0])
        >>> optimizer = LevenbergMarquardt(loss)
        >>> for _ in range(5):
        ...     value = optimizer.step()
    """

    def __init__(self, loss: Loss, max_iter: int = 20, damping: float = 1e-3) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(f"LevenbergMarquardt takes the loss itself, such as a PPKLoss, not {type(loss).__name__}.")
        if not isinstance(max_iter, int) or max_iter < 1 or not damping > 0:
            raise ValueError(f"max_iter must be at least 1 and damping above 0, not {max_iter!r} and {damping!r}.")
        super().__init__([loss.raw_theta], {"max_iter": max_iter, "damping": damping})
        self.loss = loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "loss": self.loss}

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Move θ, and return the loss before the move, as torch's optimisers do. A closure is called once."""
        if closure is not None:
            with torch.enable_grad():
                closure()
        loss, (group,) = self.loss, self.param_groups
        with no_graph():
            before, objective = loss(), loss.formula.objective()
            if not before.isfinite():
                raise ValueError(
                    f"The simulator fails or returns NaN at theta = {loss.theta.tolist()}. Start elsewhere."
                )
            start = objective.space.from_raw(loss.raw_theta.detach())
            found = objective.descend(start[None], Marquardt(group["max_iter"], damping=group["damping"]))
            loss._place(found.point[0], inside=torch.finfo(start.dtype).eps)
        return before
