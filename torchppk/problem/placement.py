"""Where the work is done: the one rule for devices.

The simulator runs on the data's device, and results are returned there. The algebra runs there too if the problem is
large and the device has float64. Otherwise it runs on the host, since a small problem is thousands of tiny operations,
each of which takes a device longer to launch than the host to do.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import HOST, has_float64

__all__ = ["Placement", "convert"]

LARGE = 1000
"""Rows of measurements or runs of an emulator, from which the dense algebra outweighs the many small operations."""


class Placement(NamedTuple):
    """The data's ``device`` with its finest precision ``dtype``, and the device of the ``algebra``."""

    device: torch.device
    dtype: torch.dtype
    algebra: torch.device

    @classmethod
    def choose(cls, device: torch.device, rows: int) -> Placement:
        if not has_float64(device):
            return cls(device, torch.float32, HOST)
        return cls(device, torch.float64, device if rows >= LARGE else HOST)

    @classmethod
    def beside(cls, tensor: Tensor) -> Placement:
        """Do everything where ``tensor`` is."""
        return cls(tensor.device, torch.float64, tensor.device)

    @property
    def is_split(self) -> bool:
        return self.device != self.algebra

    def deliver(self, result: Tensor) -> Tensor:
        """Move a ``result`` of the algebra to the data's device."""
        if not self.is_split:
            return result
        return result.to(self.dtype.to_complex() if result.is_complex() else self.dtype).to(self.device)


def convert(tensor: Tensor, reference: Tensor) -> Tensor:
    """Give ``tensor`` the device and dtype of ``reference``, without ever putting float64 where neither had it."""
    if reference.dtype == torch.float64:
        return tensor.to(reference.device).to(reference.dtype)
    return tensor.to(reference.dtype).to(reference.device)
