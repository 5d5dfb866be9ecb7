"""A loss as a torch module, for the user's own training loop."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_tensor, like
from torchppk_emulators.shared.bfgs import Minima

from ..discrepancy.tuning import Tuning
from ..pilot.building import build_model
from ..pilot.model import CalibrationModel
from ..problem.problem import Problem, pose
from ..problem.quadrature import Quadrature
from ..problem.simulator.derivatives import computing
from ..problem.specification import specify
from ..search.landscape import ITERATIONS, Landscape, Scan
from .checkpoints import load_checkpoint, save_checkpoint
from .formula import Formula
from .minimise import global_minima, minimise, points_to_scan

__all__ = ["Loss", "Setting", "loss_units"]

_INSIDE = 1e-4  # how far inside its bounds a θ on a bound is put, where an optimiser can still leave it


def loss_units(problem: Problem) -> Tensor:
    """The factor from a formula's value to the user's units. Several responses have no common one."""
    scale = problem.data.scale
    return scale[0].square() if len(scale) == 1 else torch.ones_like(scale[0])


class Setting:
    """An attribute of a loss's formula. Assigning to it gives the loss a new formula."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, loss: Loss | None, owner: type | None = None) -> Any:
        return self if loss is None else getattr(loss.formula, self.name)

    def __set__(self, loss: Loss, value: Any) -> None:
        with computing():
            loss.formula = loss.formula.replace(**{self.name: value})


class Loss(nn.Module):
    """A calibration loss whose only trainable parameter is θ.

    Args:
        theta0: Where θ starts, (q,). By default at the minimum that a global search finds.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).
        With one response the value is in the squared units of y.
    """

    _kind: ClassVar[type[Formula]]
    targets_l2: ClassVar[bool]
    efficient: ClassVar[bool]
    uses_nodes: ClassVar[bool]
    formula: Formula
    pinned = Setting()

    def __init_subclass__(cls, formula: type[Formula] | None = None) -> None:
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
        kernel: Any = None,
        lam: float | str = "ml",
        nu: float = 2.5,
        folds: int = 10,
        beta: float | None = None,
        quadrature: Quadrature | str | None = None,
        noise: Any = None,
        scales: Any = None,
        solver: str = "auto",
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.register_state_dict_post_hook(save_checkpoint)
        self.register_load_state_dict_pre_hook(load_checkpoint)
        if isinstance(simulator, Formula):  # from of() or from a fit: there is nothing left to read
            self._adopt(simulator)
            return
        tuning = Tuning(kernel, lam, nu, folds, beta, solver, seed)
        options = {"quadrature": quadrature, "noise": noise, "scales": scales, "seed": seed, "device": device}
        with computing():
            problem = pose(specify(simulator, x, y, bounds, domain, **options), simulator)
            if not problem.domain.given:  # no refinement follows, so skip the coarsest rule
                problem = problem.on(problem.domain.finer(problem.quadrature) or problem.quadrature)
            start = None if theta0 is None else _read_start(theta0, problem)
            formula, minima = minimise(self._first_formula(build_model(problem, tuning)).tuned())
            self._adopt(formula)
            self.move_to(minima.point[0] if start is None else start)

    def _first_formula(self, model: CalibrationModel) -> Formula:
        return self._kind(model)

    def _adopt(self, formula: Formula) -> None:
        self.formula = formula
        self.raw_theta = nn.Parameter(torch.zeros_like(formula.model.pilot.point))

    @classmethod
    def of(cls, model: CalibrationModel, **settings: Any) -> Self:
        """The loss on a model that is already built. It is neither tuned nor searched."""
        return cls(cls._kind(model, **settings), None, None)

    def settings(self) -> dict[str, Any]:
        """What :meth:`of` needs besides the model."""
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
        return self.problem.space.report(self.raw_theta.sigmoid())

    @property
    def units(self) -> Tensor:
        """The factor from :meth:`evaluate` to the user's units."""
        return loss_units(self.problem)

    def forward(self, theta: Any = None) -> Tensor:
        raw = self.raw_theta
        points = raw.sigmoid() if theta is None else self.problem.space.to_point(like(theta, raw))
        flat = points.reshape(-1, points.shape[-1])
        values = self.formula.landscape().values(flat) if len(flat) else flat[:, 0]
        return values.reshape(points.shape[:-1]) * self.units

    def move_to(self, unit: Tensor) -> None:
        """Set θ. A start on a bound is moved just inside."""
        with torch.no_grad():
            self.raw_theta.copy_(torch.where((unit <= 0) | (unit >= 1), unit.logit(_INSIDE), unit.logit()))

    def evaluate(self, unit: Tensor) -> Tensor:
        """The loss (B,) at points (B, q) of the unit cube, for responses in units of their scale."""
        return self.formula(unit)

    @property
    def may_adapt(self) -> bool:
        """Whether the form of the loss was left to the library, and it has seen no reason to change it."""
        return False

    def tune(self) -> None:
        """Choose whatever the method needs beyond the default prior."""
        with computing():
            self.formula = self.formula.tuned()

    def landscape(self) -> Landscape:
        return self.formula.landscape()

    def scan_points(self, density: int = 1) -> Tensor:
        return points_to_scan(self.formula, density)

    def scan(self) -> Scan:
        return self.landscape().scan(self.scan_points())

    def search(self, iterations: int = ITERATIONS) -> Minima:
        """The loss's distinct local minima in the unit cube, best first."""
        with computing():
            return global_minima(self.formula, iterations)

    def discrepancy(self, unit: Tensor, x: Tensor) -> Tensor:
        """δ̂ (n, k) at ``x`` for the point ``unit`` (q,)."""
        return self.formula.discrepancy(unit, x)


def _read_start(theta0: Any, problem: Problem) -> Tensor:
    space = problem.space
    theta = torch.atleast_1d(as_tensor(theta0, "theta0", space.low.device))
    if theta.shape != space.low.shape:
        raise ValueError(f"theta0 must have shape {tuple(space.low.shape)} like bounds, not {tuple(theta.shape)}.")
    for name, value, (low, high, _) in zip(space.names, theta.tolist(), space.entries, strict=True):
        slack = 1e-7 * abs(value)  # theta0 may be float32
        if not low - slack <= value <= high + slack:
            raise ValueError(f"theta0 puts {name} at {value:g}, outside its bounds [{low:g}, {high:g}].")
    return space.to_point(theta.clamp(space.low, space.high))
