import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from torchppk.campaigns.function_runner import FunctionRunner
from torchppk.problem.placement import Placement

from .helpers import layout, solver_of

RUN = (2.0, 3.0)


def test_arguments_answer_to_names():
    assert solver_of(lambda x, theta: x["t"] * theta["K"])(RUN).values.tolist() == [6]
    assert "Did you mean" in solver_of(lambda x, theta: theta["kk"])(RUN).reason


def test_arguments_can_be_pickled_as_plain_arrays_can():
    assert solver_of(lambda x, theta: pickle.loads(pickle.dumps(theta)))(RUN).values.tolist() == [3]


@pytest.mark.parametrize("output", [(1, 2), {"B": 2, "A": 1}, pd.DataFrame({"b": [2], "a": [1]}), np.array([[1, 2]])])
def test_responses_are_matched_by_name_if_they_have_names(output):
    solver = FunctionRunner(lambda x, theta: output, layout(responses=["a", "b"]), Placement.beside(torch.zeros(1)))
    assert solver(RUN).values.tolist() == [1, 2]


def test_tensors_are_on_the_calibrations_device():
    def on_device(x, theta):
        return float(x.device == theta.device == torch.device("meta"))

    assert FunctionRunner(on_device, layout(), Placement.choose(torch.device("meta"), 0))(RUN).values.tolist() == [1]
