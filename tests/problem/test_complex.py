"""Complex measurements and outputs, as two real responses on one scale."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import least_squares

import torchppk

from ..helpers import close, tensor
from ..report.helpers import axes, curve
from .posing import pose, reloaded, values_at

W = np.linspace(0.1, 3, 24)
BOUNDS = {"r": (0.5, 4), "tau": (0.1, 3)}
THETA = [2.0, 0.7]


def arc(x, theta):
    """In torch or in NumPy."""
    return theta[0] / (1 + 1j * theta[1] * x[:, 0])


def numpy_arc(x, theta):
    return arc(np.asarray(x), np.asarray(theta))


def line(x, theta):
    return theta[0] * x[:, 0]


def parts(z):
    return np.column_stack([z.real, z.imag])


EXACT = arc(W[:, None], THETA)
Z = EXACT + 0.1 * np.sin(2 * W) + np.random.default_rng(0).normal(0, 0.01, (24, 2)) @ [1, 1j]
TABLE = pd.DataFrame({"z": Z, "heat": 2 * W})


@pytest.fixture(scope="module")
def fit():
    return torchppk.calibrate(arc, W, Z, BOUNDS)


@pytest.mark.parametrize(
    ("simulator", "y"),
    [(arc, torch.from_numpy(Z)), (numpy_arc, pd.Series(Z)), (arc, parts(Z)), (lambda x, t: parts(numpy_arc(x, t)), Z)],
    ids=["torch", "numpy", "y in parts", "outputs in parts"],
)
def test_least_squares_minimises_the_squared_modulus(simulator, y):
    found = torchppk.calibrate(simulator, W, y, BOUNDS, method="ls")
    expected = least_squares(lambda theta: parts(arc(W[:, None], theta) - Z).ravel(), THETA, xtol=1e-14, ftol=1e-14)
    close(found.theta, expected.x, rtol=1e-5)
    assert (found.derivatives == "autograd") == (simulator is arc)
    assert "on one scale" in str(found)


def test_a_prediction_is_complex_and_differentiable(fit, tmp_path):
    w = tensor([0.5, 1.7]).requires_grad_()
    predicted = fit.predict(w)
    torch.testing.assert_close(predicted.simulator, arc(w[:, None], fit.theta))
    reality = arc(w[:, None], THETA) + 0.1 * torch.sin(2 * w)
    low, mean, high = (torch.view_as_real(z) for z in (predicted.lower, predicted.mean, predicted.upper))
    close(mean, torch.view_as_real(reality), atol=0.02)
    assert ((low < mean) & (mean < high)).all()
    slopes = [torch.autograd.grad(z.imag.sum(), w)[0] for z in (predicted.simulator, arc(w[:, None], fit.theta))]
    close(*slopes, rtol=1e-6)
    torch.testing.assert_close(reloaded(fit, tmp_path, arc).predict(w).upper, predicted.upper)


def test_each_part_is_drawn_and_written(fit, tmp_path):
    w, drawn = curve(fit.plot(axes(), response="Im y"), "calibrated").T
    close(drawn, arc(w[:, None], fit.theta).imag, rtol=1e-10)
    fit.report(tmp_path)
    close(pd.read_csv(tmp_path / "predictions.csv")["Im y_mean"].tolist(), fit.predict(W).mean.imag, rtol=1e-8)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, t: {"heat": line(x, t), "spare": 1j, "z": arc(x, t)},
        lambda x, t: {"heat": line(np.asarray(x), np.asarray(t)), "Z": numpy_arc(x, t)},
        lambda x, t: {"heat": line(x, t), "Im z": arc(x, t).imag, "Re z": arc(x, t).real},
        lambda x, t: (arc(x, t), line(x, t)),
        [arc, line],
        {"heat": line, "z": arc},
    ],
)
def test_a_complex_response_beside_a_real_one(simulator):
    problem = pose(simulator, W, TABLE, BOUNDS)
    assert problem.data.names == ["Re z", "Im z", "heat"]
    close(values_at(problem, THETA), np.column_stack([parts(EXACT), 2 * W]), rtol=1e-12)
    close(problem.data.scale, [Z.std(ddof=1), Z.std(ddof=1), (2 * W).std(ddof=1)], rtol=1e-12)


def test_options_take_one_entry_for_a_complex_response():
    options = {"noise": {"heat": 0.3, "z": 0.1}, "scales": [2, 5], "domain": {"z": [(1, 2)]}}
    problem = pose([arc, line], W, TABLE, BOUNDS, **options)
    close(problem.observations.stated.sd[0], [0.1, 0.1, 0.3])
    close(problem.data.scale, [2, 2, 5])
    assert [box[0].high for box in problem.domain.boxes] == [2, 2, 3]
    close(pose(arc, W, Z, BOUNDS, noise=W).observations.stated.sd, np.column_stack([W, W]))
    close(pose(arc, W, Z, BOUNDS, noise={"Im y": 0.2, "Re y": 0.1}).observations.stated.sd[0], [0.1, 0.2])


def test_a_gap_is_one_in_both_parts():
    gaps = np.arange(24) == 3
    for y in (np.ma.array(Z, mask=gaps), pd.Series(Z, dtype=object).mask(gaps, pd.NA)):
        data = pose(arc, W, y, BOUNDS).data
        assert data.y[3].isnan().all()
        close(data.y[~gaps], parts(Z[~gaps]))
    both = np.column_stack([np.where(gaps, np.nan, Z), Z])
    assert pose([arc, arc], W, both, BOUNDS).data.y[3].isnan().tolist() == [True, True, False, False]


def test_a_module_keeps_its_complex_weights():
    class Turned(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("phase", torch.tensor(1j))

        def forward(self, x, theta):
            return self.phase * arc(x, theta)

    close(values_at(pose(Turned(), W, Z, BOUNDS), THETA), parts(1j * EXACT), rtol=1e-12)


def test_with_no_controls():
    fit = torchppk.calibrate(lambda _, t: arc(tensor(W[:4, None]), t), None, EXACT[:4], BOUNDS, noise=0.01)
    torch.testing.assert_close(fit.predict(None).simulator, torch.from_numpy(EXACT[:4]), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("simulator", "x", "y", "message"),
    [
        (arc, W, Z.real, "complex numbers for a response that is real"),
        (lambda x, t: {"z": arc(x, t)}, W, {"z": Z.real}, "complex numbers for a response that is real"),
        (lambda x, t: np.array(list(numpy_arc(x, t)), dtype=object), W, Z.real, "returned complex numbers"),
        (lambda x, t: (arc(x, t), arc(x, t)), W, TABLE, "complex numbers for a response that is real"),
        (line, W, Z, "real numbers for a response that is complex"),
        ([line, line], W, TABLE, "gives 0 complex and 2 real output"),
        ([line, arc], W, TABLE, "In y's order"),
        (arc, Z, Z, "x must be .* real numbers: it is complex"),
    ],
)
def test_no_imaginary_part_is_dropped(simulator, x, y, message):
    with pytest.raises(ValueError, match=message):
        pose(simulator, x, y, BOUNDS)


def test_the_command_line_takes_the_parts_as_two_columns(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("z.csv", np.column_stack([W, parts(Z)]), delimiter=",")
    (tmp_path / "m.py").write_text("def arc(x, t):\n    return t[0] / (1 + 1j * t[1] * x[:, 0])\n")
    words = "z.csv --columns w,re,im --response re --response im --simulator m.py:arc --domain w=0.1:3:log"
    status, out, err = cli("calibrate", *words.split(), "--bounds=r=0.5:4", "--bounds=tau=0.1:3", "--json", "--save=f")
    assert status == 0, err
    expected = torchppk.calibrate(arc, W, Z, BOUNDS, [(0.1, 3, "log")])
    close(list(json.loads(out)["theta"].values()), expected.theta, rtol=1e-6)
    (tmp_path / "w.csv").write_text("w\n1\n")
    header, row = (text.split(",") for text in cli("predict", "f", "w.csv", "--simulator", "m.py:arc")[1].split())
    close([float(row[header.index("im_mean")])], expected.predict([1.0]).mean.imag, rtol=1e-5)


def test_a_battery_spectrum_needs_only_a_start(data):
    """From this start SciPy's least squares stops at a sum of squares of 1.97e-5."""
    table = np.loadtxt(data / "impedance.csv", delimiter=",")
    table = table[table[:, 2] < 0]  # the circuit has no inductance
    hertz, ohms = table[:, :1], table[:, 1] + 1j * table[:, 2]

    def randles(x, theta):
        series, r1, c1, r2, c2, diffusion, tau = theta
        jw = 2j * np.pi * x[:, 0]
        warburg = diffusion / np.sqrt(jw * tau) / np.tanh(np.sqrt(jw * tau))
        return series + 1 / (1 / r1 + jw * c1) + 1 / (1 / r2 + jw * c2) + warburg

    fit = torchppk.calibrate(randles, hertz, ohms, [(0, None)] * 7, theta0=[0.01, 0.005, 0.1, 0.005, 0.1, 0.001, 200])
    assert np.linalg.norm(randles(hertz, fit.theta.numpy()) - ohms) ** 2 < 2.1e-5
    assert "log scale" in fit.to_dict()["remarks"]
