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
    from .fit import Fit, load
    from .gp.projected_kernel import OrthogonalKernel, ProjectedKernel
    from .inference.bayes import Posterior
    from .inference.prediction import Prediction
    from .inputs.quadrature import Quadrature
    from .losses.baselines import KOLoss, L2Loss, LeastSquaresLoss, SGPLoss
    from .losses.limits import l2_loss, pkl2_loss
    from .losses.projected import PKLoss, PPKLoss

# Names are imported on first use, so that the command line can answer --help without loading torch.
_HOMES = {
    "torchppk_emulators": ("CalibrationWarning", "GPEmulator", "MaternKernel"),
    ".calibration": ("calibrate",),
    ".comparison": ("Comparison", "compare"),
    ".fit": ("Fit", "load"),
    ".gp.projected_kernel": ("OrthogonalKernel", "ProjectedKernel"),
    ".inference.bayes": ("Posterior",),
    ".inference.prediction": ("Prediction",),
    ".losses.baselines": ("KOLoss", "L2Loss", "LeastSquaresLoss", "SGPLoss"),
    ".losses.limits": ("l2_loss", "pkl2_loss"),
    ".losses.projected": ("PKLoss", "PPKLoss"),
    ".inputs.quadrature": ("Quadrature",),
    ".campaigns.expensive": ("Expensive",),
    ".campaigns.program": ("Program",),
}

__all__ = [
    "CalibrationWarning", "Comparison", "Expensive", "Fit", "GPEmulator", "KOLoss", "L2Loss",
    "LeastSquaresLoss", "MaternKernel", "OrthogonalKernel", "PKLoss", "PPKLoss", "Posterior", "Prediction",
    "Program", "ProjectedKernel", "Quadrature", "SGPLoss", "calibrate", "compare", "l2_loss", "load",
    "pkl2_loss",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
