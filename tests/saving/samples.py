"""The problems behind the sample fits: for each, the simulator, the arguments and where to predict."""

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchppk

from ..helpers import decay, decay_data

X, Y = decay_data(16, noise=0.05)
FRAME = pd.DataFrame({"t": X[:, 0], "metal": ["tin", "lead"] * 8})
RULE = torchppk.Quadrature.gauss([(0, 3)], 12)


def named(x, theta):
    return theta["scale"] * np.exp(-np.asarray(theta["rate"]) * np.asarray(x["t"]))


def vector(x, theta):
    return torch.stack([theta[0], theta[0] * theta[1], theta[1]])


SAMPLES = {
    "controls": (
        named,
        {
            "x": FRAME,
            "y": Y,
            "bounds": {"rate": (0.01, 3, "log"), "scale": (0, None)},
            "theta0": {"scale": 4},
            "prior": {"rate": stats.norm(0.7, 0.05)},
            "noise": torchppk.Noise(serial="t"),
        },
        FRAME[:2],
    ),
    "repeats": (vector, {"x": None, "y": [1.1, 2.0, 1.9], "bounds": [(0, 5)] * 2, "noise": [0.1, 0.05, 0.2]}, None),
}


def checkpointed(start):
    return torchppk.PPKLoss(decay, X, Y, theta0=start, quadrature=RULE)
