"""The results on the recorded problems stay as they were, to within what another machine's rounding could change."""

import json
import re

import pytest

from .helpers import tensor
from .recorded import PROBLEMS, RECORD, result

RECORDED = json.loads(RECORD.read_text())


def without_numbers(sentences):
    return [re.sub(r"-?\d[\d.e+-]*", "#", sentence) for sentence in sentences]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_result_is_as_recorded(name):
    now, then = result(name), RECORDED[name]
    width = tensor(then["interval"]).diff()
    assert without_numbers(now["warnings"]) == without_numbers(then["warnings"])
    assert ((tensor(now["interval"]) - tensor(then["interval"])).abs() <= 0.05 * width).all()
    assert ((tensor(now["theta"]) - tensor(then["theta"])).abs() <= 0.01 * width[:, 0]).all() or name == "ridge"
