"""Any simulator, or one for each response, as a function of points with derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import like

from ..parameters import ParameterSpace
from ..quadrature import sobol_points
from ..rows import distinct_rows, thin
from .caller import Batched, Caller
from .differentiator import Differentiator
from .emulated import EmulatorCaller
from .function import FunctionCaller

__all__ = ["Evaluator", "Simulator", "silent"]

_TRIALS = 64  # values of θ at which a simulator may fail before it is given up
_TRIAL_MARGIN = 0.02  # the share of the bounds that trials keep away from each end, where simulators often fail
_SMALLEST_TRIAL = 1e-12
_SMALL_BATCH = 2**15  # numbers in a Jacobian up to which the passes of autograd cost more than their arithmetic
_TRIAL_NODES = 48
_BOX_MARGIN = 0.05  # of the box about a kernel's θ, relative to its size: room for finite differences
_ROW_EFFECT = 0.02  # a change, in units of scale, that is more than an adaptive solver's own error


def silent() -> None:
    """The heartbeat of work that nobody watches."""


def _trial_points(space: ParameterSpace) -> Tensor:
    """The user's start, points between the bounds, and points ever nearer 0, for the bounds may be careless."""
    unit = like(sobol_points(_TRIALS, space.size, 0), space.low) * (1 - 2 * _TRIAL_MARGIN) + _TRIAL_MARGIN
    spread = space.from_cube(unit)
    shrunk = space.clamp(spread * like(np.geomspace(1, _SMALLEST_TRIAL, _TRIALS), unit)[:, None])
    points = torch.cat([spread, shrunk])
    return points if space.start is None else torch.cat([space.start[None], points])


def _make_caller(function: Any, space: ParameterSpace, sample: Tensor, controls: list[str], trials: Tensor) -> Caller:
    if isinstance(function, GPEmulator):
        return EmulatorCaller(function, sample, controls, space.names)
    return FunctionCaller(function, sample, space.to_user(trials))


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
        trials = _trial_points(space)
        callers = [_make_caller(function, space, self.sample, controls, trials) for function in functions]
        self._callers = nn.ModuleList(callers)
        _check_outputs(sum(caller.outputs for caller in callers), len(scale))
        self.batched = all(caller.batched for caller in callers)
        self.trusted = all(caller.trusted for caller in callers)
        self.differentiator = Differentiator(all(caller.differentiable for caller in callers), space.size)

    @classmethod
    def around(cls, function: Any, theta: Tensor, nodes: Tensor) -> Simulator:
        """One response with no bounds. Its space is a small box about the rows of ``theta`` (B, q)."""
        low, high = theta.detach().aminmax(dim=0)
        size = torch.maximum(low.abs(), high.abs())
        margin = _BOX_MARGIN * torch.where(size > 0, size, 1.0)
        space = ParameterSpace(torch.stack([low - margin, high + margin], 1), nodes.device)
        controls = [f"x[:, {i}]" for i in range(nodes.shape[1])]
        simulator = cls([function], space, thin(nodes, _TRIAL_NODES), nodes.new_ones(1), controls)
        simulator.verify(_trial_points(space)[: 4 if simulator.batched else 1])
        return simulator

    @property
    def callers(self) -> list[Caller]:
        return [module for module in self._callers if isinstance(module, Caller)]

    @property
    def by_response(self) -> dict[int, Caller]:
        """The callers, by the first response that each gives."""
        found, response = {}, 0
        for caller in self.callers:
            found[response] = caller
            response += caller.outputs
        return found

    @property
    def emulators(self) -> dict[int, EmulatorCaller]:
        """The emulators, by the first response that each gives."""
        return {j: caller for j, caller in self.by_response.items() if isinstance(caller, EmulatorCaller)}

    def verify(self, points: Tensor, settled: bool = True) -> bool:
        """Check the derivatives at ``points`` (B, q), and mend them. Return whether they were sound."""
        return self.trusted or self.differentiator.verify(self.at(self.sample).outputs, self.space, points, settled)

    def pointwise(self, point: Tensor) -> bool:
        """Whether the output at a setting stays the same when other settings are left out of the call."""
        if self.trusted:
            return True
        whole = self.at(self.sample)(point[None])
        part = self.at(self.sample[::3])(point[None])
        return not ((whole[:, ::3] - part).abs() > _ROW_EFFECT * (1 + whole.std(1))).any()

    def at(self, x: Tensor) -> Evaluator:
        return Evaluator(self, x)

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the simulators were called."""
        return {label: text for caller in self.callers for label, text in caller.remarks().items()}


def _check_outputs(outputs: int, responses: int) -> None:
    if outputs != responses:
        shape = "(n,)" if responses == 1 else f"(n, {responses})"
        raise ValueError(
            f"The simulator gives {outputs} value(s) for each row of x, but y has {responses} column(s). "
            f"It must return shape {shape}."
        )


class Evaluator(nn.Module):
    """The simulator at the fixed settings ``x``.

    The user's code gets distinct rows in rising order, from the same first row each time, as an ODE
    solver needs its times.
    """

    x: Tensor
    place: Tensor

    def __init__(self, simulator: Simulator, x: Tensor) -> None:
        super().__init__()
        self.simulator = simulator
        rows, place = distinct_rows(torch.cat([simulator.sample[:1], x]))
        self.register_buffer("x", rows, persistent=False)
        self.register_buffer("place", place[1:], persistent=False)
        self._functions: list[Batched] = []
        """The callers at ``x``. They hold tensors, so they are made anew after a move or a copy."""

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._functions = []
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_functions": []}

    @property
    def width(self) -> int:
        """About how many numbers one θ leads to."""
        return len(self.x) * len(self.simulator.scale)

    def outputs(self, points: Tensor) -> Tensor:
        """The values, with whatever graph the user's code makes."""
        simulator = self.simulator
        if not self._functions:
            with torch.inference_mode(False):  # what is kept must serve later gradients too
                self._functions = [caller.at(self.x, lambda: simulator.heartbeat()) for caller in simulator.callers]
        simulator.heartbeat()
        theta = simulator.space.to_user(points)
        parts = [function(theta) for function in self._functions]
        values = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return values[:, self.place] / simulator.scale

    def forward(self, points: Tensor) -> Tensor:
        """(B, q) -> (B, n, k), once differentiable."""
        return self.simulator.differentiator.values(self.outputs, self.simulator.space, points)

    def linearise(self, points: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        """The values (B, n, k) and the Jacobian (B, n, k, q), both differentiable unless ``rough``."""
        simulator = self.simulator
        at_once = simulator.batched and points.numel() * self.width <= _SMALL_BATCH
        return simulator.differentiator.linearise(self.outputs, simulator.space, points, at_once=at_once, rough=rough)

    def bend(self, point: Tensor, loads: Tensor) -> Tensor:
        """(q, q): the Hessian at ``point`` (q,) of the outputs, summed with the weights ``loads`` (n, k)."""
        return self.simulator.differentiator.bend(self.outputs, self.simulator.space, point, loads)
