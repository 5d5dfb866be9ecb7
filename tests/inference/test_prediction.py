"""The derivative of a prediction in its settings."""

import numpy as np
import pytest
import torch

import torchppk

from ..helpers import BOUNDS, close, decay, decay_data, tensor


def guarded(x, theta):
    assert (x >= 0).all() and (x <= 3).all()
    return theta[1] * np.exp(-theta[0] * x[:, 0].astype(float))


@pytest.mark.parametrize("simulator", [decay, guarded])
def test_slopes_at_repeated_rows_and_at_the_ends(simulator):
    fit = torchppk.calibrate(simulator, *decay_data(12), BOUNDS)
    x = tensor([0.0, 1.0, 1.0, 3.0]).requires_grad_()
    (slopes,) = torch.autograd.grad(fit.predict(x).simulator.sum(), x, create_graph=True)
    values = decay(x[:, None], fit.theta)
    close(slopes, -fit.theta[0] * values, rtol=1e-6)
    close(torch.autograd.grad(slopes[1], x)[0], [0, fit.theta[0] ** 2 * values[1].item(), 0, 0], rtol=1e-3)


def test_the_correction_and_the_band_have_slopes(wave_fit):
    def outputs(x):
        prediction = wave_fit.predict({"x": x})
        return prediction.mean, prediction.upper

    assert torch.autograd.gradcheck(outputs, tensor([0.7, 3.1]).requires_grad_(), eps=1e-5, nondet_tol=0)


def test_no_graph_is_made_unless_asked_for(wave_fit):
    assert not wave_fit.predict([1.0]).mean.requires_grad
    with torch.no_grad():
        assert not wave_fit.predict(tensor([1.0]).requires_grad_()).lower.requires_grad
