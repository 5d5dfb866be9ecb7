"""The paper's first example, with its kernel, its λ and an even design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torchppk
from torchppk.losses.ppk import stationary_points

from .harness import Study, box_plots, options, panels, spread_table
from .problems import WAVE

GRID = torch.linspace(0, 3, 1501, dtype=torch.float64)[:, None]
VARIANTS: dict[str, dict[str, Any]] = {
    **{method.upper(): {"method": method} for method in ("ko", "sgp", "l2", "ls", "pk")},
    "PK on [0, 0.5]": {"method": "pk", "bounds": [(0, 0.5)]},
    "PPK.NLO": {"eta": "nlo"},
    "PPK.Amp": {"eta": "amp"},
    "PPK, η = 1": {},
    "projected, NLO": {"eta": "nlo", "penalty": "projected"},
    "projected, η = 1": {"penalty": "projected"},
}


def as_in_the_paper(n: int) -> dict[str, Any]:
    kernel = torchppk.MaternKernel(0.5).double()
    kernel.lengthscale = 0.5
    rule = torchppk.Quadrature.gauss(WAVE.domain, 200)
    return {
        "kernel": kernel,
        "lam": 0.00138 * n ** (-2 / 3),
        "quadrature": torchppk.Quadrature(rule.nodes, rule.weights),
    }


def ppk_loss(n: int, seed: int = 0, **options: Any) -> torchppk.PPKLoss:
    x, y = WAVE.sample(n, seed, "grid")
    return torchppk.PPKLoss(WAVE.simulator, x, y, WAVE.bounds, **as_in_the_paper(n), **options)


def replicate(n: int, seed: int) -> list[dict[str, Any]]:
    fits = {
        name: WAVE.calibrate(n, seed, "grid", **as_in_the_paper(n), **options) for name, options in VARIANTS.items()
    }
    return [{"n": n, "method": name, "θ": fit.theta.item(), "η": fit.eta} for name, fit in fits.items()]


def rescaled(values: Tensor) -> Tensor:
    return ((values - values.min()) / (values.max() - values.min())).detach()


def landscapes(study: Study, sizes: Sequence[int]) -> None:
    l2, pkl2 = (f(WAVE.reality, WAVE.simulator, GRID, WAVE.quadrature) for f in (torchppk.l2_loss, torchppk.pkl2_loss))
    (figure, axes), rows = panels(2, 3), []
    x = torch.linspace(0, 5, 200, dtype=torch.float64)[:, None]
    axes[0, 0].plot(x, WAVE.reality(x), "k", label="reality")
    axes[0, 0].plot(x, WAVE.simulator(x, WAVE.theta), "k--", label="simulator at θ*")
    pk = ppk_loss(100, eta=0)(GRID).detach()
    for ax, (label, values) in zip(axes[0, 1:], {"L2": l2, "PKL2": pkl2}.items(), strict=True):
        ax.plot(GRID, rescaled(values), "k", label=label)
        ax.plot(GRID, rescaled(pk), "r--", label="PK, n = 100")
    for ax, n in zip(axes[1], sizes, strict=False):
        ax.plot(GRID, rescaled(l2), "k", label="L2")
        losses = {"PK": ppk_loss(n, eta=0), "PPK.NLO": ppk_loss(n, eta="nlo"), "PPK.Amp": ppk_loss(n, eta="amp")}
        losses["projected, η = 13.6"] = ppk_loss(n, eta=13.6, penalty="projected")
        for (label, loss), style in zip(losses.items(), ("r--", "g:", "b-.", "y-"), strict=True):
            values = loss(GRID).detach()
            ax.plot(GRID, rescaled(values), style, label=label)
            rows.append((n, label, loss.eta, int(stationary_points(GRID, values[None])), loss.theta.item()))
        ax.set_title(f"n = {n}")
    for ax, label in zip(axes.flat[:4], "xθθθ", strict=True):
        ax.legend(fontsize="x-small")
        ax.set_xlabel(label)
    study.save("landscapes", figure)
    study.table("landscapes", pd.DataFrame(rows, columns=["n", "loss", "η", "stationary points", "minimum"]))
    study.table(
        "pk-against-pkl2", pd.DataFrame({"largest gap, rescaled": [float((rescaled(pk) - rescaled(pkl2)).abs().max())]})
    )


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("first-example", options(__doc__).parse_args(argv))
    sizes, seeds = ((6,), range(1)) if study.quick else ((6, 15, 100), range(100))
    landscapes(study, sizes)
    results = study.collect(replicate, [(n, seed) for n in sizes for seed in seeds])
    ruled = results[results["method"].isin(["PPK.NLO", "PPK.Amp"])]
    study.table("eta", ruled.pivot_table("η", "n", "method", "median", sort=False))
    study.table("errors", spread_table(results, {"θ": WAVE.theta.item()}))
    study.save("boxes", box_plots(results, {"θ": WAVE.theta.item()}))


if __name__ == "__main__":
    main()
