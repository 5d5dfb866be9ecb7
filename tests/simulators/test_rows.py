"""Simulators whose rows depend on each other."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, signal

import torchppk

from ..helpers import BOUNDS, close, decay, decay_data, said
from ..problem.posing import pose, reloaded, values_at

RNG = np.random.default_rng(1)
HOURS = np.arange(1.0, 13)
LEFT = 10 * np.exp(-0.3 * (HOURS - 1)) + 0.03 * RNG.standard_normal(12)
RAIN = RNG.exponential(5, 60) * (RNG.random(60) < 0.4)
DAYS = np.c_[np.arange(60), RAIN]
STORE_BOUNDS, STORE = [(0, 1), (0, 0.99)], [0.6, 0.7]


def from_first_row(x, theta):
    return integrate.odeint(lambda c, _: -theta[0] * c, 10.0, x[:, 0])[:, 0]


def store(x, theta):
    """The outflow of a reservoir, which is fed by the last column."""
    return signal.lfilter([theta[0] * (1 - theta[1])], [1, -theta[1]], np.asarray(x[:, -1]))


FLOW = store(DAYS, STORE) + 0.02 * RNG.standard_normal(60)


def test_a_solver_keeps_its_start(tmp_path):
    fit = reloaded(torchppk.calibrate(from_first_row, HOURS, LEFT, [(0.01, 2)]), tmp_path, from_first_row)
    close(fit.theta, [0.3], atol=0.005)
    close(fit.predict([5.5]).mean, [10 * np.exp(-0.3 * 4.5)], atol=0.05)
    assert "the measured rows are in every call" in str(fit) and not said(fit, "other settings")
    with pytest.raises(ValueError, match="would change its values at the measured rows"):
        fit.predict([0.0, 5.0])


def test_a_domain_may_reach_past_the_last_row_but_not_before_the_first():
    assert pose(from_first_row, HOURS, LEFT, [(0.01, 2)], [(3, 20)]).domain.axes[0].high == 20
    with pytest.raises(ValueError, match="rows of this domain would change"):
        pose(from_first_row, HOURS, LEFT, [(0.01, 2)], [(0, 12)])


@pytest.mark.parametrize(
    ("x", "y", "start"),
    [
        (HOURS[::-1], LEFT, 12),
        (np.tile(HOURS, 2), np.tile(LEFT, 2), 1),
        (np.repeat(HOURS, 2), np.repeat(LEFT, 2), 1),
        (HOURS, np.ma.masked_greater(LEFT, 6), 1),
    ],
)
def test_the_start_is_the_users_first_row(x, y, start):
    problem = pose(from_first_row, x, y, [(0.01, 0.5)])
    between = torch.tensor([[6.5]], dtype=torch.float64)
    close(values_at(problem, [0.3], between), [[10 * np.exp(-0.3 * (6.5 - start))]], rtol=1e-5)


@pytest.mark.parametrize("domain", [None, "measured"])
def test_a_simulator_with_a_memory_is_judged_at_the_measured_rows(domain, tmp_path):
    def watched(x, theta):
        whole.append(x.shape == DAYS.shape and np.allclose(x, DAYS))
        return store(x, theta)

    whole = []
    fit = torchppk.calibrate(watched, DAYS, FLOW, STORE_BOUNDS, domain)
    again = reloaded(fit, tmp_path, watched)
    close(again.predict(DAYS[[30, 7]]).mean, store(DAYS, STORE)[[30, 7]], atol=0.05)
    close(fit.theta, STORE, atol=0.01)
    assert all(whole) == (domain == "measured") != said(fit, 'domain="measured"')
    assert 'domain="measured"' in str(again)
    future = np.array([[60, 8.0], [61, 0.0]])
    close(again.predict(future).simulator, store(np.r_[DAYS, future], fit.theta.numpy())[60:], rtol=1e-10)
    for misfit in ([[5.5, 1.0]], [[90, 1.0]]):
        with pytest.raises(ValueError, match="do not fit into its series"):
            again.predict(misfit)


def test_equal_rows_of_a_series_are_not_replicates(tmp_path):
    fit = reloaded(torchppk.calibrate(store, RAIN, FLOW, STORE_BOUNDS), tmp_path, store)
    close(fit.theta, STORE, atol=0.01)
    longer = np.r_[RAIN, 0, 4, 0]
    close(fit.predict(longer).simulator, store(longer[:, None], fit.theta.numpy()), rtol=1e-10)
    with pytest.raises(ValueError, match="in order from the first"):
        fit.predict(RAIN[::-1])


def by_batch(x, theta):
    """A solver for each temperature, started at that temperature's first row."""
    values = np.empty(len(x))
    for heat in np.unique(x[:, 1]):
        values[x[:, 1] == heat] = from_first_row(x[x[:, 1] == heat], theta * heat)
    return values


@pytest.mark.parametrize(
    ("simulator", "x"),
    [
        (lambda x, theta: store(DAYS, theta), DAYS[:, :1]),
        (lambda x, theta: theta[0] * RAIN * np.exp(-theta[1] * x[:, 0]), np.repeat(HOURS, 5)[:, None]),
        (lambda x, theta: theta[0] * (x[:, 1] - x[:, 1].mean()) + theta[1], DAYS),
        (lambda x, theta: theta[0] * x[:, 1].cumsum(0) + theta[1], DAYS[::-1]),
        (by_batch, np.c_[np.tile(HOURS, 5), np.repeat([0.5, 0.8, 1.1, 1.2, 1.5], 12)]),
    ],
)
def test_other_ways_to_need_every_row(simulator, x):
    problem = pose(simulator, x, FLOW, STORE_BOUNDS)
    close(values_at(problem, STORE)[:, 0], simulator(x.copy(), np.array(STORE)), rtol=1e-10)
    assert len(problem.quadrature.nodes) == 60


@pytest.mark.parametrize(
    ("simulator", "x"),
    [
        (by_batch, np.c_[np.tile(HOURS[:6], 4), np.repeat([1, 2, 3, 4], 6)]),
        (lambda x, theta: by_batch(x[:, ::-1], theta), np.c_[np.repeat([1, 2, 3, 4], 6), np.tile(HOURS[:6], 4)]),
        (lambda x, theta: theta[0] * x[:, 0] / x[:, 0].max(), np.arange(24.0)[:, None]),
    ],
)
def test_other_ways_to_need_the_ends(simulator, x):
    problem = pose(simulator, x, FLOW[:24], [(0.1, 0.5)])
    close(values_at(problem, [0.3], problem.data.x[[8, 15]])[:, 0], simulator(x, np.array([0.3]))[[8, 15]], rtol=1e-5)
    assert "judged at" not in problem.remarks()


def test_a_gap_in_y_keeps_its_row_and_a_gap_in_x_is_refused():
    problem = pose(store, DAYS, np.ma.array(FLOW, mask=np.arange(60) < 20), STORE_BOUNDS)
    close(values_at(problem, STORE, problem.quadrature.nodes)[:, 0], store(DAYS, STORE)[20:], rtol=1e-10)
    with pytest.raises(ValueError, match="lack a control"):
        pose(store, np.ma.masked_greater(DAYS, 58), FLOW, STORE_BOUNDS)


def test_independent_rows_may_be_judged_where_measured_and_predicted_anywhere():
    x, y = decay_data(12)
    x, y = torch.cat([x.flip(0), x[:3]]), torch.cat([y.flip(0), y[:3]])
    fit = torchppk.calibrate(decay, x, y, BOUNDS, "measured")
    assert fit.to_dict()["settings"] == 12
    close(fit.predict([1.234]).simulator, decay(torch.tensor([[1.234]]).double(), fit.theta), rtol=1e-6)


def test_an_adaptive_solvers_own_error_is_not_taken_for_a_memory():
    def all_at_once(x, theta):
        return integrate.solve_ivp(lambda _, c: -theta[0] * x[:, 0] * c, (0, 1), np.full(len(x), 10.0)).y[:, -1]

    assert "judged at" not in pose(all_at_once, HOURS, LEFT, [(0.01, 2)]).remarks()


def test_probing_an_ordinary_simulator_takes_five_calls(monkeypatch):
    def counted(x, theta):
        calls.append(1)
        return 10 * np.exp(-theta[0] * x[:, 0].astype(float))

    calls = []
    pose(counted, HOURS, LEFT, [(0.01, 2)])
    with_probes = len(calls)
    monkeypatch.setattr("torchppk.model.posing.adapt", lambda specification, *_, **__: (specification, None))
    calls.clear()
    pose(counted, HOURS, LEFT, [(0.01, 2)])
    assert with_probes - len(calls) == 5


def test_a_kernel_warns_of_rows_that_interact():
    rule = torchppk.Quadrature.gauss([(1, 12)], 20)
    with pytest.warns(torchppk.CalibrationWarning, match="depends on which other settings"):
        torchppk.ProjectedKernel(torchppk.MaternKernel(2.5), from_first_row, [0.3], rule)


@pytest.mark.parametrize("domain", [None, "measured"])
@pytest.mark.parametrize(
    ("holder", "mark", "advice"),
    [
        (np.array, np.ma.masked_invalid, "np.ma.masked_invalid(y)"),
        (torch.tensor, np.ma.masked_invalid, "np.ma.masked_invalid(y)"),
        (pd.Series, lambda y: y.astype("Float64"), "y.astype('Float64')"),
    ],
)
def test_the_advice_on_nan_in_y_keeps_a_warm_up(holder, mark, advice, domain):
    def store(x, theta):
        return theta[0] * x[:, 0].cumsum(0)

    inflow = np.random.default_rng(0).random(30)
    y = holder(np.where(np.arange(30) < 10, np.nan, 2 * inflow.cumsum()))
    with pytest.raises(ValueError, match="y has NaN at row 0") as raised:
        pose(store, inflow, y, [(0, 5)], domain)
    assert advice in str(raised.value) and "remove" not in str(raised.value)
    close(values_at(pose(store, inflow, mark(y), [(0, 5)], domain), [2.0])[:, 0], 2 * inflow.cumsum(), rtol=1e-12)
