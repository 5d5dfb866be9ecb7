"""The draws of θ, and an emulator's leave-one-out fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from ..findings import Findings
from ..problem.problem import Problem
from .canvas import BLUE, INK, ORANGE, array, literal, position, some_axes

__all__ = ["plot_draws", "plot_emulator"]


def plot_draws(findings: Findings, draws: Tensor, interval: Tensor, axes: Any) -> list[Axes]:
    free = [(i, name) for i, (name, entry) in enumerate(findings.bounds.items()) if isinstance(entry, list)]
    drawn = some_axes(axes, len(free))
    for ax, (i, name) in zip(drawn, free, strict=True):
        values, (low, high), entry = array(draws[:, i]), interval[i].tolist(), findings.bounds[name]
        margin = high - low  # a few far draws must not squash the rest
        ends = max(values.min(), low - margin), min(values.max(), high + margin)
        if ends[1] - ends[0] < margin / 100:
            ends = low - margin, high + margin
        log = len(entry) == 3 and ends[1] > 5 * ends[0] > 0
        ax.axvspan(low, high, color=BLUE, alpha=0.12, linewidth=0, label="95% interval")
        ax.hist(values, (np.geomspace if log else np.linspace)(ends[0], ends[1], 41).tolist(), color=BLUE)
        ax.axvline(float(findings.theta[i]), color=INK, linewidth=1, label="estimate")
        ax.set(xlabel=literal(name), ylabel="draws", xscale="log" if log else "linear")
    drawn[0].legend(fontsize="small")
    return drawn


def plot_emulator(problem: Problem, ax: Axes | None, response: str | int) -> Axes:
    j = position(response, problem.data.names, "response")
    if j not in problem.simulator.emulators:
        raise ValueError("This fit called the simulator directly, so it has no emulator to plot.")
    check, name = problem.simulator.emulators[j].function.leave_one_out(), literal(problem.data.names[j])
    (ax,), observed = some_axes(ax, 1), array(check.observed)
    ends = [observed.min(), observed.max()]
    ax.plot(ends, ends, "--", color=ORANGE, linewidth=1, label="perfect")
    ax.errorbar(
        observed,
        array(check.mean),
        2 * array(check.sd),
        fmt="o",
        color=BLUE,
        markersize=3,
        linewidth=0.7,
        label="run left out, ±2 sd",
    )
    ax.set(xlabel=f"{name}, as simulated", ylabel=f"{name}, as emulated")
    ax.set_title(f"leave-one-out RMSE {check.rmse:.3g}, R² {check.r2:.3f}", fontsize="small")
    ax.legend(fontsize="small")
    return ax
