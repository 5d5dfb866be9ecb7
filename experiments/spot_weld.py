"""The paper's spot-welding study. docs/paper.md says where the data come from."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import torch

import torchppk
from torchppk.files.tables import read_table

from .harness import Study, options, panels

CONTROLS = ["load", "current"]
BOUNDS = {"tuning": (0.8, 8.0)}
DOMAIN = {"load": (3.8, 5.5), "current": (23.0, 30.0)}


def read_welds(folder: Path) -> list[pd.DataFrame]:
    """The measurements and the runs at thickness 2, from CSV or R's own files."""
    frames = []
    for name in ("spotweldfield", "spotweldmodel"):
        paths = [path for suffix in (".csv", ".rda") if (path := folder / (name + suffix)).exists()]
        if not paths:
            raise SystemExit(f"{folder} has neither {name}.csv nor {name}.rda.")
        table = read_table(str(paths[0]))
        frames.append(pd.DataFrame({column: table.numbers(column) for column in table.columns}).query("thickness == 2"))
    return frames


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("folder", type=Path, help="holds spotweldfield and spotweldmodel, as .csv or .rda")
    arguments = parser.parse_args(argv)
    study, (field, runs) = Study("spot-weld", arguments), read_welds(arguments.folder)
    emulator = torchppk.GPEmulator.fit(runs[CONTROLS], runs[["tuning"]], runs["diameter"])
    problem = emulator, field[CONTROLS], field["diameter"], BOUNDS, DOMAIN
    methods = ["ppk"] if study.quick else ["ppk", "pk", "l2", "ls", "ko", "sgp"]
    comparison = torchppk.compare(*problem, methods=methods, progress=False)
    study.table("methods", comparison.table())

    grid, rows = torch.linspace(*BOUNDS["tuning"], 1000, dtype=torch.float64)[:, None], []
    for eta in (0.0, 1.0) if study.quick else (0.0, "nlo", "amp", 1.0):
        loss = torchppk.PPKLoss(*problem, eta=eta)
        values = loss(grid).detach()
        minima = grid[1:-1, 0][(values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])]
        rows.append((str(eta), loss.eta, loss.theta.item(), ", ".join(f"{m:.2f}" for m in minima)))
    study.table("minima", pd.DataFrame(rows, columns=["rule", "η", "tuning", "interior local minima"]))

    figure, (axes,) = panels(1, 3)
    for ax, (load, welds) in zip(axes, field.groupby("load"), strict=False):
        line = pd.DataFrame({"load": load, "current": torch.linspace(*DOMAIN["current"], 50)})
        prediction, means = comparison["ppk"].predict(line), welds.groupby("current")["diameter"].mean()
        ax.fill_between(line["current"], *prediction.band("simulator"), alpha=0.2, label="95% band")
        ax.plot(line["current"], prediction.simulator, label="calibrated model")
        ax.plot(welds["current"], welds["diameter"], "o", color="grey", fillstyle="none", label="welds")
        ax.plot(means.index, means, "ks", label="their means")
        ax.set(xlabel="current", ylabel="diameter", title=f"load {load:g}")
    axes[0].legend(fontsize="small")
    comparison["ppk"].plot_landscape(axes[2])
    study.save("figure", figure)


if __name__ == "__main__":
    main()
