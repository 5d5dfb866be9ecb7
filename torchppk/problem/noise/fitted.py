"""The working noise: that under which θ is estimated. It is even, known, or of a form that the user declared."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor, nn

from torchppk_emulators.shared.archive import Archive

from .family import PROPORTIONAL, Form

__all__ = ["LEFT_OUT", "MOST_EXTRA", "FittedNoise", "ShapedForm"]

LEFT_OUT = 1e4
"""The extra variance from which a measurement counts for nothing when hyperparameters are fitted."""
MOST_EXTRA = 1e24
"""Enough to silence any error that float64 can tell from the noise."""


class ShapedForm(NamedTuple):
    """A form of noise with values for its parameters. By default the noise is even, or as it is known to be."""

    form: Form = Form()
    shape: tuple[float, ...] = ()


class FittedNoise(nn.Module):
    """``forms`` holds the working form of each response."""

    reality: Tensor | None
    """(n, k): ζ̂ in units of each response's scale, with which noise may grow."""
    extra: Tensor | None
    """(n, k): the variance that heavy tails add to each measurement, relative to a typical one."""

    def __init__(self, forms: list[ShapedForm], reality: Tensor | None = None, extra: Tensor | None = None) -> None:
        super().__init__()
        self.forms = forms
        self.register_buffer("reality", reality)
        self.register_buffer("extra", extra)

    @classmethod
    def plain(cls, responses: int, extra: Tensor | None = None) -> FittedNoise:
        """The noise is only what is known of it, or else even."""
        return cls([ShapedForm()] * responses, extra=extra)

    @property
    def is_plain(self) -> bool:
        return all(shaped == ShapedForm() for shaped in self.forms)

    def subset(self, rows: Tensor) -> FittedNoise:
        return FittedNoise(self.forms, **{name: values[rows] for name, values in self.named_buffers()})

    def record(self) -> Archive:
        forms = [
            {"power": power, "along": along, "restarts": restarts, "grouped": grouped, "shape": shape}
            for (power, along, restarts, grouped), shape in self.forms
        ]
        return {"forms": forms, "reality": self.reality, "extra": self.extra}

    @classmethod
    def restore(cls, saved: Archive) -> FittedNoise:
        forms = []
        for entry in saved["forms"]:
            entry = _from_version_2(entry) if isinstance(entry, list) else entry
            form = Form(entry["power"], entry["along"], entry["restarts"], entry["grouped"])
            forms.append(ShapedForm(form, tuple(entry["shape"])))
        return cls(forms, saved["reality"], saved["extra"])


def _from_version_2(weighed: list[Archive]) -> Archive:
    """Version 2 lists every form that the evidence left. Its estimate was made under the first."""
    form = weighed[0]["form"]
    return {**form, "power": PROPORTIONAL if form["proportional"] else 0, "shape": weighed[0]["shape"]}
