"""Whatever the user gave as the simulator, as one batched function of θ with derivatives."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.shared.arrays import like

from ..problem.parameters import ParameterSpace
from ..problem.quadrature import sobol_points
from ..problem.rows import distinct_rows, thin
from .adapters import make_adapters
from .budget import Budget, SearchOptions, choose_budget
from .derivatives import Differentiator
from .emulated import EmulatorAdapter
from .interface import BatchFunction, GraphCut, Names, SimulatorAdapter, Trials, silent
from .row_policies import SOLVER_ERROR, Probe, RowPolicy, differ

__all__ = ["Evaluator", "Simulator", "silent", "trial_points"]

_TRIALS = 64  # values of θ at which a simulator may fail before it is given up
_TRIAL_MARGIN = 0.02  # the share of the bounds that trials keep away from each end, where simulators often fail
_SMALLEST_TRIAL = 1e-12
_SMALL_BATCH = 2**15  # numbers in a Jacobian up to which the passes of autograd cost more than their arithmetic
_FEW_PASSES = 3  # of autograd, which for one θ cost less than vmap does
_TRIAL_NODES = 48
_UNCHANGED = 1e-4  # of a response's scale: what two calls may differ by if threads add in another order
_FEW_PARAMETERS = 8  # up to these, differences cost less than second derivatives by autograd through a solver
_MEMO_SIZE = 2**24  # numbers that are remembered of an expensive simulator
_BOX_MARGIN = 0.05  # of the box about a kernel's θ, relative to its size: room for finite differences


def trial_points(space: ParameterSpace) -> Tensor:
    """List the user's start, points between the bounds, and points ever nearer 0, for the bounds may be careless."""

    def between(count: int) -> Tensor:
        unit = like(sobol_points(count, space.size, 0), space.low)
        return space.from_cube(unit * (1 - 2 * _TRIAL_MARGIN) + _TRIAL_MARGIN)

    spread = space.sample(between, _TRIALS)
    shrunk = space.confine(spread * like(np.geomspace(1, _SMALLEST_TRIAL, _TRIALS), spread)[:, None])
    points = torch.cat([spread, shrunk])
    return points if space.start is None else torch.cat([space.start[None], points])


class Simulator(nn.Module):
    """The simulator of all the responses, which ``adapters`` give in order.

    Args:
        sample: (n, d), a few distinct settings in rising order, on which to check derivatives.
        row_policy: How to arrange the rows, if they depend on each other. By default a call starts at the first.
        counted: (n, k), which outputs at the sample matter, if not all.
    """

    sample: Tensor
    scale: Tensor
    counted: Tensor | None

    def __init__(
        self,
        adapters: Sequence[SimulatorAdapter],
        space: ParameterSpace,
        sample: Tensor,
        scale: Tensor,
        row_policy: RowPolicy | None = None,
        counted: Tensor | None = None,
        search: SearchOptions | None = None,
    ) -> None:
        super().__init__()
        self.space, self.search = space, search or SearchOptions()
        self.memo: Memo | None = None
        self._sealed: tuple[Tensor, Tensor] | None = None
        self.heartbeat: Callable[[], None] = silent
        self.register_buffer("sample", sample, persistent=False)
        self.register_buffer("scale", scale, persistent=False)
        self.register_buffer("counted", counted, persistent=False)
        self.row_policy = RowPolicy(sample[:1]) if row_policy is None else row_policy
        self._adapters = nn.ModuleList(adapters)
        self.batched = all(adapter.batched for adapter in adapters)
        self.is_cheap = self.batched and not any(adapter.is_solver for adapter in adapters)
        self.is_single = any(adapter.is_single for adapter in adapters)
        self.work = sum(adapter.work for adapter in adapters)
        self.trusted = all(adapter.trusted for adapter in adapters)
        self.differentiator = Differentiator(all(adapter.differentiable for adapter in adapters), space.size)

    @classmethod
    def around(cls, function: Any, theta: Tensor, nodes: Tensor, names: Names | None = None) -> Simulator:
        """Wrap a function of one response that has no bounds. Its space is a small box about ``theta`` (B, q).

        ``names`` holds those that the user gave, if any.
        """
        low, high = theta.detach().aminmax(dim=0)
        size = torch.maximum(low.abs(), high.abs())
        margin = _BOX_MARGIN * torch.where(size > 0, size, 1.0)
        space = ParameterSpace(torch.stack([low - margin, high + margin], 1), nodes.device)
        given = names or Names([], [])
        numbered = [f"x[:, {i}]" for i in range(nodes.shape[1])]
        names = Names(given.controls or numbered, given.parameters or space.names)
        sample, scale = distinct_rows(thin(nodes, _TRIAL_NODES))[0], nodes.new_ones(1)
        thetas = space.to_user(trial_points(space))
        adapters = make_adapters(function, Trials([sample], space, thetas), names, responses=1)
        _warn_if_rows_interact(adapters, thetas[1], sample)
        simulator = cls(adapters, space, sample, scale)
        simulator.verify(trial_points(space)[: 4 if simulator.is_cheap else 1])
        return simulator

    @property
    def adapters(self) -> list[SimulatorAdapter]:
        return [module for module in self._adapters if isinstance(module, SimulatorAdapter)]

    @property
    def by_response(self) -> dict[int, SimulatorAdapter]:
        """The adapters, by the first response that each gives."""
        found, response = {}, 0
        for adapter in self.adapters:
            found[response] = adapter
            response += adapter.outputs
        return found

    @property
    def emulators(self) -> dict[int, EmulatorAdapter]:
        """The emulators, by the first response that each gives."""
        return {j: adapter for j, adapter in self.by_response.items() if isinstance(adapter, EmulatorAdapter)}

    def budget(self, width: int) -> Budget:
        """Choose the budget of an objective each of whose values leads to about ``width`` numbers."""
        return choose_budget(self.is_cheap, self.space.size, width, self.search, self.is_single)

    @contextmanager
    def sparingly(self, autograd: bool = False) -> Iterator[None]:
        """Meanwhile an expensive simulator's outputs are reused, and it is differenced unless ``autograd`` is set."""
        before = self.memo, self.differentiator.prefers_differences
        if not self.is_cheap:
            self.memo = self.memo or Memo(by_row=not self.batched)
            self.differentiator.prefers_differences = not autograd and self.space.size <= _FEW_PARAMETERS
        try:
            yield
        finally:
            self.memo, self.differentiator.prefers_differences = before

    def seal(self, point: Tensor) -> None:
        """Note what the user's code gives at ``point`` (q,), for :meth:`check_unchanged`."""
        if self._sealed is None and any(adapter.works_at is not None for adapter in self.adapters):
            with torch.no_grad():
                self._sealed = point.cpu(), self._at_sample().outputs(point[None]).cpu()

    def check_unchanged(self) -> None:
        """Raise a RuntimeError if the user's code no longer gives what it gave when it was sealed."""
        if self._sealed is None:
            return
        point, before = (tensor.to(self.sample) for tensor in self._sealed)
        with torch.no_grad():
            now = self._at_sample().outputs(point[None])
        if not torch.allclose(now, before, rtol=_UNCHANGED, atol=_UNCHANGED, equal_nan=True):
            raise RuntimeError(
                "The simulator has changed since this fit was made, as a lambda in a loop does when the loop's "
                "variable moves on. Bind such values, as in lambda x, theta, gain=gain: ..., and calibrate again."
            )

    def _at_sample(self) -> Evaluator:
        return self.at(self.sample, self.counted)

    def verify(self, points: Tensor, settled: bool = True) -> bool:
        """Check the derivatives at ``points`` (B, q), and mend them. Return whether they were sound."""
        return self.trusted or self.differentiator.verify(self._at_sample().outputs, self.space, points, settled)

    def pointwise(self, point: Tensor) -> bool:
        """Whether the output at a setting stays the same when other settings are left out of the call."""
        if self.trusted or len(self.sample) < 2:
            return True
        whole = self.at(self.sample)(point[None])
        mixed = whole.clone()
        mixed[:, ::3] = self.at(self.sample[::3])(point[None])
        return not differ(mixed, whole)

    def check_settings(self, x: Tensor, point: Tensor) -> None:
        """Raise a RowError if the simulator at ``point`` (q,) cannot serve ``x``, since its rows interact."""
        theta = self.space.to_user(point[None])

        def run(rows: Tensor) -> Tensor:
            return torch.cat([adapter.at(rows, silent)(theta) for adapter in self.adapters], -1) / self.scale

        self.row_policy.check(x, run)

    def at(self, x: Tensor, counted: Tensor | None = None) -> Evaluator:
        """Fix the settings. Outputs that are not ``counted`` (n, k) become 0, so that their failure does not matter."""
        return Evaluator(self, x, counted)

    def remarks(self) -> dict[str, str]:
        """Rows for the summary, on how the simulators were called."""
        rows = self.row_policy.remarks()
        if self.space.region is not None:
            rows["constraints"] = "; ".join(constraint.label for constraint in self.space.region.constraints)
        if self.search.is_local:
            rows["search"] = "local, from theta0: nothing was scanned, so a better fit may lie elsewhere"
        for adapter in self.adapters:
            rows |= adapter.remarks()
        return rows | _runs_used([adapter.function for adapter in self.emulators.values()])


def _runs_used(emulators: Sequence[GPEmulator]) -> dict[str, str]:
    """Count what the emulators could use of their runs, unless that is everything."""
    missing = [emulator.outputs.isnan().reshape(emulator.run_count, -1).cpu() for emulator in emulators]
    failed, partial = sum(each.failed_runs for each in emulators), sum(int(gaps.any(1).sum()) for gaps in missing)
    if not failed and not partial:
        return {}
    whole = sum(map(len, missing)) - partial
    used = sum(int((~gaps).sum()) for gaps in missing)
    asked = sum(gaps.numel() + each.failed_runs * gaps.shape[1] for gaps, each in zip(missing, emulators, strict=True))
    among = f", over {len(emulators)} emulators" if len(emulators) > 1 else ""
    return {
        "runs used": f"{whole} whole, {partial} in part and {failed} not at all{among}: {used:,} of {asked:,} outputs"
    }


def _warn_if_rows_interact(adapters: Sequence[SimulatorAdapter], spare: Tensor, sample: Tensor) -> None:
    if all(adapter.works_at is None for adapter in adapters):
        return
    if Probe(adapters, spare, None, sample).rows_interact(SOLVER_ERROR):
        warnings.warn(
            "The simulator's output at one setting depends on which other settings are in x. A kernel calls it at the "
            "nodes and at its own inputs together, so make each row's output depend on that row alone.",
            CalibrationWarning,
            stacklevel=4,
        )


class Memo:
    """Outputs that were computed, by their settings and θ.

    A solver takes the same steps for a whole batch, so that differences are smooth within one call but not between
    calls. Unless ``by_row``, only a whole batch is therefore reused.
    """

    def __init__(self, by_row: bool) -> None:
        self._by_row, self._size = by_row, 0
        self._outputs: dict[tuple[bytes, bytes], Tensor] = {}

    def call(self, function: BatchFunction, settings: bytes, theta: Tensor) -> Tensor:
        """Return ``function(theta)``, unless it is known already. ``settings`` identifies the x that it is at."""
        parts = []
        for batch in theta.split(1 if self._by_row else len(theta)):
            key = settings, batch.cpu().numpy().tobytes()
            if key not in self._outputs:
                if self._size > _MEMO_SIZE:
                    self._outputs, self._size = {}, 0
                self._outputs[key] = function(batch).detach()
                self._size += self._outputs[key].numel()
            parts.append(self._outputs[key])
        return torch.cat(parts)


class Evaluator(nn.Module):
    """The simulator at fixed settings. ``x`` holds the rows that the user's code gets for them."""

    x: Tensor
    place: Tensor
    counted: Tensor | None

    def __init__(self, simulator: Simulator, x: Tensor, counted: Tensor | None) -> None:
        super().__init__()
        self.simulator = simulator
        rows, place = simulator.row_policy.arrange(x)
        self.register_buffer("x", rows, persistent=False)
        self.register_buffer("place", place, persistent=False)
        self.register_buffer("counted", counted, persistent=False)
        self._functions: list[BatchFunction] = []
        """The adapters at ``x``. They hold tensors, so they are made anew after a move or a copy."""

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._functions = []
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_functions": []}

    @property
    def width(self) -> int:
        """About how many numbers one θ leads to."""
        return len(self.x) * len(self.simulator.scale) + self.simulator.work

    def _adapters_here(self) -> list[BatchFunction]:
        simulator = self.simulator
        if not self._functions:
            with torch.inference_mode(False):  # what is kept must serve later gradients too
                self._functions = [adapter.at(self.x, lambda: simulator.heartbeat()) for adapter in simulator.adapters]
        simulator.heartbeat()
        return self._functions

    def _arrange(self, parts: Sequence[Tensor]) -> Tensor:
        """Join the adapters' outputs, and return them (..., n, k) in the order of x and in units of the scale."""
        values = parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)
        scaled = values[..., self.place, :] / self.simulator.scale
        return scaled if self.counted is None else torch.where(self.counted, scaled, 0.0)

    def outputs(self, points: Tensor) -> Tensor:
        """Return the values, with whatever graph the user's code makes."""
        theta, memo = self.simulator.space.to_user(points), self.simulator.memo
        if memo is None or theta.requires_grad:
            return self._arrange([self._call(theta)])
        settings = hashlib.blake2b(self.x.cpu().numpy().tobytes()).digest()
        return self._arrange([memo.call(self._call, settings, theta)])

    def _call(self, theta: Tensor) -> Tensor:
        parts = [function(theta) for function in self._adapters_here()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def _own_jacobian(self, points: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the values and the Jacobian if every adapter knows its derivatives, and else None."""
        space = self.simulator.space
        adapters: Sequence[Any] = self._adapters_here()
        functions = [each for each in adapters if hasattr(each, "linearise")]
        if len(functions) < len(adapters):
            return None
        try:
            values, jacobians = zip(*(function.linearise(space.to_user(points)) for function in functions), strict=True)
        except (RuntimeError, GraphCut):  # under torch.func, or on a branch that autograd cannot follow
            return None
        jacobian = self._arrange([part.movedim(-1, 1) for part in jacobians]).movedim(1, -1)
        return self._arrange(values), jacobian[..., space.free] * space.stretch(points)[:, None, None]

    def forward(self, points: Tensor) -> Tensor:
        """Map points (B, q) to outputs (B, n, k), which are once differentiable."""
        return self.simulator.differentiator.values(self.outputs, self.simulator.space, points)

    def linearise(self, points: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        """Return the values (B, n, k) and the Jacobian (B, n, k, q), both differentiable unless ``rough``."""
        simulator = self.simulator
        may_ask = simulator.trusted or simulator.differentiator.uses_autograd
        known = self._own_jacobian(points.detach() if rough else points) if may_ask else None
        if known is not None:
            return known
        is_small = simulator.batched and points.numel() * self.width <= _SMALL_BATCH
        at_once = is_small and points.shape[1] > (1 if len(points) > 1 else _FEW_PASSES)
        if rough and simulator.is_cheap and not is_small:  # q more values cost less than q passes of autograd
            return simulator.differentiator.estimate(self.outputs, simulator.space, points)
        return simulator.differentiator.linearise(self.outputs, simulator.space, points, at_once=at_once, rough=rough)

    def weighted_hessian(self, point: Tensor, weighted: Tensor) -> Tensor:
        """Return the Hessian (q, q) at ``point`` (q,) of the outputs, summed with the weights ``weighted`` (n, k)."""
        return self.simulator.differentiator.weighted_hessian(self.outputs, self.simulator.space, point, weighted)
