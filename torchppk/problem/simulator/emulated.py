"""An emulator in the place of a simulator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators import GPEmulator
from torchppk_emulators.paths import ErrorPaths
from torchppk_emulators.shared.archive import Archive

from ..modules import private_copy
from .caller import Batched, Caller, ErrorDraws

__all__ = ["EmulatorCaller"]


class EmulatorCaller(Caller):
    """``controls`` and ``parameters`` are the problem's names. ``x`` gives the dtype and the device."""

    trusted = True

    def __init__(self, emulator: GPEmulator, x: Tensor, controls: list[str], parameters: list[str]) -> None:
        super().__init__()
        self._hold(private_copy(emulator, x), owned=True)
        d, names = emulator.controls, emulator.names or []
        self.controls = _order(names[:d], controls)
        self.parameters_order = _order(names[d:], parameters)
        self._names = [controls[i] for i in self.controls] + [parameters[i] for i in self.parameters_order]

    def extrapolation(self, x: Tensor, theta: Tensor) -> list[str]:
        return self.function.extrapolation(x[:, self.controls], theta[:, self.parameters_order], self._names)

    def at(self, x: Tensor, heartbeat: Callable[[], None]) -> Batched:
        mean = self.function.at(x[:, self.controls])
        return lambda theta: mean(theta[:, self.parameters_order])[..., None]

    def draw_errors(self, count: int, rng: np.random.Generator) -> ErrorDraws:
        return _EmulatorErrors(ErrorPaths(self.function, count, rng), self.controls, self.parameters_order)

    def record(self) -> Archive:
        return self.function.record()


class _EmulatorErrors:
    """An emulator's error paths, with the inputs in the problem's order."""

    def __init__(self, paths: ErrorPaths, controls: list[int], parameters: list[int]) -> None:
        self.paths, self.controls, self.parameters = paths, controls, parameters

    def prepare(self, x: Tensor) -> Tensor:
        return self.paths.x_part(x[:, self.controls])

    def paired(self, prepared: Tensor, theta: Tensor, draws: Tensor) -> Tensor:
        return self.paths.paired(prepared, theta[:, self.parameters], draws)[..., None]

    def summed(self, prepared: Tensor, theta: Tensor, loads: Tensor) -> Tensor:
        return self.paths.summed(prepared, theta[:, self.parameters], loads[..., 0])

    def at_runs(self, x: Tensor, theta: Tensor) -> Tensor:
        inputs = torch.cat([x[:, self.controls], theta[:, self.parameters]], 1)
        return self.paths.at_points(inputs)[..., None]


def _order(wanted: list[str], given: list[str]) -> list[int]:
    """Where each wanted name stands. Names that differ are matched by position."""
    return [given.index(name) for name in wanted] if set(wanted) == set(given) else list(range(len(given)))
