"""The paper's theorems as measurements, on its first example."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchppk

from .first_example import GRID, as_in_the_paper, ppk_loss
from .harness import Study, options, panels, rms
from .problems import WAVE


def l2(theta: Tensor) -> Tensor:
    return torchppk.l2_loss(WAVE.reality, WAVE.simulator, theta, WAVE.quadrature)


def pk_minima(n: int) -> list[dict[str, Any]]:
    """For each stationary point of the L2 loss, the nearest local minimum of the PK loss."""
    rises = l2(GRID).diff() > 0
    stationary = GRID[1:-1, 0][rises[1:] != rises[:-1]]
    grid = torch.linspace(0, 3, 15_001, dtype=torch.float64)
    values = ppk_loss(n, eta=0, theta0=[1.0])(grid[:, None]).detach()
    minima = 1 + ((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])).nonzero()[:, 0]
    nearest = minima[(grid[minima] - stationary[:, None]).abs().argmin(1)]
    return [
        {"n": n, "L2 stationary at": float(point), "PK minimum at": float(grid[i]), "PK loss": float(values[i])}
        for point, i in zip(stationary, nearest, strict=True)
    ]


def efficient_variance() -> float:
    """4σ²V⁻¹EV⁻¹."""
    nodes, weights = WAVE.quadrature.nodes, WAVE.quadrature.weights
    g = torch.autograd.functional.jacobian(lambda theta: WAVE.simulator(nodes, theta), WAVE.theta)[:, 0]
    return float(4 * WAVE.sigma**2 * (weights @ g**2) / torch.autograd.functional.hessian(l2, WAVE.theta) ** 2)


def replicate(n: int, seed: int) -> list[dict[str, Any]]:
    nodes, weights, rows = WAVE.quadrature.nodes, WAVE.quadrature.weights, []
    rough = {**as_in_the_paper(n), "lam": "rate", "beta": 0.01}
    for kernel, settings in {"fitted, ν = 5/2": {}, "the paper's, ν = 1/2": rough}.items():
        fit = WAVE.calibrate(n, seed, "uniform", **settings)
        distance = (weights @ (fit.predict(nodes).mean - WAVE.reality(nodes)) ** 2).sqrt()
        rows.append(
            {"kernel": kernel, "n": n, "θ error": float(fit.theta - WAVE.theta), "prediction error": float(distance)}
        )
    return rows


def slopes(errors: pd.DataFrame) -> pd.Series:
    logs = np.log(errors.index.get_level_values("n"))
    return pd.Series({name: np.polyfit(logs, np.log(errors[name]), 1)[0] for name in ("θ error", "prediction error")})


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("theory", options(__doc__).parse_args(argv))
    sizes, seeds = ((20, 40), range(1)) if study.quick else ((50, 200, 800), range(100))
    study.table(
        "stationary-points", study.collect(pk_minima, [(n,) for n in ((15,) if study.quick else (15, 100, 1000))])
    )
    errors = study.collect(replicate, [(n, seed) for n in sizes for seed in seeds]).groupby(["kernel", "n"]).agg(rms)
    errors["variance / bound"] = errors["θ error"] ** 2 * errors.index.get_level_values("n") / efficient_variance()
    study.table("errors", errors)
    study.table("slopes", errors.groupby("kernel").apply(slopes))
    figure, (axes,) = panels(1, 2)
    for ax, name in zip(axes, ("θ error", "prediction error"), strict=True):
        errors[name].unstack("kernel").plot(ax=ax, loglog=True, marker="o", ylabel=f"RMS {name}")
    axes[0].plot(sizes, np.sqrt(efficient_variance() / np.array(sizes)), "k:", label="efficient bound")
    axes[0].legend()
    study.save("rates", figure)


if __name__ == "__main__":
    main()
