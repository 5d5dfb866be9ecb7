"""Inequalities on θ, against SciPy's constrained optimisers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchppk
from torchppk.problem.parameters import ParameterSpace
from torchppk.problem.region import _quadratic_program

from ..helpers import close, covers, said, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchppk.CalibrationWarning")

X = np.linspace(0, 1, 25)
NOISE = 0.02 * np.random.default_rng(3).standard_normal(25)
BOUNDS = {"low": (0, 1), "high": (0, 1), "bend": (-1, 1)}


def ramp(x, theta):
    return theta[0] * (1 - x[:, 0]) + theta[1] * x[:, 0] + theta[2] * (2 * x[:, 0] - 1) ** 2


def calibrate(simulator, truth, constraints, **options):
    y = ramp(X[:, None], truth) + NOISE
    return torchppk.calibrate(simulator, X, y, BOUNDS, constraints=constraints, progress=False, **options)


def space_of(constraints, bounds=BOUNDS):
    return ParameterSpace(bounds, torch.device("cpu"), constraints=constraints)


@pytest.mark.parametrize("seed", range(8))
def test_the_quadratic_program_is_solved(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normals, slack = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(3, 4)), rng.random(3)
    hessian, lower, upper = root @ root.T + 0.1 * np.eye(4), -rng.random(4), np.r_[rng.random(3), np.inf]
    lower[0] = upper[0] = 0
    expected = optimize.minimize(
        lambda step: gradient @ step + step @ hessian @ step / 2,
        np.zeros(4),
        bounds=optimize.Bounds(lower, upper),
        constraints=optimize.LinearConstraint(normals, ub=slack / 10),
        tol=1e-14,
    )
    batch = (part[None] for part in (gradient, hessian, normals, slack / 10, lower, upper))
    close(_quadratic_program(*batch)[0], expected.x, atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "excess"),
    [
        ("low < high", lambda theta: theta[0] - theta[1]),
        ("low^2 + high**2 <= 0.36", lambda theta: theta[0] ** 2 + theta[1] ** 2 - 0.36),
        (lambda theta: torch.exp(theta["low"]) - 1.5 - theta["bend"], lambda theta: np.exp(theta[0]) - 1.5 - theta[2]),
    ],
)
def test_a_binding_constraint_holds_for_the_estimate_and_the_draws(constraint, excess, tmp_path):
    truth, fine = [0.7, 0.3, 0.1], (np.arange(500)[:, None] + 0.5) / 500
    best = optimize.minimize(
        lambda theta: np.mean((ramp(fine, theta) - ramp(fine, truth)) ** 2),
        [0.2, 0.4, 0],
        constraints={"type": "ineq", "fun": lambda theta: -excess(theta)},
        tol=1e-14,
    )
    fit = calibrate(ramp, truth, [constraint])
    close(fit.theta, best.x, atol=0.02)
    assert covers(fit.interval(), tensor(best.x)) and said(fit, "on the limit of") and len(fit.warnings) == 1
    assert excess(fit.theta.numpy()) <= 0 and (excess(fit.draws().numpy().T) <= 0).all()
    fit.save(tmp_path / "fit.ppk")
    loaded = torchppk.load(tmp_path / "fit.ppk", ramp)
    close(loaded.predict([0.3]).band("simulator"), fit.predict([0.3]).band("simulator"), atol=2e-3)


def test_a_constraint_that_is_far_away_changes_nothing():
    free, bound = (calibrate(ramp, [0.3, 0.7, 0.1], constraints) for constraints in (None, "low < high"))
    close(bound.theta, free.theta, atol=1e-5)
    close(bound.interval(), free.interval(), atol=2e-3)
    assert not bound.warnings and "low < high" in repr(bound)


@pytest.mark.parametrize("prior", [None, {"low": stats.norm(0.5, 0.05)}])
def test_a_simulator_may_fail_where_a_constraint_is_broken(prior):
    def fussy(x, theta):
        return ramp(np.asarray(x), np.asarray(theta)) + 0 * np.sqrt(float(theta[1] - theta[0]))

    with np.errstate(invalid="ignore"):
        fit = calibrate(fussy, [0.51, 0.49, 0.1], ["low < high"], prior=prior)
        assert covers(fit.interval(), tensor([0.5, 0.5, 0.1])) and (fit.draws()[:, 0] <= fit.draws()[:, 1]).all()
    assert not said(fit, "fail")


def test_a_campaign_runs_only_where_it_is_allowed(tmp_path):
    runs = []

    def solver(x, theta):
        runs.append(np.array(theta))
        return ramp(np.asarray(x), np.asarray(theta))

    calibrate(torchppk.Expensive(solver, 16, tmp_path / "runs.jsonl", along="x"), [0.5, 0.5, 0.1], ["low < high"])
    assert len(runs) == 16 and all(low <= high for low, high, _ in runs)


def test_a_design_fills_the_region(cli, tmp_path):
    words = ["--bounds", "a=0:1", "--bounds", "b=0:1", "--constraint", "a + b < 1", "--out", tmp_path / "runs.csv"]
    assert cli("design", *words)[0] == 0
    runs = pd.read_csv(tmp_path / "runs.csv").to_numpy()
    assert runs.shape == (20, 2) and (runs.sum(1) < 1).all() and (runs.max(0) > 0.8).all()


def test_text_takes_chains_and_names_that_python_would_not():
    bounds = {"lambda": (0, 1), "wall area": (0.1, 10, "log"), "c[0]": 2}
    space = pickle.loads(pickle.dumps(space_of("0.2 < lambda < sqrt(wall area) / c[0]", bounds)))
    points = space.to_point(tensor([[0.1, 4, 2], [0.5, 4, 2], [0.5, 0.5, 2]]))
    assert space.allows(points).tolist() == [False, True, False] and space.allows(space.confine(points)).all()


def test_a_small_region_is_found_and_sampled():
    names = list("abcdefghij")
    space = space_of(" < ".join(names), dict.fromkeys(names, (0, 1)))
    points = space.sample(lambda count: tensor(np.random.default_rng(0).random((count, 10))), 20)
    assert points.shape == (20, 10) and (points.diff() >= 0).all()


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["low < high", "high + 0.1 < low"], "region is empty"),
        ("low + high > 3", "region is empty"),
        ("lwo < high", "no parameter. Did you mean 'low'"),
        ("low == high", "must use < or >"),
        ("low + high", "Write an inequality"),
        ("low <", "Write an inequality"),
        ("open('made', 'w').close() < low", "may hold only"),
        ([lambda theta: theta[0] < theta[1]], "must return a number"),
        ({"low": 1}, "must be a list"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        space_of(constraints)
