"""What all calibration losses share: θ inside its bounds, batches, a global search and a prediction."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_tensor, like
from torchppk_emulators.shared.bfgs import Minima

from ..gp.tuning import Tuning
from ..inputs.quadrature import Quadrature, default_rule
from ..problem import Problem, pose
from ..simulators.derivatives import computing
from .model import Model, build_model
from .search import ITERATIONS, Landscape, Scan, scan_points

__all__ = ["Loss", "gauss_newton", "working_minima"]


def gauss_newton(problem: Problem, unit: Tensor) -> Tensor:
    """2E, the Hessian of the L2 loss where the simulator is linear or exact."""
    return 2 * problem.gram(problem.at_nodes.linearise(unit)[1])


def working_minima(minima: Minima) -> Minima:
    if not len(minima.point):
        raise ValueError(
            "The simulator fails or returns NaN somewhere in the domain for every theta tried. "
            "Narrow the domain, or give a Quadrature whose nodes avoid that part."
        )
    return minima


class Loss(nn.Module):
    """A calibration loss whose only trainable parameter is θ.

    Args:
        theta0: Where θ starts, (q,). By default at the minimum that a global search finds.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).
        With one response the value is in the squared units of y.
    """

    targets_l2: ClassVar[bool] = True
    """Whether the minimiser estimates θ*, the best fit in L2 over the domain."""
    efficient: ClassVar[bool] = False
    """Whether the paper's asymptotic variance is this estimator's."""
    uses_nodes: ClassVar[bool] = True
    pinned: tuple[int, ...] = ()
    """Parameters held on a bound, where δ need not be orthogonal to their sensitivities."""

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
        tuning = Tuning(kernel, lam, nu, folds, beta, solver, seed)
        with computing():
            problem = pose(
                simulator,
                x,
                y,
                bounds,
                domain,
                quadrature=quadrature,
                noise=noise,
                scales=scales,
                seed=seed,
                device=device,
            )
            if not isinstance(quadrature, Quadrature):  # no refinement follows, so skip the coarsest rule
                finer = default_rule(problem.axes, quadrature, len(problem.quadrature.nodes), seed)
                problem = problem.on(finer or problem.quadrature)
            start = None if theta0 is None else _read_start(theta0, problem)
            self._attach(build_model(problem, tuning))
            self.tune()
            if start is None or self.may_adapt:
                self.move_to(self.search().point[0])
            if start is not None:
                self.move_to(start)

    @classmethod
    def of(cls, model: Model, **settings: Any) -> Self:
        """The loss on a model that is already built. It is neither tuned nor searched."""
        loss = cls.__new__(cls)
        nn.Module.__init__(loss)
        vars(loss).update(settings)
        loss._attach(model)
        return loss

    def settings(self) -> dict[str, Any]:
        """What :meth:`of` needs besides the model."""
        return {}

    def _attach(self, model: Model) -> None:
        self.model = model
        self.raw_theta = nn.Parameter(model.lam.new_zeros(model.problem.space.size))

    def on(self, quadrature: Quadrature) -> Self:
        """The same loss on other nodes."""
        return self.of(self.model.on(quadrature), **self.settings())

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def theta(self) -> Tensor:
        """(q,), in the user's units and always inside the bounds."""
        return self.problem.space.report(self.raw_theta.sigmoid())

    def move_to(self, unit: Tensor) -> None:
        """Set θ. A start on a bound is moved just inside, where an optimiser can still leave it."""
        with torch.no_grad():
            self.raw_theta.copy_(torch.where((unit <= 0) | (unit >= 1), unit.logit(1e-4), unit.logit()))

    def forward(self, theta: Any = None) -> Tensor:
        raw = self.raw_theta
        unit = raw.sigmoid() if theta is None else self.problem.space.to_unit(like(theta, raw))
        flat = unit.reshape(-1, unit.shape[-1])
        values = self.landscape().values(flat) if len(flat) else flat[:, 0]
        return values.reshape(unit.shape[:-1]) * self.units

    @property
    def units(self) -> Tensor:
        """The factor from :meth:`evaluate` to the user's units. Several responses have no common one."""
        scale = self.problem.data.scale
        return scale[0].square() if len(scale) == 1 else torch.ones_like(scale[0])

    def evaluate(self, unit: Tensor) -> Tensor:
        """The loss (B,) at points (B, q) of the unit cube, for responses in units of their scale."""
        raise NotImplementedError

    @property
    def may_adapt(self) -> bool:
        """Whether :meth:`search` can still change the form of the loss."""
        return False

    def tune(self) -> None:
        """Choose whatever the method needs beyond the default prior."""

    def landscape(self) -> Landscape:
        problem = self.problem
        width = problem.at_both.width * (1 + problem.space.size)
        return Landscape(self.evaluate, lambda unit: gauss_newton(problem, unit), width, problem.simulator.batched)

    def scan_points(self, density: int = 1) -> Tensor:
        q = self.problem.space.size
        count = density * min(q, 4) * (128 if self.problem.simulator.batched else 24)
        return scan_points(count, q, self.model.tuning.seed, self.raw_theta)

    def scan(self) -> Scan:
        return self.landscape().scan(self.scan_points())

    def search(self, iterations: int = ITERATIONS) -> Minima:
        """The loss's distinct local minima in the unit cube, best first."""
        model, landscape = self.model, self.landscape()
        if sketch := self.problem.sketch():
            small = self.of(Model(sketch, model.priors, model.tuning, model.pilot), **self.settings())
            starts = small.search().point[:4]
        else:
            starts = torch.cat([landscape.starts(self.scan()), model.pilot.minima[: 8 if landscape.cheap else 2]])
        return working_minima(landscape.minima(starts, iterations=iterations))

    def discrepancy(self, unit: Tensor, x: Tensor) -> Tensor:
        """δ̂ (n, k) at ``x`` for the point ``unit`` (q,): here the kernel ridge smoother of the residuals."""
        residuals = self.problem.residuals(self.problem.at_data(unit[None])[0])
        solvers = [smoother.solver for smoother in self.model.smoothers]
        return torch.stack([s.basis(x) @ s.reduce(r[None])[1][0] for s, r in zip(solvers, residuals, strict=True)], 1)


def _read_start(theta0: Any, problem: Problem) -> Tensor:
    space = problem.space
    theta = torch.atleast_1d(as_tensor(theta0, "theta0", space.low.device))
    if theta.shape != space.low.shape:
        raise ValueError(f"theta0 must have shape {tuple(space.low.shape)} like bounds, not {tuple(theta.shape)}.")
    for name, value, (low, high, _) in zip(space.names, theta.tolist(), space.entries, strict=True):
        slack = 1e-7 * abs(value)  # theta0 may be float32
        if not low - slack <= value <= high + slack:
            raise ValueError(f"theta0 puts {name} at {value:g}, outside its bounds [{low:g}, {high:g}].")
    return space.to_unit(theta.clamp(space.low, space.high))
