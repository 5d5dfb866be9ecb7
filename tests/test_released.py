"""What was released keeps working: names, signatures, flags and checkpoints."""

import json

import pytest
import torch

import torchppk
from experiments.problems import EXACT

from . import interface
from .helpers import FILES, close, kernel, tensor

RELEASED = json.loads((FILES / "released.json").read_text())
RULE = torchppk.Quadrature.gauss(EXACT.domain, 12)
THETAS = tensor([[0.5, 4.0], [1.5, 7.0]])


@pytest.fixture(scope="module")
def current():
    return interface.describe()


def accepts(new, old):
    """Whether every call that suits the signature ``old`` suits ``new``, and means the same."""
    by_name = {name: (kind, default) for name, kind, default in new}
    positional = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
    in_place = [name for name, _, _ in new[: len(positional)]] == positional
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    kept = all(
        takes_any if kind == "VAR_KEYWORD" else name in by_name and default in (None, by_name[name][1])
        for name, kind, default in old
    )
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    return in_place and kept and all(default is not None or kind.startswith("VAR") for _, kind, default in added)


def test_a_changed_signature_is_noticed():
    old = interface.signature(lambda a, b=1: None)
    assert accepts(interface.signature(lambda a=0, b=1, *, c=2: None), old)
    for changed in (lambda b=1, a=0: None, lambda a, b=2: None, lambda a: None, lambda a, b=1, *, c: None):
        assert not accepts(interface.signature(changed), old)


def test_exported_names_and_their_signatures(current):
    assert set(RELEASED["names"]) <= set(current["names"])
    assert [name for name, old in RELEASED["calls"].items() if not accepts(current["calls"][name], old)] == []


@pytest.mark.parametrize("name", RELEASED["members"])
def test_members_of_exported_classes(current, name):
    old, new = RELEASED["members"][name], current["members"][name]
    assert set(old) - set(new) == set()
    assert [member for member in old if old[member] is not None and not accepts(new[member], old[member])] == []


def test_flags_and_their_defaults(current):
    for command, flags in RELEASED["flags"].items():
        assert flags.items() <= current["flags"][command].items()


def both(x, theta):
    return torch.stack([EXACT.simulator(x, theta), theta[0] * x[:, 0]], 1)


def loss(case, **options):
    """The loss of one sample checkpoint, with ``options`` in place of those that it was saved with."""
    name, _, variant = case.partition("-")
    (x, y), simulator = EXACT.sample(12, 0), EXACT.simulator
    if variant == "responses":
        simulator, y = both, torch.stack([y, 0.7 * x[:, 0] + 0.1 * (9 * x[:, 0]).sin()], 1)
    fixed = {"kernel": {"kernel": kernel(options.pop("lengthscale", 2.0))}, "low_rank": {"solver": "low_rank"}}
    options = {**options, **fixed.get(variant, {})}
    options.pop("lengthscale", None)
    return getattr(torchppk, name)(simulator, x, y, EXACT.bounds, quadrature=RULE, **options)


CHECKPOINTS = [*interface.LOSSES, "PPKLoss-direct", "PPKLoss-responses", "PPKLoss-kernel", "PPKLoss-low_rank"]


@pytest.fixture(scope="module")
def saved():
    return torch.load(FILES / "released-checkpoints.pt")


@pytest.mark.parametrize("case", CHECKPOINTS)
def test_a_released_checkpoint_of_a_loss_loads(saved, case):
    target = loss(case)
    target.load_state_dict(saved[case]["state"])
    close(target.theta, saved[case]["theta"], rtol=1e-12)
    close(target(THETAS), saved[case]["values"], rtol=1e-7)


def test_the_released_methods_of_a_loss_work_in_the_unit_cube(saved):
    target, unit = loss("PPKLoss"), (THETAS - tensor([0, 1])) / tensor([3, 9])
    target.load_state_dict(saved["PPKLoss"]["state"])
    values = saved["PPKLoss"]["values"] / target.units
    close(target.evaluate(unit), values, rtol=1e-7)
    close(target.terms(unit) @ tensor([1, target.eta]), values, rtol=1e-7)
    close(target.landscape().values(unit), values, rtol=1e-7)
    close(target.of(target.model, **target.settings()).evaluate(unit), values, rtol=1e-7)
    close(target.scan().values, target.evaluate(target.scan_points()), rtol=1e-9)
    close(target.discrepancy(unit[0], RULE.nodes), saved["PPKLoss"]["discrepancy"], atol=1e-7)
    close(target.search().point[0], saved["PPKLoss"]["minimum"], atol=1e-5)
    target.move_to(unit[1])
    close(target.theta, THETAS[1], rtol=1e-12)
    target.eta = 0.0
    close(target.evaluate(unit), target.terms(unit)[:, 0])


def test_released_checkpoints_of_an_emulator_and_a_kernel_load(saved):
    emulator = EXACT.emulator(20, 1)
    emulator.load_state_dict(saved["GPEmulator"]["state"])
    close(torch.stack(emulator.predict(RULE.nodes, THETAS[0])), saved["GPEmulator"]["values"], rtol=1e-6)
    projected = torchppk.ProjectedKernel(kernel(1.0), EXACT.simulator, THETAS[1], RULE)
    projected.load_state_dict(saved["ProjectedKernel"]["state"])
    close(projected(RULE.nodes).to_dense(), saved["ProjectedKernel"]["values"], atol=1e-10)
