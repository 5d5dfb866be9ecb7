"""What the user's tables say about an emulator's inputs and outputs, besides the numbers."""

from __future__ import annotations

from typing import NamedTuple

from ..shared.archive import Archive
from ..shared.codings import Coding, restore_coding

__all__ = ["Columns"]


class Columns(NamedTuple):
    """The names, each None where the user gave none."""

    controls: list[str] | None = None
    parameters: list[str] | None = None
    responses: list[str] | None = None
    codings: list[Coding] | None = None
    """How each control's labels or dates became numbers. None if all were plain numbers."""

    def record(self) -> Archive:
        codings = None if self.codings is None else [coding.record() for coding in self.codings]
        return {
            "controls": self.controls,
            "parameters": self.parameters,
            "responses": self.responses,
            "codings": codings,
        }

    @classmethod
    def restore(cls, saved: Archive) -> Columns:
        codings = None if saved["codings"] is None else [restore_coding(coding) for coding in saved["codings"]]
        return cls(saved["controls"], saved["parameters"], saved["responses"], codings)
