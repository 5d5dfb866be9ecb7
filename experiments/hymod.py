"""HYMOD, a rainfall-runoff model, as one command from the daily record in spotpy's example, beside SciPy's answer.

The record has five years of rain and potential evaporation. The first is a warm-up, with no measured discharge.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter

from .harness import Study, options

BOUNDS = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1), "Kq": (0.1, 0.99)}
RAIN, EVAPORATION, DISCHARGE = "rainfall[mm]", "TURC [mm d-1]", "Discharge[ls-1]"

_LITRES_A_SECOND = 1.783e6 / 86_400  # from a millimetre a day on the catchment's 1.783 km²
_QUICK_TANKS = 3
_QUICK_DAYS = slice(336, 426)  # the last month of the warm-up, and two that were measured
_ROOT = Path(__file__).resolve().parents[1]


def spill(rain: list[float], evaporation: list[float], cmax: float, bexp: float) -> np.ndarray:
    """What overflows each day from a soil whose depths have a Pareto distribution, of shape bexp, up to cmax."""
    power = bexp + 1
    capacity = cmax / power
    wetness, spills = 0.0, []  # the water held, as a share of the capacity
    for fallen, demand in zip(rain, evaporation, strict=True):
        before = wetness
        if fallen:
            unfilled = (1 - wetness) ** (1 / power) - fallen / cmax  # the share of the greatest depth that stays dry
            wetness = 1 - unfilled**power if unfilled > 0 else 1.0
        spills.append(fallen - (wetness - before) * capacity)
        wetness = wetness * (1 - demand / capacity) if demand < capacity else 0.0
    return np.array(spills)


def tank(inflow: np.ndarray, rate: float) -> np.ndarray:
    """The outflow of a linear reservoir, which each day releases this share of what it holds."""
    return lfilter([rate], [1, rate - 1], inflow)


def hymod(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The discharge in l/s, from each day's rain and potential evaporation in mm. Every store starts empty."""
    cmax, bexp, alpha, slow_rate, quick_rate = theta.tolist()
    runoff = spill(x[:, 0].tolist(), x[:, 1].tolist(), cmax, bexp)
    quick = alpha * runoff
    for _ in range(_QUICK_TANKS):
        quick = tank(quick, quick_rate)
    return _LITRES_A_SECOND * (quick + tank((1 - alpha) * runoff, slow_rate))


def by_command(record: Path, bounds: dict[str, tuple[float, float]], folder: Path) -> dict[str, Any]:
    """The result of ``torchppk calibrate``. The simulator's file is written into ``folder``."""
    model = folder / "model.py"
    model.write_text("from experiments.hymod import hymod\n")
    words = ["calibrate", str(record), "--simulator", f"{model}:hymod", "--response", DISCHARGE, "--domain", "measured"]
    for name, (low, high) in bounds.items():
        words += ["--bounds", f"{name}={low}" if low == high else f"{name}={low}:{high}"]
    return json.loads(subprocess.check_output([sys.executable, "-m", "torchppk", *words, "--json"], cwd=_ROOT))


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("folder", type=Path, help="holds hymod.csv")
    arguments = parser.parse_args(argv)
    study, record = Study("hymod", arguments), arguments.folder.resolve() / "hymod.csv"
    days = pd.read_csv(record, sep=";")[_QUICK_DAYS if study.quick else slice(None)]
    forcing, discharge = days[[RAIN, EVAPORATION]].to_numpy(), days[DISCHARGE].to_numpy()

    def residuals(theta: Sequence[float]) -> np.ndarray:
        return (hymod(forcing, np.asarray(theta)) - discharge)[~np.isnan(discharge)]

    low, high = np.array(list(BOUNDS.values()), dtype=float).T
    start = time.perf_counter()
    theirs = least_squares(residuals, (low + high) / 2, bounds=(low, high), x_scale=high - low).x
    their_seconds = time.perf_counter() - start

    bounds = dict(BOUNDS)
    with tempfile.TemporaryDirectory() as folder:
        if study.quick:  # a short record, and only the last parameter free
            record = Path(folder, record.name)
            days.to_csv(record, sep=";", index=False)
            bounds |= {name: (value, value) for name, value in zip(BOUNDS, theirs[:-1], strict=False)}
        start = time.perf_counter()
        result = by_command(record, bounds, Path(folder))
        our_seconds = time.perf_counter() - start

    ours = list(result["theta"].values())
    table = pd.DataFrame(result["interval"], index=["low", "high"]).T.rename_axis("parameter")
    table.insert(0, "torchppk", ours)
    table["SciPy"] = theirs
    table["holds SciPy's"] = table["SciPy"].between(table["low"], table["high"])
    study.table("estimates", table)
    errors = [f"{np.sqrt(np.mean(residuals(theta) ** 2)):.4f}" for theta in (ours, theirs)]
    cost = {"by": ["torchppk", "SciPy"], "RMSE in l/s": errors, "seconds": [our_seconds, their_seconds]}
    study.table("misfit", pd.DataFrame(cost))


if __name__ == "__main__":
    main()
