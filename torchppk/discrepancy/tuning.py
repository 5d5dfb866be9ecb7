"""The user's choices about the discrepancy."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

from torchppk_emulators.matern import check_smoothness

__all__ = ["Tuning"]

_RULES = ("ml", "gcv", "cv", "rate")


@dataclass(frozen=True)
class Tuning:
    """``calibrate`` describes the fields."""

    kernel: Any = None
    lam: float | str = "ml"
    nu: float = 2.5
    folds: int = 10
    beta: float | None = None
    solver: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        check_smoothness(self.nu)
        is_valid = self.lam in _RULES if isinstance(self.lam, str) else 0 < self.lam < math.inf
        if not is_valid:
            raise ValueError(f"lam must be a positive number, 'ml', 'gcv', 'cv' or 'rate', not {self.lam!r}.")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise ValueError(f"folds must be a whole number of at least 2, not {self.folds!r}.")
        if self.beta is not None and (self.lam != "rate" or not 0 < self.beta < math.inf):
            raise ValueError(f"beta must be positive and goes with lam='rate', but it is {self.beta!r}.")
        # The interval is computed on first use, by when the user may have trained their kernel further.
        object.__setattr__(self, "kernel", copy.deepcopy(self.kernel))

    @property
    def is_automatic(self) -> bool:
        """Whether the kernel and λ are both left to the library."""
        return self.kernel is None and isinstance(self.lam, str)

    def rate(self, count: float, controls: int) -> float:
        """n^(-2m / (2m + d)), for the Sobolev order m = ν + d/2 of the kernel."""
        kernels = [] if self.kernel is None else list(self.kernel.modules())
        nu = next((kernel.nu for kernel in kernels if hasattr(kernel, "nu")), self.nu)
        return count ** (-(2 * nu + controls) / (2 * nu + 2 * controls))
