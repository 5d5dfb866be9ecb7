"""What the user said of the noise, checked against the measurements."""

from __future__ import annotations

from torch import Tensor, nn

from torchppk_emulators.shared.archive import Schema

from .family import COUNTS, PROPORTIONAL, Form

__all__ = ["STATED_NOISE", "StatedNoise"]

STATED_NOISE = Schema("sd", "covariance", "groups", "proportional", "serial", "along", "heavy_tails", "counts")


class StatedNoise(nn.Module):
    """:class:`Noise` as tensors in the user's units. ``serial`` is True if ``along`` holds a control's position.

    ``proportional`` and ``serial`` are None where the evidence is to decide.
    """

    sd: Tensor | None
    """(n, k)."""
    covariance: Tensor | None
    """(n, k, k) within each row, or (n, k, n, k). It adds to ``sd``."""
    groups: Tensor | None
    """(n,) whole numbers."""

    def __init__(
        self,
        sd: Tensor | None = None,
        covariance: Tensor | None = None,
        groups: Tensor | None = None,
        proportional: bool | None = None,
        serial: bool | None = None,
        along: int | None = None,
        heavy_tails: bool = False,
        counts: bool = False,
    ) -> None:
        super().__init__()
        self.proportional, self.serial, self.along, self.heavy_tails = proportional, serial, along, heavy_tails
        self.counts = counts
        self.register_buffer("sd", sd)
        self.register_buffer("covariance", covariance)
        self.register_buffer("groups", groups)

    @property
    def is_known(self) -> bool:
        """Whether the size of the noise was given."""
        return self.sd is not None or self.covariance is not None

    @property
    def joins_responses(self) -> bool:
        return self.covariance is not None and self.covariance.shape[1] > 1

    @property
    def form(self) -> Form:
        """The parts that the user declared, whose parameters are to be fitted."""
        power = PROPORTIONAL if self.proportional else COUNTS if self.counts else 0
        return Form(power, self.along, grouped=self.groups is not None)

    def subset(self, rows: Tensor) -> StatedNoise:
        fields = STATED_NOISE.arguments(STATED_NOISE.record(self))
        for name, values in self.named_buffers():
            fields[name] = values[rows][:, :, rows] if values.ndim == 4 else values[rows]
        return StatedNoise(**fields)
