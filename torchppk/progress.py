"""A progress bar on standard error, which appears only once the work has proved long."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

__all__ = ["Bar"]

if TYPE_CHECKING:
    from .simulators.simulator import Simulator


DELAY = 2.0
"""Seconds of work before the bar shows."""


class Bar(tqdm):
    """Counts ``total`` steps. In a log file it is redrawn seldom."""

    monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call
    _lock = threading.RLock()  # tqdm's own lock would fix multiprocessing's start method

    def __init__(self, description: str, total: int, shown: bool) -> None:
        live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        super().__init__(
            desc=description,
            total=total,
            disable=not shown or sys.stderr is None,
            delay=DELAY,
            leave=False,
            miniters=0,
            mininterval=0.2 if live else DELAY,
            bar_format="{desc} |{bar:20}| {n_fmt}/{total_fmt} [{elapsed}]",
        )

    def next_step(self, description: str) -> None:
        self.set_description_str(description, refresh=False)
        self.update()

    @contextmanager
    def watching(self, simulator: Simulator) -> Iterator[None]:
        """Keep the clock running while ``simulator`` is called."""
        before, simulator.heartbeat = simulator.heartbeat, lambda: self.update(0)
        try:
            yield
        finally:
            simulator.heartbeat = before
