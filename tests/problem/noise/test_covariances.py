"""Each form of covariance against its matrix, written out."""

import copy
import pickle

import numpy as np
import pytest
import torch

from torchppk.problem.noise.covariances import DenseNoise, GroupedNoise, IndependentNoise, RowwiseNoise, SerialNoise
from torchppk.problem.noise.structures import label_series

from ...helpers import close, tensor

M = 12
RNG = np.random.default_rng(0)
WHITE, SD = RNG.uniform(0.1, 1, (2, M))
TIME = np.append(RNG.uniform(0, 5, M - 2), [2.0, 2.0])  # uneven, unsorted and with a tie
SERIES, BATCH = np.arange(M) // 6, np.arange(M) % 3
ROOTS = RNG.normal(size=(5, 3, 6))
BLOCKS = ROOTS @ ROOTS.transpose(0, 2, 1)
COLUMNS, ROWS = np.delete(np.indices((3, 5)).reshape(2, -1), [1, 7, 11], axis=1)


def same(labels):
    return np.equal.outer(labels, labels)


def serial():
    return SerialNoise(tensor(WHITE), tensor(SD), tensor(TIME), torch.tensor(SERIES), tensor(0.8))


SERIAL = np.diag(WHITE) + np.outer(SD, SD) * np.exp(-abs(np.subtract.outer(TIME, TIME)) / 0.8) * same(SERIES)
FORMS = {
    "independent": (lambda: IndependentNoise(tensor(WHITE)), np.diag(WHITE)),
    "dense": (lambda: DenseNoise(tensor(SERIAL)), SERIAL),
    "serial": (serial, SERIAL),
    "groups": (
        lambda: GroupedNoise(IndependentNoise(tensor(WHITE)), torch.tensor(BATCH), tensor(2.0), crossed=False),
        np.diag(WHITE) + 2 * same(BATCH),
    ),
    "a series in each group": (
        lambda: GroupedNoise(serial(), torch.tensor(SERIES), tensor(2.0), crossed=False),
        SERIAL + 2 * same(SERIES),
    ),
    "series across groups": (
        lambda: GroupedNoise(serial(), torch.tensor(BATCH), tensor(2.0), crossed=True),
        SERIAL + 2 * same(BATCH),
    ),
    "across responses, with gaps": (
        lambda: RowwiseNoise(tensor(BLOCKS), torch.tensor(ROWS), torch.tensor(COLUMNS)),
        BLOCKS[ROWS[:, None], COLUMNS[:, None], COLUMNS] * same(ROWS),
    ),
}


def check(noise, expected):
    close(noise.matrix(), expected, atol=1e-12)
    close(noise.diagonal(), expected.diagonal().copy(), atol=1e-12)
    close(noise.times(torch.eye(len(expected), dtype=torch.float64)), expected, atol=1e-12)
    white = noise.whiten(torch.eye(len(expected), dtype=torch.float64))
    close(white @ white.T, np.linalg.inv(expected), atol=1e-9)


@pytest.mark.parametrize("name", FORMS)
def test_each_operation_matches_the_matrix(name):
    make, expected = FORMS[name]
    index = np.array([9, 0, 4, 5, 11])
    check(make(), expected)
    check(make().scaled(3.0).plus(tensor(SD)), 3 * expected + np.diag(SD))
    check(make().subset(torch.tensor(index)), expected[np.ix_(index, index)])
    total = torch.ones(M, M, dtype=torch.float64)
    make().add_to(total)
    close(total, 1 + expected, atol=1e-12)


@pytest.mark.parametrize("name", FORMS)
def test_whitening_can_be_differentiated_mapped_and_copied(name):
    make, expected = FORMS[name]
    noise, rows = make(), tensor(RNG.normal(size=(2, M)))

    def squares(row):
        return noise.whiten(row).square().sum()

    close(torch.func.hessian(squares)(rows[0]), 2 * np.linalg.inv(expected), atol=1e-9)
    close(torch.vmap(noise.whiten)(rows), noise.whiten(rows), atol=1e-12)
    for other in (copy.deepcopy(noise), pickle.loads(pickle.dumps(noise))):
        close(other.float().whiten(rows.float()), noise.whiten(rows), atol=1e-4)


def test_a_long_series_in_many_groups_is_whitened_without_a_matrix():
    n, rho = 100_000, 0.8
    ones, place = torch.ones(n, dtype=torch.float64), torch.arange(n)
    within = SerialNoise(0 * ones, ones, (place % 10).double(), place // 10, tensor(-1 / np.log(rho)))
    noise = GroupedNoise(within, place // 10, tensor(0.5), crossed=False)
    errors = RNG.normal(size=(n // 10, 10))
    block = rho ** abs(np.subtract.outer(range(10), range(10))) + 0.5
    close(noise.whiten(tensor(errors.ravel())).square().sum(), (errors @ np.linalg.inv(block) * errors).sum(), 1e-10)


def test_series_restart_with_each_setting_of_the_other_controls_and_each_repeat():
    time, dose = np.tile(np.arange(4.0), 3), np.repeat([1.0, 2.0, 1.0], 4)
    x = np.stack([time, dose], 1)
    assert label_series(x, 0, None, "setting").tolist() == [0] * 4 + [2] * 4 + [1] * 4
    assert not label_series(x, 0, None, "never").any()


def test_a_control_that_drifts_along_the_series_does_not_break_it():
    x = np.stack([np.arange(12.0), RNG.normal(size=12)], 1)
    assert not label_series(x, 0, None, "setting").any()
    assert label_series(x, 0, BATCH, "group").tolist() == BATCH.tolist()
