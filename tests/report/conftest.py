import numpy as np
import pandas as pd
import pytest
import torch

import torchppk


@pytest.fixture(scope="session")
def wear_fit():
    """Dates, labels, an open bound, an outlier in the wear, and heat measured for only half the time."""

    def simulator(x, theta):
        return torch.stack([theta[0] * x[:, 0] + x[:, 1], theta[0] * x[:, 0]], 1)

    days = np.arange(24)
    x = pd.DataFrame({"day": pd.date_range("2021-03-01", periods=24), "metal": ["=brass", "steel"] * 12})
    y = pd.DataFrame({"wear": 0.2 * days + days % 2, "heat": np.where(days < 12, 0.2 * days, np.nan)})
    y += np.random.default_rng(0).normal(0, 0.05, y.shape)
    y.loc[5, "wear"] += 2
    return torchppk.calibrate(simulator, x, y, {"rate": (0, np.inf)}, theta0={"rate": 1})
