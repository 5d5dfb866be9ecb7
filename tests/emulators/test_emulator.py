import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchppk
from experiments.problems import EXACT
from torchppk import CalibrationWarning, GPEmulator

from .. import oracle
from ..helpers import close, tensor


def runs(count, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    x, theta = tensor(rng.random((count, 2))), tensor(rng.random((count, 1)))
    return (x, theta, torch.sin(4 * x[:, 0] * theta[:, 0]) + x[:, 1] ** 2 + noise * tensor(rng.standard_normal(count)))


@pytest.fixture(scope="module")
def emulator():
    return GPEmulator.fit(*runs(25), warp=False)


def kriging(inputs, y, new, lengthscale):
    def k(a, b):
        return torch.stack([oracle.matern(a[:, [i]], b[:, [i]], s) for i, s in enumerate(lengthscale)]).prod(0)

    inverse, cross, m = torch.linalg.inv(k(inputs, inputs)), k(new, inputs), len(y)
    level = inverse.sum(0) @ y / inverse.sum()
    share = 1 - (cross @ inverse * cross).sum(1) + (1 - cross @ inverse.sum(0)) ** 2 / inverse.sum()
    return level + cross @ inverse @ (y - level), share * ((y - level) @ inverse @ (y - level)) / (m - 3)


def test_predictions_are_student_t_kriging(emulator):
    x, theta, _ = runs(6, seed=1)
    mean, variance = kriging(emulator.runs, emulator.outputs, torch.cat([x, theta], 1), emulator.lengthscale)
    predicted = emulator.predict(x, theta)
    close(predicted.mean, mean, atol=1e-6)
    close(predicted.variance, variance, rtol=1e-3)
    close(emulator(x, theta).diagonal(), mean, atol=1e-6)
    assert isinstance(emulator, gpytorch.models.GP)


def test_leave_one_out_is_refitting_without_the_run(emulator):
    rest, check = torch.arange(25) != 7, emulator.leave_one_out()
    mean, variance = kriging(emulator.runs[rest], emulator.outputs[rest], emulator.runs[7:8], emulator.lengthscale)
    close(check.mean[7], mean[0], atol=1e-6)
    close(check.sd[7], (variance[0] * 21 / 23).sqrt(), rtol=1e-3)


def test_the_mean_is_twice_differentiable_even_at_a_run(emulator):
    x, theta, step = emulator.runs[:3, :2], emulator.runs[0, 2:], 1e-3
    curvature = torch.autograd.functional.hessian(lambda t: emulator(x, t).sum(), theta)[0, 0]
    close(
        curvature,
        (emulator(x, theta + step) - 2 * emulator(x, theta) + emulator(x, theta - step)).sum() / step**2,
        rtol=1e-3,
    )


def test_noisy_and_duplicated_runs_get_a_nugget():
    x, theta, y = runs(120, noise=0.1)
    new_x, new_theta, truth = runs(200, seed=1)
    assert (GPEmulator.fit(x, theta, y).predict(new_x, new_theta).mean - truth).std() < 0.06
    twice = [torch.cat([item, item[:5]]) for item in runs(30)]
    assert len(GPEmulator.fit(*twice).runs) == 30
    twice[2][-5:] += 0.05
    assert GPEmulator.fit(*twice).nugget > 1e-9
    with pytest.raises(ValueError, match="need a nugget"):
        GPEmulator.fit(*twice, nugget=False)


def test_a_parameter_on_a_log_scale():
    x, unit, y = runs(40)
    linear, logged = GPEmulator.fit(x, unit, y), GPEmulator.fit(x, 10 ** (6 * unit), y, log=[0])
    close(logged(x, tensor([1e3])), linear(x, tensor([0.5])), atol=1e-4)


def test_it_warns_of_extrapolation_and_of_a_poor_fit(emulator):
    with pytest.warns(CalibrationWarning, match=r"extrapolate to theta\[0\] = 2"):
        emulator(torch.full((1, 2), 0.5), [2.0])
    with pytest.warns(CalibrationWarning, match="leave-one-out fit is poor"):
        GPEmulator.fit(*runs(20, noise=10))
    assert emulator.doubts() == []


def test_named_columns_are_matched_whatever_their_order():
    plain = EXACT.emulator(60, 0)
    table = pd.DataFrame(plain.runs.numpy(), columns=["time", "rate", "scale"])
    named = GPEmulator.fit(table[["time"]], table[["scale", "rate"]], plain.outputs)
    fit = torchppk.calibrate(named, *EXACT.sample(30, 0), {"rate": (0.1, 2.9), "scale": (1.1, 9.9)}, EXACT.domain)
    assert fit.names == ["rate", "scale"]
    close(fit.theta, EXACT.calibrate(30, 0, simulator=plain).theta, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, t, y: (x, t[1:], y), "one row for each run"),
        (lambda x, t, y: (x[:3], t[:3], y[:3]), "Too few runs"),
        (lambda x, t, y: (x, t, 0 * y), "same in every run"),
    ],
)
def test_bad_runs_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        GPEmulator.fit(*change(*runs(10)))


def test_spot_weld_agrees_with_robustgasp(data):
    table = pd.read_csv(data / "spotweld/spotweldmodel.csv").query("thickness == 2")
    reference = pd.read_csv(data / "spotweld/robustgasp_predictions.csv")
    fitted = GPEmulator.fit(table[["load", "current"]], table[["tuning"]], table["diameter"])
    close(fitted.lengthscale, [2.876, 8.515, 2.597], rtol=0.002)
    assert (abs(fitted.predict(reference, reference).mean.numpy() - reference["mean"]) < 0.25 * reference["sd"]).all()


@pytest.mark.parametrize(("count", "rmse"), [(40, 1.570), (80, 0.550), (400, 0.0646)])
def test_borehole_is_as_good_as_robustgasp(data, count, rmse):
    train, test = (pd.read_csv(data / f"borehole/bore_{name}.csv").to_numpy() for name in (count, "test"))
    mean = GPEmulator.fit(train[:, :4], train[:, 4:8], train[:, 8]).predict(test[:, :4], test[:, 4:8]).mean
    assert np.sqrt(np.mean((mean.numpy() - test[:, 8]) ** 2)) < 1.05 * rmse
