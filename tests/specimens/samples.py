"""Decays whose size and rate differ from coupon to coupon."""

import numpy as np
import pandas as pd
import torch

import torchppk

BOUNDS = {"size": (0.2, 6), "rate": (0.05, 5)}
BOTH = {"size": "coupon", "rate": "coupon"}


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0])


def coupons(count=6, points=12, noise=0.02, seed=0, same_times=True, rate_sd=0.2):
    """The settings, the measurements, and each coupon's size and rate."""
    rng = np.random.default_rng(seed)
    truth = rng.normal([2, 1.5], [0.3, rate_sd], (count, 2))
    numbers = np.repeat(np.arange(count), points)
    t = np.tile(np.linspace(0, 2, points), count) if same_times else rng.uniform(0, 2, len(numbers))
    y = truth[numbers, 0] * np.exp(-truth[numbers, 1] * t) + noise * rng.normal(size=len(t))
    return pd.DataFrame({"coupon": [f"c{i + 1}" for i in numbers], "t": t}), y, truth


def calibrate(x, y, simulator=decay, bounds=BOUNDS, per=BOTH, **options):
    return torchppk.calibrate(simulator, x, y, bounds, per=per, progress=False, **options)
