"""Penalized projected kernel calibration of imperfect simulators. Start with :func:`calibrate`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchppk_emulators import CalibrationWarning, GPEmulator, MaternKernel

    from .calibration import calibrate
    from .campaigns.expensive import Expensive
    from .campaigns.program import Program
    from .comparison import Comparison, compare
    from .fit import Fit
    from .inference.bayes import Posterior
    from .inference.prediction import Prediction
    from .kernels.constrained import OrthogonalKernel, ProjectedKernel
    from .loading import load
    from .losses.ko import KOLoss, SGPLoss
    from .losses.l2 import L2Loss, l2_loss, pkl2_loss
    from .losses.least_squares import LeastSquaresLoss
    from .losses.optimizer import LevenbergMarquardt
    from .losses.pk import PKLoss
    from .losses.ppk import PPKLoss
    from .population_fit import PopulationFit
    from .problem.noise.declaration import Noise
    from .problem.quadrature import Quadrature
    from .simulators.batched import Batched

# Names are imported on first use, so that the command line can answer --help without loading torch.
_HOMES = {
    "torchppk_emulators": ("CalibrationWarning", "GPEmulator", "MaternKernel"),
    ".calibration": ("calibrate",),
    ".campaigns.expensive": ("Expensive",),
    ".campaigns.program": ("Program",),
    ".comparison": ("Comparison", "compare"),
    ".inference.prediction": ("Prediction",),
    ".fit": ("Fit",),
    ".loading": ("load",),
    ".population_fit": ("PopulationFit",),
    ".kernels.constrained": ("OrthogonalKernel", "ProjectedKernel"),
    ".losses.ko": ("KOLoss", "SGPLoss"),
    ".losses.l2": ("L2Loss", "l2_loss", "pkl2_loss"),
    ".losses.least_squares": ("LeastSquaresLoss",),
    ".losses.optimizer": ("LevenbergMarquardt",),
    ".losses.pk": ("PKLoss",),
    ".losses.ppk": ("PPKLoss",),
    ".problem.noise.declaration": ("Noise",),
    ".problem.quadrature": ("Quadrature",),
    ".simulators.batched": ("Batched",),
    ".inference.bayes": ("Posterior",),
}

__all__ = [
    "Batched", "CalibrationWarning", "Comparison", "Expensive", "Fit", "GPEmulator", "KOLoss", "L2Loss",
    "LeastSquaresLoss", "LevenbergMarquardt", "MaternKernel", "Noise", "OrthogonalKernel", "PKLoss", "PPKLoss",
    "PopulationFit", "Posterior", "Prediction", "Program", "ProjectedKernel", "Quadrature", "SGPLoss", "calibrate",
    "compare", "l2_loss", "load", "pkl2_loss",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            import_module("torchppk_emulators")  # first, since it imports GPyTorch quietly
            return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
