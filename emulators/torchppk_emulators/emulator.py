"""A Gaussian-process emulator of an expensive simulator, on the model of RobustGaSP.

``GPEmulator`` is what users fit and call. ``Mean`` is its fast path for calibration, where x is fixed and θ varies.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .gp_model import EmulatorModel
from .kriging import Kriging
from .posterior import joint_posterior
from .predictor import Predictor, find_folds
from .reach import MARGIN, beyond_range, grid_margin, in_hole, with_logs
from .run_tables import (
    MAX_RUNS,
    Columns,
    check_outputs,
    check_runs,
    read_controls,
    read_log,
    read_parameters,
    read_runs,
)
from .selection import LeaveOneOut, choose_form, leave_one_out, poor_fit
from .shared import CalibrationWarning
from .shared.archive import Archive, Schema, write_archive
from .shared.arrays import choose_device, like
from .shared.chunks import CHUNK, by_rows, rows_per_chunk

__all__ = ["GPEmulator", "Mean", "restore_emulator"]


_MOST_KEPT = 64 * CHUNK  # numbers cached between calls; if there are more, each call recomputes them in chunks

_Map = Callable[[list[Tensor]], Tensor]
"""A linear map from each process's correlations in θ, (..., m), to the outputs, (..., n, r)."""


class Mean:
    """An emulator's mean at fixed settings, as a function of θ. What depends on x alone is computed once.

    The mean is a level plus a linear map of the correlations in θ, so the same map turns their derivatives into its
    Jacobian. Shapes are those of ``Predictor``. ``own`` and ``along`` are as ``GPEmulator._settings`` gives them.
    θ is in the user's units, and ``logarithmic`` (q,) marks any parameters that are modelled on a log scale.
    """

    def __init__(self, predictor: Predictor, own: Tensor, along: Tensor, logarithmic: Tensor | None) -> None:
        self._logarithmic = logarithmic
        self._processes = predictor.processes
        self._theta = slice(own.shape[1], None)
        offset, loadings = predictor.basis(along)
        constants = torch.cat([process.constant for process in self._processes])
        self._level = (offset + constants @ loadings).expand(len(own), -1)
        columns = len(self._processes) * predictor.responses if along.shape[1] else len(constants)
        width = predictor.run_count * columns  # the number of weights that each row keeps
        if own.shape[1] == 0:
            self._map = _through_scores(predictor, own[:1], loadings)
        elif len(own) * width <= _MOST_KEPT:
            self._map = _with_controls(predictor, own, loadings)
        else:
            self._map = _in_pieces(predictor, own, loadings, rows_per_chunk(width))

    def _in_logs(self, theta: Tensor) -> Tensor:
        return theta if self._logarithmic is None else with_logs(theta, self._logarithmic)

    def __call__(self, theta: Tensor) -> Tensor:
        """Return the mean (..., n, r) at ``theta`` (..., q)."""
        logs = self._in_logs(theta)
        return self._level + self._map([process.correlation(logs, self._theta) for process in self._processes])

    def linearise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (b, n, r) and its Jacobian (b, n, r, q) at ``theta`` (b, q), both differentiable in θ."""
        logs = self._in_logs(theta)
        both = self._map([process.correlation_and_slopes(logs, self._theta) for process in self._processes])
        jacobian = both[:, 1:].movedim(1, -1)
        if self._logarithmic is not None:
            jacobian = jacobian / torch.where(self._logarithmic, theta, 1.0)[:, None, None]
        return self._level + both[:, 0], jacobian


def _with_controls(predictor: Predictor, own: Tensor, loadings: Tensor) -> _Map:
    build = _through_scores if predictor.interpolation is None else _through_outputs
    return build(predictor, own, loadings)


def _in_pieces(predictor: Predictor, own: Tensor, loadings: Tensor, size: int) -> _Map:
    def mapped(correlations: list[Tensor]) -> Tensor:
        pieces = []
        for start in range(0, len(own), size):
            rows = slice(start, start + size)
            its_loadings = loadings if predictor.interpolation is None else loadings[rows]
            pieces.append(_with_controls(predictor, own[rows], its_loadings)(correlations))
        return torch.cat(pieces, -2)

    return mapped


def _through_scores(predictor: Predictor, own: Tensor, loadings: Tensor) -> _Map:
    """Where the rows share their scores or their loadings, it is cheapest to predict the scores first."""
    kept = [_weights_at(process, own, process.weights.T) for process in predictor.processes]
    flat_loadings, shape = loadings.transpose(0, 1).flatten(1), (len(own) * len(loadings), loadings.shape[2])

    def mapped(correlations: list[Tensor]) -> Tensor:
        parts = zip(correlations, kept, predictor.sizes, strict=True)
        scores = [(right @ left.T).unflatten(-1, (len(own), size)) for right, left, size in parts]
        return (torch.cat(scores, -1) @ flat_loadings).flatten(-2).unflatten(-1, shape)

    return mapped


def _through_outputs(predictor: Predictor, own: Tensor, loadings: Tensor) -> _Map:
    """Where each row has its own scores and loadings, the loadings are folded into the kriging weights."""
    parts = zip(predictor.processes, loadings.split(predictor.sizes, 1), strict=True)
    kept = torch.cat([_weights_at(process, own, part.mT @ process.weights.T) for process, part in parts], 1)
    shape = (len(own), loadings.shape[2])
    return lambda correlations: (torch.cat(correlations, -1) @ kept.T).unflatten(-1, shape)


def _weights_at(process: Kriging, own: Tensor, weights: Tensor) -> Tensor:
    """Multiply ``weights``, (columns, m) or (n, columns, m), by the correlation in x, giving (n · columns, m)."""
    correlation = by_rows(lambda rows: process.correlation(rows, slice(own.shape[1])), own, width=len(process.runs))
    return (correlation[:, None] * weights).flatten(0, 1)


class EmulatorPrediction(NamedTuple):
    mean: Tensor
    variance: Tensor


class GPEmulator(EmulatorModel):
    r"""A stand-in for a simulator, learnt from a table of its runs. Make one with :meth:`fit`.

    .. math:: y^s(x, \theta) \sim \mathcal{GP}(\mu,\ \tau^2 k(x, x')\, k(\theta, \theta'))

    Each :math:`k` is a product of one-dimensional kernels: Matérn 5/2, or rational quadratic on warped inputs.
    :math:`\mu` and :math:`\tau^2` are integrated out, so predictions are Student-t with ``runs - 1`` degrees of
    freedom. Where a run gives a curve, a field or a vector, each output has its own :math:`\mu` and :math:`\tau^2`,
    and ``form`` says which share a kernel.

    Shapes:
        ``emulator(x, theta)`` takes (n, d) and (..., q) and gives the mean, (..., n), or (..., n, r) for r responses.

    Example:
        >>> emulator = GPEmulator.fit(None, theta_runs, curves, along={"t": times})
        >>> mean, variance = emulator.predict(new_times, theta)
    """

    failed_inputs: Tensor
    """The controls and θ of the ``failed_runs``, which gave nothing. Older files do not have them."""

    def __init__(
        self,
        runs: Tensor,
        outputs: Tensor,
        controls: int,
        lengthscale: Tensor,
        nugget: float | Sequence[float] | Tensor,
        names: Sequence[str] | None = None,
        log: Sequence[int] = (),
        *,
        grid: Tensor | None = None,
        along_columns: Sequence[int] = (),
        form: str = "shared",
        columns: Columns | None = None,
        failed_runs: int = 0,
        failed_inputs: Tensor | None = None,
        warp: Tensor | None = None,
    ) -> None:
        """Condition on ``runs`` at given hyperparameters.

        Of the ``controls``, those at ``along_columns`` are the coordinates of ``grid``. The others are the first
        columns of ``runs``. ``names`` are the controls' and then the parameters'; ``columns`` can say more.
        With ``warp``, as that attribute has it, the kernel is the warped one.
        """
        super().__init__(runs, outputs, grid, controls - len(along_columns), log, form, lengthscale, nugget, warp)
        self.controls, self.failed_runs = controls, failed_runs
        self.register_buffer("failed_inputs", runs[:0] if failed_inputs is None else failed_inputs, persistent=False)
        self.along_columns = list(along_columns)
        self.run_columns = [i for i in range(controls) if i not in self.along_columns]
        self.control_names, self.parameter_names, self.response_names, self.codings = columns or Columns()
        if names is not None:
            self.names = list(names)

    @classmethod
    def fit(
        cls,
        x: Any,
        theta: Any,
        y: Any,
        *,
        along: Any = None,
        nugget: bool | float | None = None,
        log: Sequence[int | str] = (),
        warp: bool | None = None,
        device: str | torch.device | None = None,
    ) -> GPEmulator:
        """Fit the runs ``y[i] = simulator(x[i], theta[i])``. A missing or infinite output has failed.

        A run that fails in part still serves for its other outputs.

        Args:
            x: Controls, (m, d), or None. A data frame's column names are kept.
            theta: Calibration parameters, (m, q).
            y: Outputs, (m,), or (m, r) for r responses. With ``along``, (m, k) or (m, k, r).
            along: The k points of each run's curve or field, as ``{"t": times}``, a data frame or a (k, a) array.
                They become controls, after those of ``x``. Without it, a long table in which the runs repeat over a
                grid is recognised, unless ``along`` is False. If each run has its own steps, give a list with an
                array for each run, as ``{"t": steps}``, and a like list as ``y``.
            nugget: The runs' noise variance as a share of the process variance. ``True`` estimates it and
                ``False`` interpolates. By default it is estimated if the runs show noise.
            log: The columns of ``theta``, by name or position, to model on a log scale.
            warp: ``True`` takes a smooth kernel of warped inputs, and ``False`` RobustGaSP's Matérn kernel. By
                default the first is taken if it predicts left-out runs clearly better.
            device: By default that of the data.
        """
        runs = read_runs(x, theta, y, along, choose_device(device, x, theta, y))
        logged = read_log(log, runs)
        logarithmic = torch.tensor([i in logged for i in range(runs.theta.shape[1])], device=runs.theta.device)
        inputs = torch.cat([runs.x, with_logs(runs.theta, logarithmic)], 1)
        choice = choose_form(inputs, runs.y, nugget, warp, find_folds(runs.theta) if runs.grid is None else None)
        lengthscales, nuggets, warps = zip(*choice.hyperparameters, strict=True)
        emulator = cls(
            runs.inputs,
            runs.outputs,
            runs.x.shape[1] + len(runs.along_columns),
            torch.stack(lengthscales),
            torch.stack(nuggets),
            log=logged,
            grid=runs.grid,
            along_columns=runs.along_columns,
            form=choice.form,
            columns=runs.columns,
            failed_runs=runs.failed,
            failed_inputs=runs.failed_inputs,
            warp=None if warps[0] is None else torch.stack(warps),
        )
        for sentence in emulator.doubts():
            warnings.warn(sentence, CalibrationWarning, stacklevel=2)
        return emulator

    @property
    def names(self) -> list[str] | None:
        """The names of the controls and then of the parameters, or None unless all are named."""
        if self.control_names is None or self.parameter_names is None:
            return None
        return self.control_names + self.parameter_names

    @names.setter
    def names(self, names: Sequence[str] | None) -> None:
        self.control_names = None if names is None else list(names[: self.controls])
        self.parameter_names = None if names is None else list(names[self.controls :])

    @property
    def _columns(self) -> Columns:
        return Columns(self.control_names, self.parameter_names, self.response_names, self.codings)

    @property
    def responses(self) -> int:
        points = 1 if self.grid is None else len(self.grid)
        return self.outputs.shape[1:].numel() // points

    @property
    def run_count(self) -> int:
        return len(self.runs)

    @property
    def run_controls(self) -> Tensor:
        """Each run's values of the controls ``run_columns``."""
        return self.runs[:, : self._own_controls]

    @property
    def control_ranges(self) -> Tensor:
        """(d, 2): the least and the greatest value of each control, in the runs or on the grid."""
        ranges = _ranges(self.run_controls)
        if self.grid is None:
            return ranges
        columns = self.run_columns + self.along_columns
        return torch.cat([ranges, _ranges(self.grid)])[[columns.index(i) for i in range(self.controls)]]

    @property
    def parameter_ranges(self) -> Tensor:
        """(q, 2): the least and the greatest value of each parameter in the runs."""
        return _ranges(self.runs[:, self._own_controls :])

    def _settings(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``x`` into the controls that stay the same through a run, and the grid's coordinates, if any."""
        return x[:, self.run_columns], x[:, self.along_columns]

    def _theta_in_logs(self, theta: Tensor) -> Tensor:
        return self._in_logs(theta, slice(self._own_controls, None))

    def at(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The mean at ``x`` as a function of θ, shaped as ``forward``'s. The x part is computed once."""
        mean = self._mean_at(x)
        return lambda theta: mean(theta).squeeze(-1)

    def _mean_at(self, x: Tensor) -> Mean:
        return Mean(self._predictor, *self._settings(x), self.logarithmic[self._own_controls :] if self.log else None)

    def forward(self, x: Any, theta: Any) -> Tensor:
        x, theta = self._arguments(x, theta)
        return self.at(x)(theta)

    def predict(self, x: Any, theta: Any) -> EmulatorPrediction:
        """The noise-free output's mean and variance, (n,) or (n, r). ``theta`` is (q,), or (n, q): one for each row."""
        mean, variance = self._predictor.moments(*self._pair(*self._arguments(x, theta)))
        return EmulatorPrediction(mean.squeeze(-1), variance.squeeze(-1))

    def posterior(self, x: Any, theta: Any) -> MultivariateNormal:
        """The joint distribution with the moments of :meth:`predict`. For several responses it is a multitask one."""
        predictor = self._predictor
        inputs, along = self._pair(*self._arguments(x, theta))
        mean, variance = predictor.moments(inputs, along)
        covariance = predictor.covariance(inputs, along).diagonal_scatter(variance.flatten())  # never below 0
        noise = predictor.noise_variances(along) if self.outputs.ndim > 1 else self.likelihood.noise
        return joint_posterior(mean.squeeze(-1), covariance, noise.expand_as(mean).squeeze(-1))

    def _pair(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return, for each row, the inputs of the processes and the point along the grid."""
        if self.controls == 0 and len(x) == 1 and theta.ndim == 2:
            x = x.expand(len(theta), 0)
        if theta.shape[:-1] not in ((), (1,), (len(x),)):
            raise ValueError(f"theta must have shape (q,) or ({len(x)}, q), not {tuple(theta.shape)}.")
        own, along = self._settings(x)
        return torch.cat([own, self._theta_in_logs(theta).expand(len(x), -1)], 1), along

    def _arguments(self, x: Any, theta: Any) -> tuple[Tensor, Tensor]:
        parameters = self.runs.shape[1] - self._own_controls
        x = read_controls(x, self.controls, self._columns, self.runs)
        theta = read_parameters(theta, parameters, self._columns, self.runs)
        try:
            sentences = self.extrapolation(x, theta.reshape(-1, parameters)) if len(x) and theta.numel() else []
        except RuntimeError:  # under vmap or on the meta device there are no values to look at
            sentences = []
        for sentence in sentences:
            warnings.warn(sentence, CalibrationWarning, stacklevel=3)
        return x, theta

    def extrapolation(self, x: Tensor, theta: Tensor, names: Sequence[str] | None = None) -> list[str]:
        """Return a sentence if ``x`` (n, d) or ``theta`` (b, q) lies well outside the runs."""
        controls = self.control_names or [f"x[:, {i}]" for i in range(self.controls)]
        parameters = self.parameter_names or [f"theta[{i}]" for i in range(theta.shape[1])]
        names = names or controls + parameters
        past_grid = MARGIN if self.grid is None else grid_margin(self.grid)
        margins = like([past_grid if i in self.along_columns else MARGIN for i in range(len(names))], self.runs)
        logarithmic = torch.cat([self.logarithmic.new_zeros(len(self.along_columns)), self.logarithmic])
        asked = torch.cat([_ranges(x), _ranges(theta)]).detach()
        covered = torch.cat([self.control_ranges, self.parameter_ranges])
        sentences = beyond_range(asked, covered, logarithmic, margins, names)
        interpolation = self._kept.interpolation
        if sentences or interpolation is None:
            return sentences
        return in_hole(interpolation, x[:, self.along_columns], [names[i] for i in self.along_columns])

    def leave_one_out(self) -> LeaveOneOut:
        """How well each whole run is predicted from the others."""
        with torch.no_grad():
            return leave_one_out(self._predictor, self.outputs)

    def doubts(self) -> list[str]:
        """Return a sentence if the leave-one-out fit is poor, and one if runs failed."""
        return self._poor_fit() + self._lost_runs()

    def _poor_fit(self) -> list[str]:
        with torch.no_grad():
            return poor_fit(self._predictor, self.outputs, self.response_names)

    def _lost_runs(self) -> list[str]:
        if not self.failed_runs:
            return []
        return [
            f"{self.failed_runs} of {self.run_count + self.failed_runs} runs have missing or infinite outputs, so "
            "they count as failed and are left out. The emulator knows nothing of where the simulator fails."
        ]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the emulator to one file, which ``torchppk.load`` reads."""
        write_archive(path, "emulator", self.record())

    def record(self) -> Archive:
        """What is needed to rebuild the emulator, as plain data."""
        plain = {"lengthscale": self.lengthscale.detach(), "nugget": self.nugget.tolist()}
        return _EMULATOR.record(self) | plain | {"columns": self._columns.record()}


def _ranges(rows: Tensor) -> Tensor:
    """Return each column's least and greatest value, (columns, 2), ignoring missing values."""
    missing = rows.isnan()
    return torch.stack([rows.masked_fill(missing, torch.inf).amin(0), rows.masked_fill(missing, -torch.inf).amax(0)], 1)


_MOST_PROCESSES = 1000  # fitting makes 24 at most, and each takes some memory however few the runs are

_EMULATOR = Schema(
    "runs", "outputs", "controls", "lengthscale", "nugget", "log", "grid", "along_columns", "form", "failed_runs",
    "failed_inputs", "warp",
)  # fmt: skip


def restore_emulator(record: Archive) -> GPEmulator:
    """Rebuild an emulator from :meth:`GPEmulator.record`, whose fields docs/file-formats.md lists.

    Version 1 has ``names`` in place of ``columns``, and no grid.
    """
    runs, processes = len(record["runs"]), torch.as_tensor(record["nugget"]).numel()
    check_runs(runs)
    check_outputs(record["outputs"].numel())
    if processes > _MOST_PROCESSES or processes * runs**2 > MAX_RUNS**2:
        raise ValueError(f"{processes:,} processes on {runs:,} runs are more than an emulator takes.")
    columns = Columns.restore(record["columns"]) if "columns" in record else None
    return GPEmulator(**_EMULATOR.arguments(record), names=record.get("names"), columns=columns)
