"""The methods side by side on one problem."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchppk_emulators import CalibrationWarning

from .calibration import calibrate
from .fit import Fit
from .losses.base import loss_units
from .losses.methods import METHODS, find_method
from .problem.simulator.derivatives import computing
from .report import summary

__all__ = ["Comparison", "compare"]


class Comparison:
    """What :func:`compare` returns. ``fits`` holds each method's :class:`Fit`, and so does ``comparison[method]``."""

    def __init__(self, fits: dict[str, Fit]) -> None:
        self.fits = fits

    def __getitem__(self, method: str) -> Fit:
        return self.fits[method]

    def to_dict(self) -> dict[str, Any]:
        """For each method ``theta``, ``interval``, ``warnings`` and ``misfit``.

        The misfit is the root mean square distance over the domain from the calibrated simulator to one
        estimate of reality, the same for all methods.
        """
        reference = next(iter(self.fits.values()))._solution
        results = {}
        for method, fit in self.fits.items():
            with computing():
                squared = reference.uncertainty.loss(fit._solution.point[None]) * loss_units(reference.problem)
            whole = fit.to_dict()
            results[method] = {key: whole[key] for key in ("theta", "interval", "warnings")}
            results[method]["misfit"] = float(squared.sqrt())
        return results

    def table(self) -> pd.DataFrame:
        """A row for each method. Where a method has no valid interval its ends are NaN."""
        rows = {}
        for method, result in self.to_dict().items():
            row = rows[method] = dict(result["theta"])
            for name in result["theta"]:
                row[f"{name} low"], row[f"{name} high"] = (result["interval"] or {}).get(name, [float("nan")] * 2)
            row["misfit"] = result["misfit"]
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def __repr__(self) -> str:
        return summary.comparison_text(self.to_dict())

    def _repr_html_(self) -> str:
        return summary.comparison_html(self.to_dict())


def compare(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any = None,
    domain: Any = None,
    *,
    methods: Sequence[str] = tuple(METHODS),
    **options: Any,
) -> Comparison:
    """Calibrate by each of ``methods``. The other arguments are those of :func:`calibrate`."""
    if isinstance(methods, str) or not methods or "method" in options:
        raise ValueError("compare takes methods=[...], a list with at least one name, such as ['ppk', 'ls'].")
    for method in methods:
        find_method(method)
    penalty = {name: options.pop(name) for name in ("eta", "penalty") if name in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        fits = {
            method: calibrate(
                simulator, x, y, bounds, domain, method=method, **options, **(penalty if method == "ppk" else {})
            )
            for method in methods
        }
    for sentence in summary.shared_warnings({method: fit.warnings for method, fit in fits.items()}):
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)
    return Comparison(fits)
