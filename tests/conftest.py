from pathlib import Path

import pytest
import torch

from experiments.problems import PARK, WAVE
from torchppk.cli import main

torch.set_num_threads(1)  # the tests run in parallel
torch.set_warn_always(True)  # or else one test's warning would hide the next one's

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the reference data are not in ../shared/data; docs/paper.md says where they come from")
    return DATA


@pytest.fixture(scope="session")
def wave_fit():
    return WAVE.calibrate(30, 0, bounds={"rate": (0, 3)})


@pytest.fixture(scope="session")
def park_fit():
    return PARK.calibrate(40, 0)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: (status, standard output, standard error)."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
