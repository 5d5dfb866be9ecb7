"""θ as a module's own parameters, and parameters that are tensors."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchppk

from ..helpers import BOUNDS, close, decay, said, tensor
from .models import Decay, Nested, X, Y

POWERS = torch.arange(3)
CURVE = (tensor([1, -2, 0.5]) * X**POWERS).sum(1) + Y - decay(X, [0.7, 5])


@pytest.fixture(scope="module")
def expected():
    return torchppk.calibrate(decay, X, Y, BOUNDS)


@pytest.mark.parametrize("bounds", [None, {"scale": (1, 10), "rate": (0, 3)}, {"rate": (0, 3)}, [(0, 3), (1, 10)]])
def test_a_modules_own_parameters_are_theta(bounds, expected):
    model = Decay()
    fit = torchppk.calibrate(model, X, Y, bounds)
    assert fit.names == ["rate", "scale"] and model.rate.item() == 1 and model.training and model.rate.grad is None
    close(fit.theta, expected.theta, rtol=1e-4)
    model.load_state_dict(fit.state_dict())
    close(model(X).double(), fit.predict(X).simulator, rtol=1e-5)


def test_nested_and_frozen_parameters_with_a_saved_fit(tmp_path):
    model = Nested()
    fit = torchppk.calibrate(model, X, CURVE, {"head.weight": (-9, 9)}, "measured")
    assert fit.names == ["head.weight[0,0]", "head.weight[0,1]", "head.bias[0]"]
    close(fit.theta, np.linalg.lstsq(2 * X.double() ** POWERS, CURVE)[0][[1, 2, 0]], rtol=1e-3)
    assert model.load_state_dict(fit.state_dict(), strict=False).missing_keys == ["gain"]
    fit.save(tmp_path / "fit")
    close(torchppk.load(tmp_path / "fit", Nested()).predict(X).simulator, model(X)[:, 0].double(), atol=1e-5)
    close(torchppk.load(tmp_path / "fit").state_dict()["head.weight"], model.head.weight.double(), rtol=1e-6)


def test_a_prior_a_start_and_a_fixed_value_name_a_modules_parameters():
    fit = torchppk.calibrate(Decay(), X, Y, {"scale": 5}, theta0={"rate": 0.5}, prior={"rate": stats.norm(0.8, 1e-4)})
    close(fit.theta, [0.8, 5], rtol=1e-3)


def test_a_compiled_module_takes_its_estimate(expected):
    model = torch.compile(Decay(), backend="aot_eager")
    fit = torchppk.calibrate(model, X, Y, {"rate": (0, 3)})
    model.load_state_dict(fit.state_dict())
    close(model.rate.double(), expected.theta[0], rtol=1e-4)
    assert fit.derivatives == "autograd"


def test_a_module_with_no_controls():
    class Features(Decay):
        def forward(self):
            return torch.stack([self.rate, self.scale, self.rate * self.scale])

    close(torchppk.calibrate(Features(), None, [0.5, 3, 1.5], noise=0.01).theta, [0.5, 3], rtol=1e-6)


class Apart(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, x, theta):
        return self.gain * theta[1] * torch.exp(-theta[0] * x[:, 0])


class SideBySide(Apart):
    def forward(self, inputs):
        return self.gain * inputs[:, -1] * torch.exp(-inputs[:, -2] * inputs[:, 0])


@pytest.mark.parametrize("wrap", ["plain", "traced", "compiled"])
@pytest.mark.parametrize(("kind", "inputs"), [(Apart, (X, X[:2, 0])), (SideBySide, X.repeat(1, 3))])
def test_modules_that_take_theta_keep_their_weights(kind, inputs, wrap, expected):
    model = torch.jit.trace(kind(), inputs) if wrap == "traced" else kind()
    fit = torchppk.calibrate(torch.compile(model, backend="aot_eager") if wrap == "compiled" else model, X, Y, BOUNDS)
    close(fit.theta, expected.theta, rtol=1e-5)
    assert fit.derivatives == "autograd"


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (Decay(), {"bounds": [(0, 3)] * 3}, "its own parameters, rate and scale"),
        (Decay(), {"bounds": {"rat": (0, 3)}}, "names 'rat'"),
        (nn.Linear(1, 1), {"bounds": [(0, 3)] * 3}, "its own parameters"),
        (nn.Sequential(nn.Linear(1, 999), nn.Linear(999, 1)), {}, "2,998 of them.*Freeze"),
        (Decay().requires_grad_(False), {"bounds": BOUNDS}, "does not depend on θ"),
        (lambda x, theta: Decay()(x), {"bounds": BOUNDS}, "does not depend on θ"),
        (lambda x, theta: x[:, 0], {"theta0": [1.0], "search": "local"}, "does not depend on θ"),
        (decay, {"theta0": {"c": [0, 0]}, "bounds": {"c": [(0, 1)] * 3}}, r"shape \(3,\).*\(2,\)"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_with_its_cause(simulator, options, message):
    with pytest.raises(ValueError, match=message):
        torchppk.calibrate(simulator, X, Y, **options)


def test_a_batch_norm_in_training_mode_is_named():
    model = nn.Sequential(nn.BatchNorm1d(1, affine=False), Decay())
    with pytest.warns(torchppk.CalibrationWarning, match="BatchNorm1d is in training mode"):
        torchppk.LeastSquaresLoss(model, X, Y)
    assert not model[0].running_mean.any()


def polynomial(x, theta):
    return (theta["c"] * x**POWERS).sum(1)


@pytest.mark.parametrize(
    "options",
    [
        {"theta0": {"c": [0, 0, 0]}},
        {"theta0": {"c": torch.zeros(3)}, "bounds": {"c": (-5, 5)}},
        {"bounds": {"c": [(0, 5), (-5, 0), (0, 1)]}},
        {"bounds": {"c": (np.array([0, -5, 0]), 5)}},
    ],
)
def test_a_vector_is_one_parameter(options):
    fit = torchppk.calibrate(polynomial, X, CURVE, domain="measured", **options)
    assert fit.names == ["c[0]", "c[1]", "c[2]"]
    close(fit.state_dict()["c"], np.linalg.lstsq(X.double() ** POWERS, CURVE)[0], rtol=1e-3)


def test_one_entry_may_have_its_own_bounds_and_a_prior_may_serve_them_all():
    def in_numpy(x, theta):
        return np.asarray(x) ** np.arange(3) @ np.asarray(theta["c"])[0]

    options = {"theta0": {"c": [[0, 0, 0]]}, "prior": {"c": stats.norm(0, 10)}}
    fit = torchppk.calibrate(in_numpy, X, CURVE, {"c[0,2]": (0, 0.4), "c": (-5, 5)}, **options)
    assert fit.state_dict()["c"][0, 2] == 0.4 and said(fit, "c[0,2] is on its upper bound")
    assert set(fit.to_dict()["priors"]) == set(fit.names)
