"""An emulator's ``state_dict`` from the first release, which had no likelihood and held what is now derived."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

__all__ = ["upgrade_checkpoint"]

_DERIVED = ("centre", "factor", "ones", "weights", "constant")


def upgrade_checkpoint(emulator: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A hook for ``load_state_dict``."""
    if prefix + "outputscale" not in state or prefix + "nugget" not in state:
        return
    for name in _DERIVED:
        state.pop(prefix + name, None)
    variance, nugget = state.pop(prefix + "outputscale"), state.pop(prefix + "nugget")
    state[prefix + "_fitted_variance"] = variance.reshape(1)
    state[prefix + "likelihood.noise_covar.raw_noise"] = (nugget * variance).log().reshape(1)
    for name, tensor in emulator.state_dict(prefix=prefix).items():
        if "raw_noise_constraint" in name:
            state.setdefault(name, tensor)
