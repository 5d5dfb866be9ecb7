"""The result of a calibration in which some parameters differ from specimen to specimen."""

from __future__ import annotations

import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.shared.archive import Archive, write_archive

from . import saving
from .diagnostics.domain_checks import doubts_about
from .findings import FINDINGS, Findings
from .fit import Fit
from .inference.estimate import Solution
from .inference.prediction import Prediction
from .problem.placement import Placement
from .report.output import prediction_columns, write_files
from .specimens.estimate import Estimate
from .specimens.findings import POPULATION, Population
from .specimens.labels import Specimens
from .specimens.prediction import SpecimenPrediction

__all__ = ["PopulationFit"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PopulationFit(Fit):
    """What :func:`calibrate` returns with ``per``. ``theta`` has an entry such as ``size[1]`` for each specimen."""

    def __init__(
        self, findings: Findings, population: Population, state: Estimate | Archive, placement: Placement
    ) -> None:
        super().__init__(findings, state, placement=placement)
        self._population = population

    @property
    def _estimate(self) -> Estimate:
        return self._whole_state()

    @property
    def _solution(self) -> Solution:
        raise ValueError(
            "That is for a fit of one θ. A fit with per has population, predict, plot, plot_population and report. For "
            "more on one specimen, calibrate it alone."
        )

    def _covariance(self, kind: str) -> Tensor:
        if kind == "asymptotic":
            raise ValueError("The paper's asymptotic variance is for one θ, and does not hold with per.")
        return super()._covariance(kind)

    def population(self, level: float = 0.95) -> pd.DataFrame:
        """The mean and the standard deviation across specimens, with a row for each parameter that differs.

        The columns are ``mean``, ``mean_low``, ``mean_high``, ``sd``, ``sd_low`` and ``sd_high``. For a parameter on a
        log scale, the mean is the geometric one, and the sd is that of the natural logarithm.
        """
        return pd.DataFrame.from_dict(self._population.table(level), "index").rename_axis("parameter")

    def state_dict(self, specimen: Any = None) -> dict[str, Tensor]:
        """One ``specimen``'s θ̂ by name, with each tensor in its own shape. By default it is the population's mean."""
        population = self._population
        number = Specimens(population.column, population.labels).number(specimen)
        theta = {name: self.theta[places[number % len(places)]] for name, places in population.places().items()}
        if pd.isna(specimen):
            theta |= dict(zip(population.parameters, self._placement.deliver(population.mean), strict=True))
        return self._as_state_dict(torch.stack(list(theta.values())), list(theta))

    @property
    def emulators(self) -> list[GPEmulator]:
        return [adapter.function for adapter in self._estimate.cohort.fullest.simulator.emulators.values()]

    def predict(self, x: Any, level: float = 0.95) -> Prediction:
        """Reality at the settings ``x``, whose specimens' column holds a label, or None for a new specimen."""
        estimate = self._estimate
        numbers, settings = estimate.cohort.read_settings(x)
        prediction = SpecimenPrediction(estimate, numbers, settings, level, self._placement)
        for sentence in doubts_about(prediction.mean, settings, estimate):
            warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        return prediction

    def _inputs(self) -> tuple[list[str], list[str], bool]:
        cohort = self._estimate.cohort
        controls, column = cohort.controls, cohort.specimens.column
        return [name for name in controls if name != column], [column], False

    def _prediction_table(self, x: Any, level: float) -> dict[str, list[Any]]:
        column, data = self._population.column, self._estimate.cohort.fullest.data
        return prediction_columns(data, self.predict(x, level)) | {column: list(x[column])}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, with 95% intervals. ``population`` holds the rows of :meth:`population`."""
        population = self._population
        specimens = {"column": population.column, "labels": list(population.labels)}
        return super().to_dict() | {"population": population.table(), "specimens": specimens}

    def save(self, path: str | PathLike[str]) -> None:
        state = saving.record_specimens(self._state) if isinstance(self._state, Estimate) else self._state
        parts = {"findings": FINDINGS.record(self._findings), "population": POPULATION.record(self._population)}
        write_archive(path, "population", parts | {"state": state})

    def _write_report(self, result: dict[str, Any], path: str | PathLike[str], folder: bool) -> None:
        from .report.specimens import render

        def predictions() -> dict[str, list[Any]]:
            return self._prediction_table(self._estimate.cohort.measured_settings(), 0.95)

        write_files(render(result, self._estimate), result, predictions if folder else None, path)

    def plot(self, ax: Axes | None = None, *, along: str | int = 0, at: Any = None, response: str | int = 0) -> Axes:
        """The data and corrected predictions of up to a dozen specimens, with the 95% band for a new one.

        Each specimen is drawn at its own measured settings, so ``at`` must be left out.
        """
        from .report.specimens import plot_specimens

        if at is not None:
            raise ValueError("With per, each specimen is drawn at its own measured settings, so leave at out.")
        return plot_specimens(self._estimate, ax, along, response)

    def plot_population(self, axes: Any = None) -> list[Axes]:
        """For each parameter that differs, every specimen's 95% interval against the population."""
        from .report.specimens import plot_population

        return plot_population(self.to_dict(), axes)

    def plot_draws(self, axes: Any = None) -> list[Axes]:
        """The same as :meth:`plot_population`, since a histogram for each specimen would be too many."""
        return self.plot_population(axes)

    @property
    def _prior(self) -> None:
        """A prior is for the population's mean, and so belongs on no specimen's axes."""
