"""What the argument ``noise`` takes, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

from torchppk import Noise
from torchppk.problem.specification import parse_arguments

from ...helpers import close

X = pd.DataFrame({"Time s": np.linspace(0, 1, 6), "dose": 1.0})
Y = pd.DataFrame({"flow": np.arange(6.0), "Head loss": np.arange(6.0) ** 2})
ACROSS = np.array([[1.0, 0.6], [0.6, 4.0]])


def observe(noise, y=Y["flow"], x=X):
    options = {"quadrature": None, "scales": np.ones(y.shape[1:] or 1), "seed": 0, "device": None}
    return parse_arguments(None, x, y, [(0, 1)], None, noise=noise, **options).observations


def edited(matrix, row, column, value):
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (Noise(covariance=np.eye(5)), r"wrong size.*\(5, 5\).*\(6, 6\)"),
        (Noise(covariance=edited(np.eye(6), 1, 4, 0.5)), r"not symmetric.*\(1, 4\) is 0.5"),
        (Noise(covariance=1.3 * np.eye(6) - 0.3), "not positive definite"),
        (Noise(covariance=np.ones((6, 6))), "not positive definite"),
        (Noise(covariance=edited(np.eye(6), 2, 2, 0)), r"not positive definite.*\(2, 2\)"),
        (Noise(covariance=edited(np.eye(6), 2, 3, np.nan)), r"NaN at \(2, 3\)"),
        (np.eye(6), r"Noise\(covariance"),
        (Noise(serial="times s"), "not a control. Did you mean 'Time s'"),
        (Noise(serial=2), "x has 2 column"),
        (Noise(serial=True), "must name the control"),
        (Noise(serial="dose"), "never varies"),
        (Noise(groups=[1, 2]), "one label for each of the 6 rows"),
        (Noise(groups=["a", "b", None, "a", "b", "a"]), "no label at row 2"),
        (Noise(groups=["a"] * 6), "only one label"),
        ({"pressure": 0.1}, "no column 'flow'"),
    ],
)
def test_bad_noise_is_refused_with_its_cause(noise, message):
    with pytest.raises(ValueError, match=message):
        observe(noise)


@pytest.mark.parametrize("options", [{"proportional": 0.05}, {"heavy_tails": "yes"}, {"serial": [0.1, 0.2]}])
def test_an_option_of_the_wrong_type_is_refused(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        Noise(**options)


def test_without_controls_only_known_noise_is_taken():
    close(observe(Noise(covariance=ACROSS), Y.iloc[:1], None).dense(), ACROSS, atol=1e-12)
    with pytest.raises(ValueError, match="x=None"):
        observe(Noise(proportional=True), Y, None)


@pytest.mark.parametrize("wrap", [dict, pd.Series, lambda sd: pd.DataFrame(sd, index=range(6))])
def test_standard_deviations_are_matched_by_name(wrap):
    close(observe(wrap({"head_loss": 2.0, "FLOW": 0.5}), Y).stated.sd, np.tile([0.5, 2.0], (6, 1)))


def test_controls_and_labels_are_matched_whatever_their_case_or_spacing():
    stated = observe(Noise(serial="time_S", groups=["Rig A", "rig b", "rig a ", "RIG B", 7, 7.0])).stated
    assert stated.along == 0 and stated.groups.tolist() == [0, 1, 0, 1, 2, 2]


@pytest.mark.parametrize(
    "covariance",
    [
        ACROSS,
        pd.DataFrame(ACROSS[::-1, ::-1], columns=["head loss", "Flow"]),
        pd.DataFrame(ACROSS[::-1], index=["head loss", "Flow"], columns=Y.columns),
        np.tile(ACROSS, (6, 1, 1)),
        np.kron(np.eye(6), ACROSS),
    ],
)
def test_each_layout_of_a_covariance_across_responses(covariance):
    y = Y.copy()
    y.loc[2, "flow"] = np.nan
    expected = np.delete(np.delete(np.kron(ACROSS, np.eye(6)), 2, 0), 2, 1)
    close(observe(Noise(covariance=covariance), y).dense(), expected, atol=1e-12)


def test_a_shared_error_adds_to_the_standard_deviations():
    close(observe(Noise(sd=0.5, covariance=np.ones((6, 6)))).dense(), 1 + 0.25 * np.eye(6), atol=1e-12)


def test_a_diagonal_covariance_is_the_same_as_standard_deviations():
    close(observe(Noise(covariance=np.diag(np.arange(1.0, 7) ** 2))).stated.sd[:, 0], np.arange(1.0, 7))
