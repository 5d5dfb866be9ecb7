"""What is dropped is freed at once, without Python's garbage collector.

Once torch is imported the collector seldom looks at old objects, so a cycle of references would pile up in a loop.
"""

import gc

import pytest
import torch

import torchppk
from experiments.problems import EXACT, WAVE

from .helpers import BOUNDS, decay, decay_data, numpy_decay
from .recorded import on_decay

pytestmark = pytest.mark.filterwarnings("ignore::torchppk.CalibrationWarning")


def numbers_left_by(work):
    """The size of the largest tensor that only the collector can free after ``work``."""
    work()  # torch's imports on first use leave cycles of their own
    gc.collect()
    gc.disable()
    try:
        work()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        return max((item.numel() for item in gc.garbage if issubclass(type(item), torch.Tensor)), default=0)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


def use(fit):
    fit.interval()
    fit.predict(decay_data()[0])


def by_name(x, theta):
    return theta["scale"] * torch.exp(-theta["rate"] * x[:, 0])


def train():
    loss = torchppk.PPKLoss(decay, *decay_data(), BOUNDS)
    torchppk.LevenbergMarquardt(loss).step()
    use(loss.to_fit())


WORK = {
    "torch": lambda: use(WAVE.calibrate(15, 0)),
    "NumPy": lambda: use(on_decay(numpy_decay)),
    "by name": lambda: use(on_decay(by_name)),
    "batched": lambda: use(on_decay(torchppk.Batched(lambda x, t: t[:, 1:] * torch.exp(-t[:, :1] * x[:, 0])))),
    "emulated": lambda: use(EXACT.calibrate(15, 0, simulator=EXACT.emulator(40, 0))),
    "compared": lambda: torchppk.compare(decay, *decay_data(), BOUNDS, methods=["ppk", "ls"]),
    "trained": train,
}


@pytest.mark.parametrize("name", WORK)
def test_a_dropped_fit_leaves_nothing_but_hyperparameters(name):
    """GPyTorch's own kernels and likelihoods refer to themselves, and hold a number for each input."""
    assert numbers_left_by(WORK[name]) <= 3


def test_a_cycle_is_noticed():
    def tie():
        knot = [torch.zeros(50)]
        knot.append(knot)

    assert numbers_left_by(tie) == 50


def test_an_emulator_keeps_the_hook_by_which_gpytorch_loads_other_shapes():
    emulator, larger = EXACT.emulator(20, 0), EXACT.emulator(30, 0)
    emulator.load_strict_shapes(False)
    emulator.load_state_dict(larger.state_dict())
    assert torch.equal(emulator.runs, larger.runs)
