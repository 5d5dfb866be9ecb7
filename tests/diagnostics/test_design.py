"""A domain that reaches past the data is warned of, and an ordinary design is not."""

import numpy as np
import pytest
import torch

from experiments.problems import LINE, PLANE

from ..helpers import said, tensor

EVEN = np.linspace(0, 1, 24)
SHUFFLED = np.random.default_rng(0).permutation(EVEN)


def fit_on(problem, *columns):
    x = tensor(np.stack(columns, 1))
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=len(x)))
    return problem.fit(x, problem.reality(x) + problem.sigma * errors, 0, method="ls")


@pytest.mark.parametrize(
    ("problem", "columns", "words"),
    [
        (LINE, [0.7 * EVEN], "30% of it lies far from every measured x"),
        (LINE, [np.append(0.4 * EVEN, 1)], "60% of it lies in one stretch of x"),
        (PLANE, [EVEN, 0.8 * EVEN + 0.2 * SHUFFLED], "combinations of x1 and x2"),
        (PLANE, [SHUFFLED, EVEN**4], "upper end of x2, where only 4 of the 24"),
    ],
    ids=["stops short", "crowds at one end", "leaves corners empty", "thins out"],
)
def test_a_design_that_leaves_part_of_the_domain_bare(problem, columns, words):
    assert said(fit_on(problem, *columns), "reaches past the data", words)


def test_a_factorial_design_with_few_levels_is_left_alone():
    assert not said(fit_on(PLANE, np.tile(np.linspace(0, 1, 8), 3), np.repeat([0, 0.5, 1], 8)), "past the data")
