"""The methods side by side on one problem."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchppk_emulators import CalibrationWarning

from .calibration import calibrate, calibrate_each
from .fit import Fit
from .inference.estimate import read_method_options
from .losses.methods import METHODS
from .losses.module import loss_units
from .model.likelihood import GPOptions
from .problem.specification import parse_arguments
from .report import summary
from .simulators.budget import SearchOptions
from .simulators.derivatives import no_graph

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
            with no_graph():
                squared = reference.target.loss(fit._solution.point[None]) * loss_units(reference.problem)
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
    if options.get("per") is not None:
        raise ValueError("per calibrates by one method, so compare takes none. Give it to calibrate.")
    bound = inspect.signature(calibrate).bind(simulator, x, y, bounds, domain, **options)
    bound.apply_defaults()
    given = bound.arguments
    of_ppk = {"ppk": (given["eta"], given["penalty"])}
    each_method = [read_method_options(method, *of_ppk.get(method, ())) for method in dict.fromkeys(methods)]
    gp_options = GPOptions(**{field.name: given[field.name] for field in dataclasses.fields(GPOptions)})
    with no_graph():
        specification = parse_arguments(**{name: given[name] for name in inspect.signature(parse_arguments).parameters})
    search = SearchOptions(given["search"], given["max_iterations"])
    made = calibrate_each(each_method, simulator, specification, gp_options, search, given["progress"])
    fits = {fit.method: fit for fit in made}
    for sentence in summary.shared_warnings({method: fit.warnings for method, fit in fits.items()}):
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)
    return Comparison(fits)
