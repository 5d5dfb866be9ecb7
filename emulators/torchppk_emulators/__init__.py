"""The Matérn kernel, Gaussian-process fitting and emulators. Users import these from ``torchppk``."""

import warnings

import scipy.special  # noqa: F401
import torch  # noqa: F401

# GPyTorch's import sets off a warning that the user can do nothing about. The imports above keep their own filters.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    import gpytorch  # noqa: F401

from .emulator import GPEmulator
from .matern import MaternKernel
from .shared import CalibrationWarning

__all__ = ["CalibrationWarning", "GPEmulator", "MaternKernel"]
