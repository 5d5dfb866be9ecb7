"""Seeded problems that between them take every path of a calibration, and a record of their results.

A change that is meant to alter no result must leave the record as it is. After one that is meant to, and that the
random study bears out, write the record again with ``python -m tests.recorded``.
"""

import json
import warnings

import numpy as np
import torch
from scipy import stats

import torchppk
from experiments.calls import infected
from experiments.problems import EXACT, LINE, PARK, RIPPLE, TUO_WU, WAVE
from experiments.random_problems import draw_problem

from .helpers import BOUNDS, FILES, decay, decay_data, kernel, tensor

RECORD = FILES / "recorded.json"


def on_decay(simulator=decay, bounds=BOUNDS, n=30, **options):
    return torchppk.calibrate(simulator, *decay_data(n, noise=0.05), bounds, **options)


def epidemic():
    days = np.arange(1.0, 31)[:, None]
    y = infected(days, [0.6, 0.2]) + 0.005 * np.random.default_rng(0).normal(size=30)
    return torchppk.calibrate(infected, days, y, [(0.1, 2), (0.05, 1)])


def with_outlier(**options):
    x, y = decay_data()
    y[7] *= 3
    return torchppk.calibrate(decay, x, y, BOUNDS, **options)


def two_responses():
    x, y = decay_data(16)
    both = torch.stack([y, 0.7 * x[:, 0] + 0.1 * (9 * x[:, 0]).sin()], 1)
    return torchppk.calibrate([decay, lambda x, theta: theta[0] * x[:, 0]], x, both, BOUNDS)


def without_controls():
    def features(_, theta):
        return torch.stack([theta[0], theta[0] * theta[1], theta[1]])

    return torchppk.calibrate(features, None, [1.1, 2.0, 1.9], [(0, 5)] * 2, noise=[0.1, 0.05, 0.2])


PROBLEMS = {
    "wave": lambda: WAVE.calibrate(15, 0),
    "few points": lambda: WAVE.calibrate(6, 0),
    "park": lambda: PARK.calibrate(20, 0),
    "tuo-wu": lambda: TUO_WU.calibrate(15, 0),
    "many basins": lambda: RIPPLE.calibrate(60, 0),
    "emulated": lambda: EXACT.calibrate(15, 0, simulator=EXACT.emulator(40, 0)),
    "least squares": lambda: LINE.calibrate(10, 0, method="ls"),
    "L2": lambda: LINE.calibrate(10, 0, method="l2"),
    "trapped": lambda: WAVE.calibrate(15, 0, method="pk"),
    "own kernel": lambda: WAVE.calibrate(20, 0, kernel=kernel(1.0), lam="gcv"),
    "on a bound": lambda: on_decay(bounds={"rate": (0.1, 0.6), "scale": (1, 10)}),
    "open bounds": lambda: on_decay(bounds=None, theta0=[1.0, 3.0]),
    "prior": lambda: on_decay(prior={"rate": stats.norm(0.72, 0.01)}),
    "ridge": lambda: on_decay(lambda x, t: decay(x, [t[0], t[1] * t[2]]), [(0.1, 3), (1, 5), (1, 5)]),
    "steps": lambda: on_decay(lambda x, t: decay(x, [t[0], t[1].round()])),
    "edge": lambda: on_decay(lambda x, t: decay(x, t) + 0 * (0.65 - t[0]).sqrt()),
    "low rank": lambda: on_decay(n=400, solver="low_rank"),
    "known noise": lambda: on_decay(noise=tensor(np.linspace(0.08, 0.03, 30))),
    "NumPy": epidemic,
    "outlier": with_outlier,
    "heavy tails": lambda: with_outlier(noise=torchppk.Noise(heavy_tails=True)),
    "two responses": two_responses,
    "no controls": without_controls,
    **{f"random {seed}": draw_problem(seed).calibrate for seed in (100_001, 100_166, 100_188)},
}


def result(name):
    fit = PROBLEMS[name]()
    return {"theta": fit.theta.tolist(), "interval": fit.interval().tolist(), "warnings": fit.warnings}


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchppk.CalibrationWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(result(name))}" for name in PROBLEMS]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
