"""The whole library on a simulated device, and on CUDA wherever there is one."""

import subprocess
import sys

import pytest
import torch

from ..helpers import ROOT
from .tour import PARTS


@pytest.mark.parametrize(
    "words",
    [
        "large methods keeping",
        "large options emulators campaign",
        "small options emulators keeping training",
        "float32 options campaign training",
    ],
)
def test_on_a_simulated_device(words):
    command = [sys.executable, "-m", "tests.devices.tour", "sim", *words.split()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("part", PARTS)
def test_on_cuda(part):
    PARTS[part]("cuda")
