"""Parts of the bounds that the runs avoid or do not reach."""

import itertools

import numpy as np
import pytest

from torchppk_emulators.reach import avoided, beyond_range

from ..helpers import tensor
from .samples import design


def test_the_parameters_of_a_rule_that_the_runs_obey_are_found():
    runs = design(3000, 12)
    runs = runs[(runs[:, 2] < runs[:, 7]) & (runs[:, [0, 4, 9]].sum(1) < 2)][:1000]
    points = np.full((3, 12), 0.5)
    points[0, [2, 7]], points[1, [0, 4, 9]], points[2, [2, 7]] = (0.65, 0.45), 0.85, (0.2, 0.9)
    assert avoided(tensor(runs), tensor(points)) == [[2, 7], [0, 4, 9], []]


@pytest.mark.parametrize(
    "runs",
    [
        design(30, 2),
        design(400, 12),
        np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=4))),
        np.c_[design(200, 2), np.arange(200) % 3 / 2],
    ],
    ids=["few", "many parameters", "factorial", "levels"],
)
def test_even_runs_avoid_nothing(runs):
    assert not any(avoided(tensor(runs), tensor(design(64, runs.shape[1], seed=1))))


def test_a_dozen_inputs_out_of_range_get_one_sentence():
    names, covered = [f"p{i}" for i in range(12)], tensor([[0, 1]] * 12)
    (sentence,) = beyond_range(2 * covered, covered, covered[:, 0] > 0, tensor(0.1), names)
    assert "p0 = 2, p1 = 2 and p2 = 2" in sentence and "p11" in sentence
