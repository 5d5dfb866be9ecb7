"""The result of a calibration."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.shared.archive import Archive, write_archive
from torchppk_emulators.shared.arrays import like

from . import saving
from .diagnostics import diagnose_draws
from .diagnostics.domain_checks import doubts_about
from .findings import FINDINGS, Findings
from .inference.estimate import Estimates, Solution
from .inference.linearisation import tail_length
from .inference.prediction import Prediction
from .inference.sobol import default_samples, sobol_sensitivity
from .inference.target import check_level, quantiles
from .inference.validation import validate
from .losses.methods import METHODS
from .losses.module import Loss
from .problem.copies import light_copy
from .problem.placement import Placement
from .problem.priors import Prior
from .problem.tensor_parameters import positions_by_tensor
from .progress import Bar
from .report import summary
from .report.output import prediction_columns, write_report
from .report.subject import Subject, position
from .report.summary import as_dict
from .simulators.derivatives import no_graph
from .simulators.modules import WithOwnParameters
from .simulators.row_policies import WholeSeries

__all__ = ["Fit"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """What :func:`calibrate` and :func:`load` return. Tensors are in the user's units, on the data's device.

    Attributes:
        theta: (q,), in the order of ``bounds``.
        names: The parameters' names.
        warnings: Reasons to doubt the result, as sentences. Any about the interval is added once that is computed.
        outliers: The rows of y, from 0, that lie far from what the others predict. None is dropped.
        rivals: (r, q), the loss's other local minima, best first.
        method, eta, penalty: As used.
        lam, noise: For each response, λ and the standard deviation of one measurement.
        derivatives: ``"autograd"`` or ``"finite differences"``.
        runs: For an :class:`Expensive` simulator, the runs ``"finished"``, ``"failed"`` and ``"resumed"``.
    """

    def __init__(
        self, findings: Findings, state: Estimates | Archive, progress: bool = False, placement: Placement | None = None
    ) -> None:
        self._findings, self._state, self._progress = findings, state, progress
        self._placement = placement or Placement.beside(findings.theta)
        deliver = self._placement.deliver
        self.theta, self.names = deliver(findings.theta.clone()), list(findings.bounds)
        self.warnings, self.rivals = findings.warnings, deliver(findings.rivals)
        self.method, self.eta, self.derivatives = findings.method, findings.eta, findings.derivatives
        self.lam, self.noise = deliver(like([findings.lam, findings.noise], findings.theta))
        self.penalty, self.runs = findings.penalty, findings.runs
        self.outliers = list(findings.outliers)
        if not isinstance(state, dict):
            state.problem.simulator.seal(state.points[0])

    def _whole_state(self) -> Any:
        """Return the state, unless it is only a file's record or the simulator has changed since."""
        if isinstance(self._state, dict):
            raise saving.incomplete(self._state)
        self._state.problem.simulator.check_unchanged()
        return self._state

    @property
    def _solution(self) -> Solution:
        return self._whole_state()

    @cached_property
    def loss(self) -> Loss:
        """The loss that was minimised, as a module of your own: training or moving it leaves the fit alone."""
        solution = self._solution
        with no_graph():
            loss = METHODS[self.method].loss(light_copy(solution.formula), None, None)
        loss._place(solution.point)
        return loss._join_data(self._placement)

    def state_dict(self) -> dict[str, Tensor]:
        """θ̂ by name, with each tensor in its own shape, for ``module.load_state_dict(..., strict=False)``."""
        return self._as_state_dict(self.theta, self.names)

    def _as_state_dict(self, theta: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Give each tensor in ``theta`` its own shape, and the key that it has in the user's module."""
        function = None if isinstance(self._state, dict) else self._state.problem.simulator.adapters[0].function
        prefix = function.prefix if isinstance(function, WithOwnParameters) else ""
        tensors = positions_by_tensor(names).items()
        return {prefix + name: theta[places.flatten().tolist()].reshape(places.shape) for name, places in tensors}

    @property
    def emulators(self) -> list[GPEmulator]:
        """The emulators that stood in for the simulator, if any."""
        return [adapter.function for adapter in self.loss.problem.simulator.emulators.values()]

    @property
    def has_interval(self) -> bool:
        """False for ``"ko"`` and ``"sgp"``, which do not aim at θ*."""
        return METHODS[self.method].loss.targets_l2

    def draws(self) -> Tensor:
        """(D, q): draws from the posterior of θ*, computed on first use."""
        return self._placement.deliver(self._draws().clone())

    def _draws(self) -> Tensor:
        if not self.has_interval:
            raise ValueError(
                f"Method {self.method!r} does not estimate θ*, so it has no valid interval, covariance or draws. "
                "Use method='ppk'."
            )
        if self._findings.draws is None:
            solution = self._solution
            simulator, bar = solution.problem.simulator, Bar("Computing the interval", 1, self._progress)
            with no_graph(), bar, bar.watching(simulator), simulator.sparingly():
                draws = solution.target.draws
                self._findings.draws = simulator.space.report(draws.points)
                self._findings.shares = None if self._findings.basins is None else solution.shares()
                doubts = diagnose_draws(solution)
            self._findings.warnings += doubts
            for sentence in doubts:
                warnings.warn(sentence, CalibrationWarning, stacklevel=3)
        return self._findings.draws

    def covariance(self, kind: str = "posterior") -> Tensor:
        """(q, q): that of :meth:`draws`, or for ``"asymptotic"`` the paper's 4σ²V⁻¹EV⁻¹/n."""
        return self._placement.deliver(self._covariance(kind))

    def _covariance(self, kind: str) -> Tensor:
        if kind == "posterior":
            return torch.atleast_2d((self._draws() - self._findings.theta).T.cov())
        if kind != "asymptotic":
            raise ValueError(f"kind must be 'posterior' or 'asymptotic', not {kind!r}.")
        if self._findings.asymptotic is None:
            raise ValueError(f"The asymptotic variance holds for 'ppk', 'pk' and 'l2', not for {self.method!r}.")
        return self._findings.asymptotic.clone()

    def interval(self, level: float = 0.95, kind: str = "posterior") -> Tensor:
        """(q, 2): an interval for each entry of θ*.

        The default allows for noise, the discrepancy, its hyperparameters, rival minima, the bounds, any prior
        and an emulator's error. ``"asymptotic"`` is the paper's, which allows for noise alone.
        """
        return self._placement.deliver(self._interval(level, kind))

    def _interval(self, level: float = 0.95, kind: str = "posterior") -> Tensor:
        level, theta = check_level(level), self._findings.theta
        if kind == "posterior":
            interval = quantiles(self._draws(), level, theta)
        else:
            half = special.ndtri((1 + level) / 2) * self._covariance(kind).diagonal().clamp(min=0).sqrt()
            interval = self._within_bounds(torch.stack([theta - half, theta + half], 1))
        held = [ends for ends in (interval, self._findings.least_interval, self._tail_end(level)) if ends is not None]
        return torch.stack(torch.cat(held, 1).aminmax(dim=1), 1)

    def _within_bounds(self, values: Tensor) -> Tensor:
        """Clamp ``values``, which have a row for each parameter, to the bounds."""
        ends = like([e[:2] if isinstance(e, list) else [e, e] for e in self._findings.bounds.values()], values)
        return values.clamp(ends[:, :1], ends[:, 1:])

    def _tail_end(self, level: float) -> Tensor | None:
        """Return how far inward (q, 1) an interval must reach, for each estimate that is on a bound or an edge."""
        findings = self._findings
        if findings.bound_error is None or findings.overshoot is None:
            return None
        move = findings.bound_error * tail_length(findings.overshoot, level)
        in_logs = like([isinstance(e, list) and "log" in e for e in findings.bounds.values()], move) > 0
        return self._within_bounds(torch.where(in_logs, findings.theta * move.exp(), findings.theta + move)[:, None])

    def predict(self, x: Any, level: float = 0.95) -> Prediction:
        """Reality at the settings ``x`` (n, d). A data frame's columns are matched by name."""
        solution = self._solution
        prediction = Prediction(solution, solution.problem.data.read_settings(x), level, self._placement)
        for sentence in doubts_about(prediction.mean, prediction._settings, solution):
            warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        return prediction

    def _inputs(self) -> tuple[list[str], list[str], bool]:
        """Return the columns that :meth:`predict` needs filled, those that may have gaps, and whether x is a series."""
        problem = self._solution.problem
        controls = problem.data.controls[: len(problem.data.controls) - problem.data.numbered]
        return controls, [], isinstance(problem.simulator.row_policy, WholeSeries)

    def _prediction_table(self, x: Any, level: float) -> dict[str, list[Any]]:
        return prediction_columns(self._solution.problem.data, self.predict(x, level))

    def population(self, level: float = 0.95) -> pd.DataFrame:
        """With ``per``, the mean and the standard deviation across specimens: see :class:`PopulationFit`."""
        raise ValueError('This fit has one θ, and so no population. Calibrate with per, as in per={"size": "Tree"}.')

    def validation(self) -> pd.DataFrame:
        """How well the fit does, with a row for each response.

        ``rmse_simulator`` is the root mean square misfit of the calibrated simulator, and ``chi2``, if the noise is
        known, its sum of squares in units of the noise. ``rmse_left_out`` is the error of the corrected prediction on
        measurements that it did not see, and ``covers`` the share of them within their 95% band. A series is left out
        in blocks, groups whole, and other data a setting at a time. With no controls those two are NaN.
        """
        findings = self._findings
        if findings.validation is None:
            with no_graph():
                findings.validation, findings.left_out = validate(self._solution)
        return pd.DataFrame(findings.validation, index=pd.Index(findings.responses, name="response"), dtype=float)

    def _complete(self) -> None:
        """Compute all that is left until first use. An older file without its simulator has no validation."""
        if self.has_interval:
            self._draws()
        if isinstance(self._state, Solution):
            self.validation()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, with 95% intervals: what ``--json`` prints."""
        self._complete()
        return as_dict(self._findings, self._interval() if self.has_interval else None)

    def __repr__(self) -> str:
        return summary.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        return summary.as_html(self.to_dict())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its interval and any emulator, to one file that :func:`load` reads."""
        self._complete()
        state = saving.record(self._state) if isinstance(self._state, Solution) else self._state
        write_archive(path, "fit", {"findings": FINDINGS.record(self._findings), "state": state})

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page to a ``.html`` path, or that page and the tables into a folder."""
        is_page = str(path).lower().endswith((".html", ".htm"))
        self._write_report(self.to_dict(), path, folder=not is_page)

    def _write_report(self, result: dict[str, Any], path: str | PathLike[str], folder: bool) -> None:
        """The command line adds to the ``result``."""
        write_report(self._subject(result), path, folder)

    def _subject(self, result: dict[str, Any]) -> Subject:
        return Subject(self._solution, self._findings, self._interval() if self.has_interval else None, result)

    def sensitivity(self, *, response: str | int | None = None, samples: int | None = None) -> pd.DataFrame:
        """Which parameters the data can see: Sobol indices of the simulator at the measured settings.

        Each parameter varies independently, by its prior or else evenly over its bounds. Where those are infinite or
        far too wide, it varies over about ten times its own size.

        Args:
            response: By name or position. By default the indices are the mean of every response's.
            samples: Each costs q + 2 calls of the simulator. By default 1,024, or fewer if they are costly.

        Returns:
            A row for each free parameter. ``first_order`` is the share of the simulator's variance that it causes
            alone, ``total_order`` adds what it causes with others, and ``error`` is their standard error.
            ``signal_to_noise`` is the size of its total effect in noise sd, on the response that shows it best.
            It was varied from ``low`` to ``high``.
        """
        solution = self._solution
        problem = solution.problem
        column = None if response is None else position(response, problem.data.names, "response")
        samples = default_samples(problem) if samples is None else samples
        with no_graph(), Bar("Computing Sobol indices", 1, self._progress) as bar, bar.watching(problem.simulator):
            table, doubts = sobol_sensitivity(solution.linearisation, samples, column)
        for sentence in doubts:
            warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        return table

    def plot(self, ax: Axes | None = None, *, along: str | int = 0, at: Any = None, response: str | int = 0) -> Axes:
        """The data, the calibrated simulator and the corrected prediction, with 95% bands.

        Along an emulator's curves, its runs are drawn too. With no controls, each response has a row.

        Args:
            ax: Where to draw. By default on a new pyplot figure.
            along: The control on the horizontal axis, by name or position.
            at: Values for the other controls, by name. By default those of a central measurement. Data taken
                elsewhere are moved to this slice by the prediction, and drawn hollow.
            response: By name or position.
        """
        return _plots().plot_fit(self._solution, self._findings, ax, along, at, response)

    def plot_discrepancy(
        self, ax: Axes | None = None, *, along: str | int = 0, at: Any = None, response: str | int = 0
    ) -> Axes:
        """Reality less the calibrated simulator. The arguments are those of :meth:`plot`."""
        return _plots().plot_discrepancy(self._solution, self._findings, ax, along, at, response)

    def plot_residuals(self, axes: Any = None, *, response: str | int = 0) -> list[Axes]:
        """The data less the corrected prediction, on d + 2 axes: against each control, the prediction and the row."""
        return _plots().plot_residuals(self._solution, self._findings, axes, response)

    def plot_landscape(self, axes: Any = None) -> list[Axes]:
        """PK beside PPK: curves on one axes for one free parameter, contours on two for two, else q profiles."""
        return _plots().plot_landscape(self._solution, axes)

    def plot_draws(self, axes: Any = None) -> list[Axes]:
        """A histogram of the draws for each free parameter, with the estimate, its 95% interval and any prior."""
        return _plots().plot_draws(self._findings, self._interval(), self._prior, axes)

    def plot_pairs(self, axes: Any = None, *, parameters: Sequence[str | int] | None = None) -> list[Axes]:
        """The draws and any prior for each pair of p parameters, below their histograms.

        Args:
            axes: p × p of them, which are returned row by row. By default on a new pyplot figure.
            parameters: By name or position. By default the free ones, or the six most correlated of more.
        """
        return _plots().plot_pairs(self._findings, self._interval(), self._prior, axes, parameters)

    def plot_emulator(self, ax: Axes | None = None, *, response: str | int = 0) -> Axes:
        """Each run of the simulator against its prediction from the other runs."""
        return _plots().plot_emulator(self._solution, ax, response)

    @property
    def _prior(self) -> Prior | None:
        """A saved fit has it even without its simulator."""
        if not isinstance(self._state, dict):
            return self._state.problem.space.prior
        saved = self._state["space"]["prior"]
        return None if saved is None else Prior.restore(saved)


def _plots() -> ModuleType:
    """They are imported on first use, since matplotlib is slow to import."""
    from .report.plots import on_axes

    return on_axes
