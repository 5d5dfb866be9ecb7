"""A loss's state follows torch's rules."""

import pytest
import torch
from scipy import stats

import torchppk

from ..helpers import BOUNDS, close, decay, decay_data, tensor

X, Y = decay_data(12)
THETAS = tensor([[0.5, 4.0], [0.9, 6.0]])


def new(x=X, y=Y, bounds=BOUNDS, **options):
    return torchppk.PPKLoss(decay, x, y, bounds, theta0=THETAS[0], **options)


@pytest.mark.parametrize(
    "other", [{"x": 0.9 * X}, {"y": Y + 0.1}, {"bounds": [(0, 3), (1, 10)]}, {"prior": {"rate": stats.norm(1, 1)}}]
)
def test_a_checkpoint_of_other_data_is_refused_and_changes_nothing(other):
    target = new(**other)
    before = target(THETAS)
    with pytest.raises(RuntimeError, match="other data"):
        target.load_state_dict(new().state_dict())
    assert target(THETAS).equal(before)


def test_inference_mode_and_vmap_leave_autograd_in_use():
    loss, used = new(), new()
    with torch.inference_mode():
        close(used(THETAS), loss(THETAS), rtol=1e-12)
    close(torch.vmap(used)(THETAS), loss(THETAS), rtol=1e-9)
    assert torch.equal(*(torch.autograd.grad(item(), item.raw_theta)[0] for item in (loss, used)))


def test_casting_a_fits_loss_leaves_the_fit_alone():
    fit = torchppk.calibrate(decay, X, Y, BOUNDS, progress=False)
    before = fit.predict(X).mean
    assert fit.loss.to(torch.float32)().dtype == torch.float32
    assert {buffer.dtype for buffer in fit.loss.buffers() if buffer.is_floating_point()} == {torch.float32}
    assert fit.predict(X).mean.equal(before)
