"""What was estimated of the noise."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive

from .family import Form

__all__ = ["LEFT_OUT", "MOST_EXTRA", "FittedNoise", "WeighedForm"]

LEFT_OUT = 1e4
"""The extra variance from which a measurement counts for nothing when hyperparameters are fitted."""
MOST_EXTRA = 1e24
"""Enough to silence any error that float64 can tell from the noise."""


class WeighedForm(NamedTuple):
    form: Form
    shape: tuple[float, ...]
    """At the mode of its posterior."""
    share: float
    """The form's posterior probability."""


class FittedNoise(nn.Module):
    """``forms`` holds, for each response, the forms that the evidence leaves. The first is the one taken."""

    reality: Tensor | None
    """(n, k): ζ̂ in units of each response's scale, to which noise may be proportional."""
    extra: Tensor | None
    """(n, k): the variance that heavy tails add to each measurement, relative to a typical one."""

    def __init__(
        self, forms: list[list[WeighedForm]], reality: Tensor | None = None, extra: Tensor | None = None
    ) -> None:
        super().__init__()
        self.forms = forms
        self.register_buffer("reality", reality)
        self.register_buffer("extra", extra)

    @classmethod
    def nothing(cls, responses: int, extra: Tensor | None = None) -> FittedNoise:
        """The noise is only what is known of it, or else even."""
        return cls([[WeighedForm(Form(), (), 1.0)] for _ in range(responses)], extra=extra)

    def subset(self, rows: Tensor) -> FittedNoise:
        return FittedNoise(self.forms, **{name: values[rows] for name, values in self.named_buffers()})

    def record(self) -> Archive:
        forms = [[{**item._asdict(), "form": item.form._asdict()} for item in weighed] for weighed in self.forms]
        return {"forms": forms, "reality": self.reality, "extra": self.extra}

    @classmethod
    def restore(cls, saved: Archive) -> FittedNoise:
        forms = [
            [WeighedForm(Form(**item["form"]), tuple(item["shape"]), item["share"]) for item in weighed]
            for weighed in saved["forms"]
        ]
        return cls(forms, saved["reality"], saved["extra"])
