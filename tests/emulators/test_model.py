"""The emulator as a GPyTorch model, and as a file."""

import json
import pickle

import gpytorch
import numpy as np
import pytest
import torch

import torchppk
from torchppk import GPEmulator

from ..helpers import FILES, close, tensor
from .samples import LAYOUTS, design, emulator_of, plain_kriging, ringing, rows_for


def predictions(emulator):
    return torch.stack(emulator.predict(*rows_for(emulator, 4)))


def test_it_holds_its_training_data_and_a_likelihood():
    emulator = emulator_of("number")
    emulator.likelihood.noise = 1e-3
    joint = emulator.posterior(*rows_for(emulator, 4))
    assert isinstance(joint, gpytorch.distributions.MultivariateNormal)
    assert emulator.train_inputs[0].shape == (24, 3) and emulator.train_targets.shape == (24,)
    close(emulator.likelihood(joint).variance, joint.variance + 1e-3, rtol=1e-6)


def test_the_likelihood_gives_each_response_its_own_noise():
    theta, sd = design(100, 2), np.array([0.02, 30.0])
    y = np.c_[np.sin(3 * theta[:, 0]), 1e3 * theta[:, 1] ** 2] + sd * np.random.default_rng(1).normal(size=(100, 2))
    emulator = GPEmulator.fit(None, theta, y)
    joint = emulator.posterior(None, theta[:3])
    close((emulator.likelihood(joint).variance - joint.variance).sqrt(), np.tile(sd, (3, 1)), rtol=0.25)


def test_torch_func_sees_through_a_curve():
    emulator = emulator_of("curves with controls")
    x, theta = rows_for(emulator, 3)
    expected = torch.autograd.functional.jacobian(lambda point: emulator(x, point), theta[0])
    close(torch.vmap(torch.func.jacrev(lambda point: emulator(x, point)))(theta)[0], expected, rtol=1e-6, atol=1e-6)


def test_a_changed_lengthscale_takes_effect():
    emulator, lengthscale = emulator_of("number"), tensor([0.5, 0.7, 0.9])
    x, theta = rows_for(emulator, 4)
    emulator.covar_module.lengthscale = lengthscale
    mean, left, variance = plain_kriging(
        emulator.runs, emulator.outputs[:, None], torch.cat([x, theta], 1), lengthscale
    )
    close(emulator(x, theta).diagonal(), mean[:, 0], atol=1e-8)
    close(emulator.posterior(x, theta).covariance_matrix, left * variance, atol=1e-8)


@pytest.mark.parametrize("layout", ["number", "vector"])
def test_changed_noise_takes_effect(layout):
    emulator = emulator_of(layout)
    before, nugget = emulator.leave_one_out().rmse, emulator.nugget
    emulator.likelihood.noise = 1e12 * emulator.likelihood.noise
    close(emulator.nugget, 1e12 * nugget, rtol=1e-9)
    assert emulator.leave_one_out().rmse > 1.5 * before


@pytest.mark.parametrize("warp", [False, True])
def test_predictions_are_differentiable_in_the_hyperparameters(warp):
    emulator, step = emulator_of("curve", warp), 1e-4
    emulator.covar_module.lengthscale = tensor([0.5, 0.7])
    raw = emulator.covar_module.raw_lengthscale.requires_grad_()
    (gradient,) = torch.autograd.grad(predictions(emulator)[0].sum(), raw)
    values = []
    for move in (step, -2 * step):
        with torch.no_grad():
            raw[0, 0] += move
            values.append(predictions(emulator)[0].sum())
    close(gradient[0, 0], (values[0] - values[1]) / (2 * step), rtol=1e-4)


def test_another_kernel_is_refused_and_not_ignored():
    emulator = emulator_of("number")
    emulator.covar_module = gpytorch.kernels.RBFKernel(ard_num_dims=3)
    with pytest.raises(TypeError, match="must stay a product"):
        predictions(emulator)


@pytest.mark.parametrize("layout", ["number", "curve", "vector"])
@pytest.mark.parametrize("warp", [False, True])
def test_it_can_be_cast_and_moved(layout, warp):
    emulator = emulator_of(layout, warp)
    x, theta = rows_for(emulator, 4)
    expected = emulator(x, theta)
    single = emulator.float()(x, theta)
    assert single.dtype == torch.float32
    close(single.double(), expected, atol=0.05 * expected.abs().max())
    assert all(tensor.is_meta for tensor in [*emulator.to("meta").buffers(), *emulator.parameters()])


def test_a_change_under_inference_mode_spoils_no_gradient():
    emulator = emulator_of("curve")
    x, theta = rows_for(emulator, 2)
    emulator.nugget = 1e-6
    with torch.inference_mode():
        emulator(x, theta)
    assert torch.autograd.gradcheck(lambda point: emulator(x, point), theta[0].clone().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("warp", [False, True])
def test_files_pickles_and_checkpoints_give_the_same_emulator(layout, warp, tmp_path):
    emulator = emulator_of(layout, warp)
    emulator.save(tmp_path / "emulator.ppk")
    loaded = torchppk.load(tmp_path / "emulator.ppk")
    assert (loaded.names, loaded.response_names) == (emulator.names, emulator.response_names)
    other = emulator_of(layout, warp)
    other.outputs.mul_(2)
    other.load_state_dict(other.state_dict())
    close(predictions(other)[0], 2 * predictions(emulator)[0], rtol=1e-6)
    other.load_state_dict(emulator.state_dict())
    for copy in (loaded, pickle.loads(pickle.dumps(emulator)), other):
        close(predictions(copy), predictions(emulator), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ["shared", "components", "separate"])
def test_emulators_of_version_2_open(name):
    expected = json.loads((FILES / "version2-emulators.json").read_text())[name]
    emulator = torchppk.load(FILES / f"version2-emulator-{name}.ppk")
    assert isinstance(emulator, GPEmulator) and emulator.form == name
    assert (emulator.names, emulator.failed_runs) == (expected["names"], expected["failed_runs"])
    mean, variance = emulator.predict(expected["x"], expected["theta"])
    close(mean, expected["mean"], rtol=1e-5, atol=1e-6)
    close(variance, expected["variance"], rtol=0.05, atol=1e-9)


def test_the_posterior_of_small_outputs_has_no_floor():
    theta = design(20, 2)
    emulator = GPEmulator.fit(None, theta, 1e-6 * ringing(theta)[:, 10])
    new = design(3, 2, seed=1)
    joint, expected = emulator.posterior(None, new), emulator.predict(None, new)
    close(joint.variance, expected.variance, rtol=1e-6)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        close(joint.sample(torch.Size([2000])).var(0), expected.variance, rtol=0.15)


@pytest.mark.parametrize(
    ("layout", "index"), [("components", np.s_[1:3]), ("vector", np.s_[1:3]), ("vector", np.s_[:, 1])]
)
def test_a_slice_of_the_posterior_keeps_its_noise(layout, index):
    emulator = emulator_of(layout)
    emulator.nugget = 0.01
    joint = emulator.posterior(*rows_for(emulator, 4))
    close(emulator.likelihood(joint[index]).variance, emulator.likelihood(joint).variance[index], rtol=1e-9)
