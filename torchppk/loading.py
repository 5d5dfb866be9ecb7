"""Opening a saved file, whichever kind of object it holds."""

from __future__ import annotations

from os import PathLike
from typing import Any

import torch

from torchppk_emulators.emulator import restore_emulator
from torchppk_emulators.shared.archive import read_archive
from torchppk_emulators.shared.arrays import HOST, data_device

from . import saving
from .findings import FINDINGS, Findings
from .fit import Fit
from .population_fit import PopulationFit
from .problem.placement import LARGE, Placement
from .simulators.derivatives import no_graph
from .specimens.findings import POPULATION, Population

__all__ = ["load"]


def load(
    path: str | PathLike[str], simulator: Any = None, *, kernel: Any = None, device: str | torch.device | None = None
) -> Any:
    """The :class:`Fit` or :class:`GPEmulator` that was saved to ``path``.

    A file holds no code. A fit on your own ``simulator`` or ``kernel`` has its results without them, and
    needs them back to predict or plot.
    """
    with no_graph():
        kind, version, content = read_archive(path, HOST)
        saved = content.get("findings")  # an emulator alone has none, and goes where it is told
        rows = max(saved["measurements"], saved["emulator_runs"]) if saved else LARGE
        placement = Placement.choose(data_device(device), rows)
        if placement.algebra != HOST:
            content = read_archive(path, placement.algebra)[2]
        if kind == "emulator":
            return restore_emulator(content)
        if version == 1:
            content = saving.upgrade(content)
        findings, state = Findings(**FINDINGS.arguments(content["findings"])), content["state"]
        given = {"simulator": simulator, "kernel": kernel}
        is_whole = all(given[name] is not None for name in saving.needs(state))
        if kind == "population":
            population = Population(**POPULATION.arguments(content["population"]))
            if is_whole:
                state = saving.restore_specimens(state, population, simulator, kernel, placement)
            return PopulationFit(findings, population, state, placement)
        if is_whole:
            state = saving.restore(state, findings, simulator, kernel, placement)
        return Fit(findings, state, placement=placement)
