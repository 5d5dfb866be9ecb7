"""The losses by name."""

from __future__ import annotations

from typing import NamedTuple

from torchppk_emulators.shared.names import hint

from .batch_loss import BatchLoss
from .ko import KOLoss, SGPLoss
from .l2 import L2Loss
from .least_squares import LeastSquaresLoss
from .module import Loss
from .pk import PKLoss
from .ppk import PPKLoss

__all__ = ["METHODS", "Method", "find_method"]


class Method(NamedTuple):
    loss: type[Loss]
    title: str

    @property
    def formula(self) -> type[BatchLoss]:
        return self.loss._kind


METHODS = {
    "ppk": Method(PPKLoss, "Penalized projected kernel"),
    "pk": Method(PKLoss, "Projected kernel"),
    "l2": Method(L2Loss, "L2"),
    "ls": Method(LeastSquaresLoss, "Least squares"),
    "ko": Method(KOLoss, "Kennedy-O'Hagan"),
    "sgp": Method(SGPLoss, "Scaled Gaussian process"),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"There is no method {name!r}. {hint(name, METHODS)}")
    return METHODS[name]
