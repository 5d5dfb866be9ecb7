"""What a calibration and its interval cost on an expensive simulator, beside a SciPy multistart on the same one."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import integrate
from torch import Tensor

import torchppk

from . import hymod
from .harness import Study, options
from .regressions import Regression, pinene, predators
from .search import multistart

_CELLS, _TIME_STEPS = 24, 400  # the explicit scheme is stable up to a diffusivity of 0.35


def infected(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The infected share in the SIR model, for rates of infection and recovery."""

    def rates(state: np.ndarray, _: float) -> list[float]:
        caught = theta[0] * state[0] * state[1]
        return [-caught, caught - theta[1] * state[1]]

    return integrate.odeint(rates, [0.99, 0.01], np.r_[0, np.asarray(x)[:, 0]])[1:, 1]


def infected_in_torch(x: Tensor, theta: Tensor) -> Tensor:
    """The same by torchdiffeq, for one θ or a batch."""
    from torchdiffeq import odeint

    catch, recover = theta.unbind(-1)

    def rates(_: Tensor, state: Tensor) -> Tensor:
        caught = catch * state[0] * state[1]
        return torch.stack([-caught, caught - recover * state[1]])

    start = torch.stack([torch.full_like(catch, 0.99), torch.full_like(catch, 0.01)])
    return odeint(rates, start, torch.cat([x.new_zeros(1), x[:, 0]]), rtol=1e-7, atol=1e-9)[1:, 1].movedim(0, -1)


def temperature(x: Tensor, theta: Tensor) -> Tensor:
    """A rod that is heated at one end and loses heat along its length, by explicit steps, for one θ or a batch."""
    diffusivity, loss = theta[..., :1], theta[..., 1:]
    heat, step = theta.new_zeros(*theta.shape[:-1], _CELLS + 1), 1 / _TIME_STEPS
    for _ in range(_TIME_STEPS):
        inner = heat[..., 1:-1]
        flow = diffusivity * (heat[..., 2:] - 2 * inner + heat[..., :-2]) * _CELLS**2 - loss * inner
        inner = inner + step * flow
        heat = torch.cat([torch.ones_like(loss), inner, inner[..., -1:]], -1)
    place = x[:, 0] * _CELLS
    cell = place.floor().long().clamp(max=_CELLS - 1)
    return torch.lerp(heat[..., cell], heat[..., cell + 1], place - cell)


def _synthetic(name: str, simulator: Callable[..., Any], x: np.ndarray, truth: list[float], bounds: Any) -> Regression:
    problem = Regression(
        name, simulator, x[:, None], np.zeros(len(x)), bounds, np.array(truth), simulator is not infected
    )
    return replace(problem, y=problem.residuals(truth) + 0.005 * np.random.default_rng(0).standard_normal(len(x)))


def epidemic(simulator: Callable[..., Any] = infected, name: str = "epidemic") -> Regression:
    return _synthetic(name, simulator, np.arange(1.0, 31), [0.6, 0.2], [(0.1, 2), (0.05, 1)])


def rod() -> Regression:
    return _synthetic("heat equation in torch", temperature, np.linspace(0, 1, 30), [0.15, 1.0], [(0.01, 0.3), (0, 5)])


def river(folder: Path) -> Regression:
    days = pd.read_csv(folder / "hymod.csv", sep=";")
    x, y = days[[hymod.RAIN, hymod.EVAPORATION]].to_numpy(), np.ma.masked_invalid(days[hymod.DISCHARGE].to_numpy())
    bounds = list(hymod.BOUNDS.values())
    return Regression("HYMOD", hymod.hymod, x, y, bounds, np.mean(bounds, 1), False, options={"domain": "measured"})


def _cost(problem: Regression, solve: Callable[[Regression], Any]) -> tuple[int, float, float]:
    """The calls, the CPU seconds, and the sum of squares at the answer."""
    calls = [0]

    def counted(x: Any, theta: Any) -> Any:
        calls[0] += 1
        return problem.simulator(x, theta)

    start = time.process_time()
    theta = solve(replace(problem, simulator=counted))
    return calls[0], time.process_time() - start, float(np.square(problem.residuals(theta)).sum())


def _calibrate(problem: Regression, batched: bool = False, **choices: Any) -> np.ndarray:
    simulator = torchppk.Batched(problem.simulator) if batched else problem.simulator
    fit = torchppk.calibrate(
        simulator, problem.x, problem.y, problem.bounds, progress=False, **problem.options, **choices
    )
    fit.interval()
    return fit.theta.numpy()


def measure(problem: Regression, variants: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    their_calls, their_seconds, their_squares = _cost(problem, lambda counted: multistart(counted, 0))
    rows = []
    for variant, choices in variants.items():
        calls, seconds, squares = _cost(problem, partial(_calibrate, **choices))
        row = {"problem": problem.name, "as": variant, "calls": calls, "SciPy's calls": their_calls}
        rows.append(
            row | {"seconds": seconds, "SciPy's": their_seconds, "squares over SciPy's": squares / their_squares}
        )
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path, help="the folder with pinene.csv and hymod.csv")
    parsed = parser.parse_args(arguments)
    study = Study("calls", parsed)
    plain: dict[str, dict[str, Any]] = {"default": {}}
    _calibrate(epidemic())  # so that nothing is timed on first use
    rows = measure(epidemic(), plain | {"local": {"search": "local", "theta0": [1, 0.5]}})
    if not study.quick:
        for problem in (pinene(parsed.data), predators(0), river(parsed.data)):
            rows += measure(problem, plain)
        for problem in (epidemic(infected_in_torch, "epidemic in torchdiffeq"), rod()):
            rows += measure(problem, plain | {"Batched": {"batched": True}})
    study.table("cost", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
