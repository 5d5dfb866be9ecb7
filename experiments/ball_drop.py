"""Time and memory of the ball drop, as one command from its own files. docs/cases/ball-drop.md says where they are."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .harness import RSS_PER_GB, Study, options

_REPEATS = 3


def command(folder: Path, out: str) -> list[str]:
    words = [
        "calibrate", folder / "fieldDat15x6gparam.txt", "--columns", "R,air,rho,h,time,sd",
        "--response", "time", "--noise", "sd", "--runs", folder / "desNative80x4Cg.txt",
        "--outputs", folder / "sims101x80Cg.txt", "--along", f"h={folder / 'simHeights101x1'}", "--out", out,
    ]  # fmt: skip
    return [sys.executable, "-m", "torchppk", *map(str, words)]


def measure(folder: Path) -> dict[str, float]:
    """From the start of Python to the written report."""
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        with subprocess.Popen(command(folder, out), stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit("The command failed.")
        result = json.loads(Path(out, "result.json").read_text())
    row = {"seconds": seconds, "CPU seconds": usage.ru_utime + usage.ru_stime, "GB": usage.ru_maxrss / RSS_PER_GB}
    for name, (low, high) in result["interval"].items():
        row |= {name: result["theta"][name], f"{name} low": low, f"{name} high": high}
    return row


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("folder", type=Path, help="holds the four files of SEPIA's example")
    arguments = parser.parse_args(argv)
    study = Study("ball-drop", arguments)
    study.table("cost", pd.DataFrame([measure(arguments.folder) for _ in range(1 if study.quick else _REPEATS)]))


if __name__ == "__main__":
    main()
