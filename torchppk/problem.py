"""A calibration problem: the simulator, the measurements, Θ and Ω, checked against each other."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.arrays import choose_device
from torchppk_emulators.shared.names import column_names, hint, reorder

from .inputs.data import Data
from .inputs.domain import Axis, resolve_domain
from .inputs.quadrature import Quadrature, default_rule, uniform_box
from .inputs.space import ParameterSpace
from .simulators.simulator import Evaluator, Simulator

__all__ = ["Problem", "check_enough", "check_seed", "pose", "settle_domain"]

_SKETCH = 1024


class Problem(nn.Module):
    """Simulator outputs are (B, points, k) here, in units of each response's scale."""

    def __init__(self, simulator: Simulator, data: Data, axes: list[Axis], quadrature: Quadrature) -> None:
        super().__init__()
        self.simulator, self.data, self.axes = simulator, data, axes
        self.at_data = simulator.at(data.settings)
        self._place(quadrature)

    def _place(self, quadrature: Quadrature) -> None:
        self.quadrature = quadrature.to(self.data.x.device)
        self.at_nodes: Evaluator = self.simulator.at(quadrature.nodes)
        self.at_both: Evaluator = self.simulator.at(torch.cat([self.data.settings, quadrature.nodes]))

    @property
    def space(self) -> ParameterSpace:
        return self.simulator.space

    def on(self, quadrature: Quadrature) -> Problem:
        """The same problem on other nodes."""
        other = copy.copy(self)
        other._modules = dict(self._modules)
        other._place(quadrature)
        return other

    def sketch(self) -> Problem | None:
        """If the data are many, the problem on a share of them: enough to tell where the basins are."""
        if len(self.data.settings) <= 4 * _SKETCH * len(self.data.scale):
            return None
        return Problem(self.simulator, self.data.subset(_SKETCH), self.axes, self.quadrature)

    def residuals(self, values: Tensor) -> list[Tensor]:
        """For each response, measured less simulated (..., m), from ``values`` that begin with the settings."""
        return [r.mean - values[..., r.rows, j] for j, r in enumerate(self.data.responses)]

    def squared_norm(self, values: Tensor) -> Tensor:
        """‖f‖² over the domain, summed over responses: (..., N, k) -> (...)."""
        return values.square().sum(-1) @ self.quadrature.weights

    def gram(self, jacobian: Tensor) -> Tensor:
        """E = ⟨g, gᵀ⟩: (..., N, k, q) -> (..., q, q)."""
        weighted = jacobian * self.quadrature.weights[:, None, None]
        return weighted.flatten(-3, -2).mT @ jacobian.flatten(-3, -2)


def check_seed(seed: Any) -> int:
    if not hasattr(seed, "__index__") or seed < 0:
        raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


def check_enough(data: Data, space: ParameterSpace) -> None:
    if data.count < space.size + 2:
        raise ValueError(
            f"Too few points: {space.size} free parameter(s) need at least {space.size + 2} measurements, "
            f"but y has {data.count}."
        )


def _fit_to_emulator(emulator: GPEmulator, x: Any, bounds: Any) -> tuple[Any, Any]:
    """``x`` with its columns in the emulator's order, and ``bounds`` completed from its runs."""
    d, names = emulator.controls, emulator.names
    ranges = [(a, b) if a < b else a for a, b in torch.stack(emulator.runs[:, d:].aminmax(dim=0), 1).tolist()]
    if not names:
        return x, ranges if bounds is None else bounds
    if set(names[:d]) & set(column_names(x) or ()):
        x = reorder(x, names[:d], "x")
    known = dict(zip(names[d:], ranges, strict=True))
    if bounds is None:
        return x, known
    if not isinstance(bounds, Mapping):
        listed = hasattr(bounds, "__len__") and len(bounds) == len(known)
        return x, dict(zip(known, bounds, strict=True)) if listed else bounds
    if len(bounds) == len(known) and not set(bounds) & set(known):  # the user's own names, in the runs' order
        return x, bounds
    for name in bounds:
        if name not in known:
            raise ValueError(f"bounds names {name!r}, which the emulator does not have. {hint(name, known)}")
    return x, {**bounds, **{name: entry for name, entry in known.items() if name not in bounds}}


def pose(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any,
    domain: Any,
    *,
    quadrature: Quadrature | str | None = None,
    noise: Any = None,
    scales: Any = None,
    seed: int = 0,
    device: str | torch.device | None = None,
) -> Problem:
    """Check the user's arguments. Unless a rule is given, the problem starts on the coarsest standard one."""
    device, seed = choose_device(device, x, y), check_seed(seed)
    functions = list(simulator) if isinstance(simulator, list | tuple) else [simulator]
    emulator = next((item for item in functions if isinstance(item, GPEmulator)), None)
    if emulator is not None:
        x, bounds = _fit_to_emulator(emulator, x, bounds)
    space, data = ParameterSpace(bounds, device), Data(x, y, noise, scales, device)
    d, runs = data.x.shape[1], None
    check_enough(data, space)
    if emulator is not None:
        runs = emulator.runs[:, : emulator.controls].to(device)
        if (d, len(space.names)) != (emulator.controls, emulator.runs.shape[1] - emulator.controls):
            raise ValueError(
                f"The emulator has {emulator.controls} control(s) and {emulator.runs.shape[1] - emulator.controls} "
                f"parameter(s), but x has {d} column(s) and bounds has {len(space.names)} entries."
            )
        if emulator.names and not data.named:
            data.controls, data.named = emulator.names[:d], True
    axes, rule = settle_domain(data, domain, quadrature, seed, runs)
    sample = torch.cat([points[:: max(1, len(points) // 24)] for points in (data.settings, rule.nodes)])
    return Problem(Simulator(functions, space, sample, data.scale, data.controls), data, axes, rule)


def settle_domain(
    data: Data, domain: Any, quadrature: Quadrature | str | None, seed: int, runs: Tensor | None = None
) -> tuple[list[Axis], Quadrature]:
    """Ω and a first rule on it. Controls that have no names take them from the keys of ``domain``."""
    keys = [str(name) for name in domain] if isinstance(domain, Mapping) and not data.named else []
    if len(keys) == len(data.controls) and not set(keys) & set(data.controls):
        data.controls, data.named = keys, True
    axes = resolve_domain(domain, data.x, data.controls, runs)
    if not isinstance(quadrature, Quadrature):
        coarsest = default_rule(axes, quadrature, 0, seed)
        assert coarsest is not None
        return axes, coarsest.to(data.x.device)
    rule = _adopt(quadrature, data)
    if domain is None:
        ends = torch.stack(rule.nodes.aminmax(dim=0), 1).tolist()
        axes = rule.axes or [Axis(low, high, (low,) if low == high else ()) for low, high in ends]
    rule.axes = rule.axes or uniform_box(rule, None if domain is None else axes)
    return axes, rule


def _adopt(quadrature: Quadrature, data: Data) -> Quadrature:
    """A private copy of the user's rule, with its columns in the order of x."""
    rule = copy.deepcopy(quadrature).to(data.x)
    if rule.nodes.shape[1] != len(data.controls):
        raise ValueError(f"The quadrature's nodes have {rule.nodes.shape[1]} column(s) but x has {len(data.controls)}.")
    if rule.columns and set(rule.columns) == set(data.controls):
        rule.nodes = rule.nodes[:, [rule.columns.index(name) for name in data.controls]]
    return rule
