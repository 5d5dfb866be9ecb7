"""The choice between autograd and finite differences."""

from __future__ import annotations

import contextlib
import warnings

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive

from .caller import GraphCut
from .derivatives import Function, autograd_agrees, by_autograd, by_differences, by_forward_mode, choose_step

__all__ = ["Differentiator"]


class Differentiator:
    """Only :meth:`verify` changes the choice. Where autograd fails in one call, differences serve that call alone."""

    def __init__(self, autograd: bool) -> None:
        self.autograd = autograd
        self.step = 1e-4

    def __str__(self) -> str:
        return "autograd" if self.autograd else "finite differences"

    @property
    def rank_tolerance(self) -> float:
        """The relative error of a sensitivity, below which two of them count as the same."""
        return 1e-7 if self.autograd else max(1e-6, self.step**2)

    def verify(self, function: Function, points: Tensor) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.autograd and autograd_agrees(function, points):
                return True
        step = choose_step(function, points)
        sound = not self.autograd and step > self.step / 8
        self.autograd, self.step = False, step
        return sound

    def values(self, function: Function, points: Tensor) -> Tensor:
        if not (points.requires_grad and torch.is_grad_enabled()):
            with torch.no_grad():
                return function(points.detach())
        if self.autograd:
            with contextlib.suppress(GraphCut):
                return function(points)
        return by_differences(function, points, self.step, curved=False)[0]

    def linearise(self, function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
        if self.autograd:
            try:
                return by_autograd(function, points)
            except GraphCut:  # a branch that the trials did not reach
                pass
            except RuntimeError:  # under vmap, torch.autograd is not to be had
                with contextlib.suppress(GraphCut, RuntimeError):
                    return by_forward_mode(function, points)
        return by_differences(function, points, self.step)

    def record(self) -> Archive:
        return {"step": None if self.autograd else self.step}

    def restore(self, saved: Archive) -> None:
        if saved["step"] is not None:
            self.autograd, self.step = False, saved["step"]
