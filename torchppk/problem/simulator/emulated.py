"""An emulator in the place of a simulator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators import GPEmulator
from torchppk_emulators.errors import EmulatorErrors, PreparedRows
from torchppk_emulators.mean import Mean
from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.names import match_names

from ..modules import light_copy
from .caller import Batched, Caller, ErrorDraws

__all__ = ["EmulatorCaller"]

_CORRELATIONS_AN_OUTPUT = 4  # with the runs; an output costs as much in the losses that are made of it


class EmulatorCaller(Caller):
    """``controls`` and ``parameters`` are the problem's names. ``x`` gives the dtype and the device."""

    trusted = True

    def __init__(self, emulator: GPEmulator, x: Tensor, controls: list[str], parameters: list[str]) -> None:
        super().__init__()
        self._hold(light_copy(emulator).to(x.device, x.dtype).requires_grad_(False), owned=True)
        self.outputs, self.responses = emulator.responses, emulator.response_names
        self.work = emulator.run_count * emulator.nugget.numel() // _CORRELATIONS_AN_OUTPUT
        self.controls = _order(emulator.control_names, controls, "x")
        """Where each of the emulator's controls stands among the problem's."""
        self.parameters_order = _order(emulator.parameter_names, parameters, "bounds")
        self.selected = list(range(emulator.responses))
        """Which of the emulator's responses it gives."""
        self._names = [controls[i] for i in self.controls] + [parameters[i] for i in self.parameters_order]

    def select(self, places: list[int]) -> None:
        self.selected = [self.selected[i] for i in places]
        self.responses = self.responses and [self.responses[i] for i in places]
        self.outputs = len(places)

    def pick(self, outputs: Tensor) -> Tensor:
        """The selected responses, from all of the emulator's along the last axis."""
        return outputs if self.selected == list(range(outputs.shape[-1])) else outputs[..., self.selected]

    def extrapolation(self, x: Tensor, theta: Tensor) -> list[str]:
        return self.function.extrapolation(x[:, self.controls], theta[:, self.parameters_order], self._names)

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> Batched:
        return _MeanInProblemOrder(self.function._mean_at(x[:, self.controls]), self)

    def draw_errors(self, count: int, rng: np.random.Generator) -> ErrorDraws:
        return _ErrorsInProblemOrder(EmulatorErrors(self.function, count, rng), self)

    def record(self) -> Archive:
        return self.function.record()


class _MeanInProblemOrder:
    """An emulator's mean, with the parameters and the responses in the problem's order."""

    def __init__(self, mean: Mean, caller: EmulatorCaller) -> None:
        self._mean, self._caller = mean, caller

    def __call__(self, theta: Tensor) -> Tensor:
        return self._caller.pick(self._mean(theta[:, self._caller.parameters_order]))

    def linearise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        pick, order = self._caller.pick, self._caller.parameters_order
        values, jacobian = self._mean.linearise(theta[:, order])
        return pick(values), pick(jacobian.mT).mT[..., [order.index(i) for i in range(len(order))]]


class _ErrorsInProblemOrder:
    """An emulator's errors, with the controls, the parameters and the responses in the problem's order."""

    def __init__(self, errors: EmulatorErrors, caller: EmulatorCaller) -> None:
        self._errors, self._caller = errors, caller

    def prepare(self, x: Tensor) -> PreparedRows:
        return self._errors.prepare(x[:, self._caller.controls])

    def width(self, prepared: PreparedRows) -> int:
        return self._errors.width(prepared)

    def paired(self, prepared: PreparedRows, theta: Tensor, draws: Tensor) -> Tensor:
        return self._caller.pick(self._errors.paired(prepared, theta[:, self._caller.parameters_order], draws))

    def summed(self, prepared: PreparedRows, theta: Tensor, loads: Tensor) -> Tensor:
        selected, responses = self._caller.selected, range(self._caller.function.responses)
        with_zeros = torch.nn.functional.pad(loads, (0, 1))
        all_loads = with_zeros[..., [selected.index(j) if j in selected else -1 for j in responses]]
        return self._errors.summed(prepared, theta[:, self._caller.parameters_order], all_loads)

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        caller = self._caller
        return caller.pick(self._errors.at_runs(x[:, caller.controls], theta[:, caller.parameters_order]))


def _order(wanted: list[str] | None, given: list[str], argument: str) -> list[int]:
    """Where each wanted name stands. If none matches, positions serve."""
    return match_names(given, wanted or [], argument) or list(range(len(given)))
