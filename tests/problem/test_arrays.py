"""Arrays whose memory torch cannot share are read like any other, and in silence."""

import numpy as np
import pandas as pd
import pytest

import torchppk

from ..helpers import BOUNDS, close, decay, decay_data

pytestmark = pytest.mark.filterwarnings("error:The given NumPy array is not writable")

X, Y = (tensor.numpy() for tensor in decay_data(12))
THETAS = np.array([[0.7, 5.0], [1.1, 4.0]])
LOST = np.arange(12) == 3


@pytest.mark.parametrize(
    "thetas",
    [np.broadcast_to(THETAS, THETAS.shape), np.flip(np.flip(THETAS).copy()), THETAS.astype(">f8")],
    ids=["read-only", "reversed", "big-endian"],
)
def test_theta_may_be_any_array(thetas):
    rule = torchppk.Quadrature.gauss([(0, 3)], 20)
    rate, scale = THETAS.T
    squared_norms = scale**2 * (1 - np.exp(-6 * rate)) / (6 * rate)
    close(torchppk.l2_loss(lambda x: 0 * x, decay, thetas, rule), squared_norms, rtol=1e-9)
    loss = torchppk.LeastSquaresLoss(decay, X, Y, BOUNDS)
    close(loss(thetas), loss(THETAS))


@pytest.mark.parametrize(
    ("x", "y"),
    [(X[::-1], np.ma.masked_array(Y, LOST)[::-1]), (X, pd.Series(Y, dtype="Float64").mask(LOST))],
    ids=["a reversed mask", "a nullable column"],
)
def test_missing_values_may_be_marked_in_any_array(x, y):
    rate, scale = THETAS[1]
    misfit = (Y - scale * np.exp(-rate * X[:, 0]))[~LOST]
    close(torchppk.LeastSquaresLoss(decay, x, y, BOUNDS)(THETAS[1]), np.mean(misfit**2), rtol=1e-9)
