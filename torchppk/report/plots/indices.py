"""Sobol indices as bars."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .canvas import BLUE, Panel
from .ticks import name_rows, rows_height

__all__ = ["indices_panel"]


def indices_panel(table: pd.DataFrame) -> Panel:
    return Panel("The Sobol indices of each parameter", partial(_draw, table), rows_height(len(table)))


def _draw(table: pd.DataFrame, ax: Axes) -> None:
    rows = np.arange(len(table))
    ax.barh(rows, table["first_order"], 0.7, color=BLUE, zorder=2, label="first-order")
    ax.barh(rows, table["total_order"], 0.7, color=BLUE, alpha=0.3, label="total")
    name_rows(ax, list(table.index))
    ax.set(xlim=(0, 1), xlabel="share of the simulator's variance")
