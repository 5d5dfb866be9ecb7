"""The Matérn kernel, Gaussian-process fitting and emulators. Users import these from ``torchppk``."""

from .emulator import GPEmulator
from .matern import MaternKernel
from .shared import CalibrationWarning

__all__ = ["CalibrationWarning", "GPEmulator", "MaternKernel"]
