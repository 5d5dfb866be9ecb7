"""The paper's Park example: a Matérn kernel with ν = 7/2, on maximin Latin hypercubes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch

import torchppk

from .harness import Study, box_plots, options, panels, spread_table
from .problems import PARK

VARIANTS: dict[str, dict[str, Any]] = {
    **{method.upper(): {"method": method} for method in ("ko", "sgp", "l2", "ls", "pk")},
    "PPK.NLO": {"eta": "nlo"},
    "PPK, η = 1": {},
}


def replicate(n: int, seed: int) -> list[dict[str, Any]]:
    fits = {name: PARK.calibrate(n, seed, "maximin", nu=3.5, **options) for name, options in VARIANTS.items()}
    return [
        {
            "n": n,
            "method": name,
            "θ1": fit.theta[0].item(),
            "θ2": fit.theta[1].item(),
            "η": fit.eta,
            "rivals": len(fit.rivals),
        }
        for name, fit in fits.items()
    ]


def contours(study: Study, sizes: Sequence[int]) -> None:
    line = torch.linspace(-5, 5, 8 if study.quick else 60, dtype=torch.float64)
    grid, (figure, axes) = torch.stack(torch.meshgrid(line, line, indexing="xy"), -1), panels(2, 2)
    surfaces = {"L2": (torchppk.l2_loss(PARK.reality, PARK.simulator, grid, PARK.quadrature), PARK.theta)}
    for n in sizes:
        loss = torchppk.PKLoss(PARK.simulator, *PARK.sample(n, 0, "maximin"), PARK.bounds, PARK.domain, nu=3.5)
        surfaces[f"PK, n = {n}"] = loss(grid).detach(), loss.theta.detach()
    for ax, (title, (values, minimum)) in zip(axes.flat, surfaces.items(), strict=False):
        ax.contour(line, line, values.log(), 15, colors="grey", linewidths=0.7, linestyles="solid")
        ax.plot(*minimum, "r^", label="minimum")
        ax.plot(*PARK.theta, "bx", markersize=10, label="θ*")
        ax.set(title=title, xlabel="θ1", ylabel="θ2")
    axes[0, 0].legend()
    study.save("contours", figure)


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("park", options(__doc__).parse_args(argv))
    sizes, seeds = ((10,), range(1)) if study.quick else ((10, 20, 100), range(100))
    contours(study, sizes)
    results = study.collect(replicate, [(n, seed) for n in sizes for seed in seeds])
    truth = dict(zip(("θ1", "θ2"), PARK.theta.tolist(), strict=True))
    by_method = results.set_index("n").groupby("method")
    shares = {
        "PK has one minimum": by_method.get_group("PK")["rivals"] == 0,
        "η is 0": by_method.get_group("PPK.NLO")["η"] == 0,
    }
    study.table("shares", pd.DataFrame({name: share.groupby("n").mean() for name, share in shares.items()}))
    study.table("errors", spread_table(results, truth))
    study.save("boxes", box_plots(results, truth))


if __name__ == "__main__":
    main()
