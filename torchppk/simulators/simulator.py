"""Any simulator, or one for each response, as a function on the unit cube with derivatives."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import like

from ..inputs.data import distinct_rows
from ..inputs.quadrature import sobol_points
from ..inputs.space import ParameterSpace
from .calling import Caller, EmulatorCaller, FunctionCaller, GraphCut
from .derivatives import autograd_agrees, by_autograd, by_differences, choose_step

__all__ = ["Evaluator", "Simulator", "silent"]


def silent() -> None:
    """The heartbeat of work that nobody watches."""


class Simulator(nn.Module):
    """``functions`` give the responses in order. ``sample`` (n, d) holds a few settings to try them on."""

    sample: Tensor
    scale: Tensor

    def __init__(
        self, functions: Sequence[Any], space: ParameterSpace, sample: Tensor, scale: Tensor, controls: list[str]
    ) -> None:
        super().__init__()
        self.space = space
        self.heartbeat: Callable[[], None] = silent
        self.register_buffer("sample", distinct_rows(sample)[0], persistent=False)
        self.register_buffer("scale", scale, persistent=False)
        trials = like(sobol_points(64, space.size, 0), sample) * 0.96 + 0.02
        self._callers = nn.ModuleList(
            EmulatorCaller(function, sample, controls, space.names)
            if isinstance(function, GPEmulator)
            else FunctionCaller(function, self.sample, space.to_user(trials))
            for function in functions
        )
        outputs = sum(caller.outputs for caller in self.callers)
        if outputs != len(scale):
            raise ValueError(
                f"The simulator gives {outputs} value(s) for each row of x, but y has {len(scale)} column(s). "
                f"It must return shape {'(n,)' if len(scale) == 1 else f'(n, {len(scale)})'}."
            )
        self.batched = all(caller.batched for caller in self.callers)
        self.autograd = all(caller.differentiable for caller in self.callers)
        self.emulated = all(isinstance(caller, EmulatorCaller) for caller in self.callers)
        self.step = 1e-4
        self.verify(trials[: 4 if self.batched else 2])

    @classmethod
    def around(cls, function: Any, theta: Tensor, nodes: Tensor) -> Simulator:
        """One response with no bounds. The unit cube is a small box about the rows of ``theta`` (B, q)."""
        low, high = theta.detach().aminmax(dim=0)
        size = torch.maximum(low.abs(), high.abs())
        margin = 0.05 * torch.where(size > 0, size, 1.0)
        space = ParameterSpace(torch.stack([low - margin, high + margin], 1), nodes.device)
        controls = [f"x[:, {i}]" for i in range(nodes.shape[1])]
        return cls([function], space, nodes[:: max(1, len(nodes) // 48)], nodes.new_ones(1), controls)

    @property
    def callers(self) -> list[Caller]:
        return [module for module in self._callers if isinstance(module, Caller)]

    @property
    def emulators(self) -> dict[int, EmulatorCaller]:
        """The emulators, by the response that each gives."""
        found, response = {}, 0
        for caller in self.callers:
            if isinstance(caller, EmulatorCaller):
                found[response] = caller
            response += caller.outputs
        return found

    @property
    def derivatives(self) -> str:
        return "autograd" if self.autograd else "finite differences"

    @property
    def rank_tolerance(self) -> float:
        """The relative error of a sensitivity, below which two of them count as the same."""
        return 1e-7 if self.autograd else max(1e-6, self.step**2)

    def verify(self, unit: Tensor) -> bool:
        """Check the derivatives at ``unit`` (B, q), and mend them. Return whether they were sound."""
        if self.emulated:
            return True
        function = self.at(self.sample).outputs
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.autograd and autograd_agrees(function, unit):
                return True
        step = choose_step(function, unit)
        sound = not self.autograd and step > self.step / 8
        self.autograd, self.step = False, step
        return sound

    def pointwise(self, unit: Tensor) -> bool:
        """Whether the output at a setting stays the same when other settings are left out of the call."""
        if self.emulated:
            return True
        whole, part = self.at(self.sample)(unit[None]), self.at(self.sample[::3])(unit[None])
        return not ((whole[:, ::3] - part).abs() > 0.02 * (1 + whole.std(1))).any()

    def at(self, x: Tensor) -> Evaluator:
        return Evaluator(self, x)


class Evaluator(nn.Module):
    """The simulator at the fixed settings ``x``.

    The user's code gets distinct rows in rising order, from the same first row each time, as an ODE
    solver needs its times.
    """

    x: Tensor
    place: Tensor

    def __init__(self, simulator: Simulator, x: Tensor) -> None:
        super().__init__()
        self.__dict__["simulator"] = simulator  # shared, and owned by the problem
        self.simulator: Simulator
        rows, place = distinct_rows(torch.cat([simulator.sample[:1], x]))
        self.register_buffer("x", rows, persistent=False)
        self.register_buffer("place", place[1:], persistent=False)
        self._bound: tuple[Tensor, list[Callable[[Tensor], Tensor]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_bound": None}

    @property
    def width(self) -> int:
        """About how many numbers one θ leads to."""
        return len(self.x) * len(self.simulator.scale)

    def outputs(self, unit: Tensor) -> Tensor:
        """The values, with whatever graph the user's code makes."""
        simulator = self.simulator
        if self._bound is None or self._bound[0] is not self.x:  # .to() replaces x
            self._bound = self.x, [c.at(self.x, lambda: simulator.heartbeat()) for c in simulator.callers]
        simulator.heartbeat()
        theta = simulator.space.to_user(unit)
        parts = [function(theta) for function in self._bound[1]]
        values = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return values.index_select(1, self.place) / simulator.scale

    def forward(self, unit: Tensor) -> Tensor:
        """(B, q) -> (B, n, k), once differentiable."""
        if not (unit.requires_grad and torch.is_grad_enabled()):
            with torch.no_grad():
                return self.outputs(unit.detach())
        if self.simulator.autograd:
            try:
                return self.outputs(unit)
            except GraphCut:
                self.simulator.autograd = False
        return by_differences(self.outputs, unit, self.simulator.step, curved=False)[0]

    def linearise(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B, n, k) and the Jacobian (B, n, k, q), both differentiable."""
        if self.simulator.autograd:
            try:
                return by_autograd(self.outputs, unit)
            except (GraphCut, RuntimeError):  # a branch that the trials did not reach
                self.simulator.autograd = False
        return by_differences(self.outputs, unit, self.simulator.step)
