"""Complex responses as pairs of real ones. Inside the library y has a column for each real and each imaginary part."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.names import fold

__all__ = ["Parts"]


class Parts(NamedTuple):
    """The k ``responses`` as the user has them, and their K columns: one if real, and two side by side if complex."""

    responses: Sequence[str]
    is_complex: Sequence[bool]

    @classmethod
    def real(cls, responses: Sequence[str]) -> Parts:
        return cls(responses, [False] * len(responses))

    @property
    def columns(self) -> list[str]:
        """The names of the columns, such as "Re z" and "Im z" for a complex z."""
        names = []
        for name, is_complex in zip(self.responses, self.is_complex, strict=True):
            names += [f"Re {name}", f"Im {name}"] if is_complex else [name]
        return names

    @property
    def owners(self) -> list[int]:
        """For each column, the position of its response."""
        return [j for j, is_complex in enumerate(self.is_complex) for _ in range(1 + is_complex)]

    @property
    def pairs(self) -> list[int]:
        """The column of each complex response's real part. The next holds its imaginary part."""
        owners = self.owners
        return [column for column in range(len(owners) - 1) if owners[column] == owners[column + 1]]

    def names_meant(self, given: Sequence[str] | None) -> list[str]:
        """What the ``given`` names are to be matched to: the columns if any names a part, and else the responses."""
        parts = set(map(fold, self.columns)) - set(map(fold, self.responses))
        return self.columns if parts & set(map(fold, given or ())) else list(self.responses)

    def for_columns(self, values: Tensor) -> Tensor:
        """``values`` (..., k) as (..., K), with both parts sharing their response's. Other shapes are left alone."""
        return values[..., self.owners] if values.shape[-1:] == (len(self.responses),) else values

    def split(self, values: Tensor) -> Tensor:
        """(..., k) -> (..., K), which are real. A real response is NaN wherever it has an imaginary part."""
        if not (any(self.is_complex) or values.is_complex()):
            return values
        imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
        columns = []
        for re, im, is_complex in zip(values.real.unbind(-1), imaginary.unbind(-1), self.is_complex, strict=True):
            columns += [re, im] if is_complex else [torch.where(im == 0, re, torch.nan)]
        return torch.stack(columns, -1)

    def join(self, values: Tensor) -> Tensor:
        """(..., K) -> (..., k), which are complex if any response is."""
        if not any(self.is_complex):
            return values
        columns, responses = iter(values.unbind(-1)), []
        for is_complex in self.is_complex:
            re = next(columns)
            responses.append(torch.complex(re, next(columns) if is_complex else torch.zeros_like(re)))
        return torch.stack(responses, -1)
