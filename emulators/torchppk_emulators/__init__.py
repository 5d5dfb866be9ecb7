"""The Matérn kernel, Gaussian-process fitting and emulators. Users import these from ``torchppk``."""

from .emulator import GPEmulator
from .inputs import CalibrationWarning
from .matern import MaternKernel

__all__ = ["CalibrationWarning", "GPEmulator", "MaternKernel"]
