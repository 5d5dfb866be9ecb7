"""The measurements beside the prediction at their own settings, on the host and in the user's units."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...estimation.prediction import Prediction
from ...estimation.solution import Solution
from ...findings import Findings
from .canvas import array

__all__ = ["Measured", "Predicted"]

_MOST_DOTS = 2000  # of one response: more only darken a plot


class Predicted:
    """A prediction at ``x`` (n, d) as arrays (n, k). Each band is computed once, on first use."""

    def __init__(self, solution: Solution, x: Tensor) -> None:
        self._prediction, self._data = Prediction(solution, x, 0.95), solution.problem.data
        self.x = x
        self._bands: dict[str, np.ndarray] = {}
        self.simulator = self._table(self._prediction.simulator)
        self.discrepancy = self._table(self._prediction.discrepancy)
        self.mean = self.simulator + self.discrepancy

    def _table(self, values: Tensor) -> np.ndarray:
        return array(self._data.as_table(values))

    def band(self, of: str) -> np.ndarray:
        """(2, n, k)."""
        if of not in self._bands:
            self._bands[of] = np.stack([self._table(end) for end in self._prediction.band(of)])
        return self._bands[of]


class Measured:
    """The rows that are drawn: all, or a sample of many that holds the outliers, unless other ``rows`` are given.

    Attributes:
        rows: (n,), their positions in y as given.
        x, y: (n, d) and (n, k), with NaN for a gap.
        outlying: (n, k), whether each measurement is an outlier.
        noise: (k,), the standard deviation of a typical measurement.
    """

    def __init__(self, solution: Solution, findings: Findings, rows: np.ndarray | None = None) -> None:
        self.solution, self.problem, self.data = solution, solution.problem, solution.problem.data
        if rows is None:
            rows = np.union1d(array(self.data.sample_rows(_MOST_DOTS)), findings.outliers).astype(int)
        self.rows, self._findings = rows, findings
        self._index = torch.as_tensor(self.rows, device=self.data.x.device)
        self.x, self.y = array(self.data.x[self._index]), array(self.data.y[self._index])
        outlying = np.zeros(self.data.y.shape, dtype=bool)
        for row, response in findings.outlying_cells:
            outlying[row, response] = True
        self.outlying = outlying[rows]
        self.noise = np.array(findings.noise)
        self.is_sample = len(self.rows) < int((~self.data.y.isnan()).any(1).sum())

    def at(self, rows: np.ndarray) -> Measured:
        """The same for other rows of y, in their order."""
        return Measured(self.solution, self._findings, rows)

    def of(self, response: int) -> np.ndarray:
        """The places among the rows at which ``response`` was measured."""
        return np.flatnonzero(~np.isnan(self.y[:, response]))

    @cached_property
    def predicted(self) -> Predicted:
        """At the rows. With no controls it has one row, which serves them all."""
        return Predicted(self.solution, self.data.x[self._index] if self.data.controls else self.data.settings)

    @cached_property
    def misfit(self) -> np.ndarray:
        """(k,): the root mean square of the measurements less the calibrated simulator."""
        return np.sqrt(np.nanmean(np.square(self.y - self.predicted.simulator), axis=0))

    def ranked(self) -> list[int]:
        """The responses, from the one whose misfit is largest beside its noise."""
        return np.argsort(-self.misfit / self.noise, kind="stable").tolist()
