"""A row for each response, with the calibrated simulator against its measurements."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .canvas import GREY, INK, ORANGE, Panel, spaced
from .measured import Measured
from .runs import emulated
from .ticks import mark_logarithms, name_rows, rows_height

__all__ = ["ResponseRows"]

_MOST_DOTS = 100  # in a row
_WIDE = 100.0  # responses whose sizes differ by a greater factor need a log scale
_MARGIN = 0.05  # of an axis


class ResponseRows:
    """Some of the ``responses``. ``with_draws`` says whether to draw the simulator's band, from the draws of θ*."""

    def __init__(self, measured: Measured, responses: Sequence[int], with_draws: bool) -> None:
        self.measured, self.responses = measured, responses
        self.names = [measured.data.names[response] for response in responses]
        self.has_band = with_draws and measured.solution.formula.targets_l2 and not measured.data.controls

    def fit_panel(self) -> Panel:
        """For a problem with no controls."""
        return Panel(f"{self.names[0]} to {self.names[-1]}", self._draw_fit, rows_height(len(self.names)))

    def discrepancy_panel(self) -> Panel:
        title = f"The misfit of {self.names[0]} to {self.names[-1]}"
        return Panel(title, self._draw_misfit, rows_height(len(self.names)))

    def _draw_fit(self, ax: Axes) -> None:
        measured, rows = self.measured, np.arange(len(self.names))
        self._draw_runs(ax)
        if self.has_band:
            self._draw_band(ax, measured.predicted.band("simulator")[:, 0, self.responses])
        simulated = measured.predicted.simulator[0, self.responses]
        ax.plot(simulated, rows, "|", color=ORANGE, markersize=9, markeredgewidth=2, label="calibrated simulator")
        self._draw_dots(ax, measured.y)
        least, greatest = ax.dataLim.intervalx
        if 0 < _WIDE * least < greatest:
            ax.set_xscale("log")
            mark_logarithms(ax.xaxis)
        ax.set_xlabel("value")

    def _draw_runs(self, ax: Axes) -> None:
        sources = [emulated(self.measured.problem, response) for response in self.responses]
        outputs = {row: source.outputs() for row, source in enumerate(sources) if source is not None}
        if outputs:
            least, greatest = zip(*((values.min(), values.max()) for values in outputs.values()), strict=True)
            ax.hlines(list(outputs), least, greatest, color=GREY, linewidth=1.5, zorder=1, label="range of the runs")

    def _draw_misfit(self, ax: Axes) -> None:
        """On the scale of all the responses, so that panels can be compared."""
        measured, simulated = self.measured, self.measured.predicted.simulator
        scores = (measured.y - simulated) / measured.noise
        reach = max(np.nanmax(np.abs(scores)), 2.0)
        ax.axvline(0, color=ORANGE, linestyle="--", linewidth=1, label="calibrated simulator")
        if self.has_band:
            band = (measured.predicted.band("simulator") - simulated)[:, 0] / measured.noise
            self._draw_band(ax, band[:, self.responses])
            reach = max(reach, np.nanmax(np.abs(band)))
        self._draw_dots(ax, scores)
        ax.set_xlim(-reach * (1 + 2 * _MARGIN), reach * (1 + 2 * _MARGIN))
        ax.set_xlabel("measured − simulator, in noise sd")

    def _draw_band(self, ax: Axes, ends: np.ndarray) -> None:
        ax.hlines(np.arange(ends.shape[1]), *ends, color=ORANGE, alpha=0.3, linewidth=7, label="simulator's 95% band")

    def _draw_dots(self, ax: Axes, values: np.ndarray) -> None:
        """Of many, those at evenly spaced ranks, so that the extremes are among them."""
        dots, rows = [], []
        for row, response in enumerate(self.responses):
            present = self.measured.of(response)
            shown = present[np.argsort(values[present, response])[spaced(len(present), _MOST_DOTS)]]
            dots.append(values[shown, response])
            rows.append(np.full(len(shown), row))
        ax.scatter(np.concatenate(dots), np.concatenate(rows), 10, color=INK, linewidths=0, zorder=3, label="measured")
        name_rows(ax, self.names)
