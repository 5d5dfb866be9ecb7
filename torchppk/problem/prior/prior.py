"""The prior on θ: independent factors, each on one parameter or on several. The other parameters have a flat prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from ..bounds import Range
from .density import Density

__all__ = ["Factor", "Prior"]


class Factor(NamedTuple):
    columns: list[int]
    """Its parameters' positions in θ."""
    density: Density


def _host(theta: Tensor) -> np.ndarray:
    return theta.detach().cpu().double().numpy()


class Prior:
    """θ is (..., q), in the user's units. Densities are evaluated on the host, where SciPy's live."""

    def __init__(self, factors: list[Factor]) -> None:
        self.factors = factors
        self.columns = sorted(column for factor in factors for column in factor.columns)

    @property
    def peak(self) -> float:
        return sum(density.peak for _, density in self.factors)

    def log_density(self, theta: Tensor) -> Tensor:
        """(...,), with first and second derivatives."""
        values = _host(theta)
        logs = like(np.array(sum(density.log(values[..., columns]) for columns, density in self.factors)), theta)
        if not (theta.requires_grad and torch.is_grad_enabled()):
            return logs
        flat = theta.reshape(-1, theta.shape[-1])
        gradient, hessian = self.derivatives(flat)
        shift = flat - flat.detach()
        slope = gradient + (hessian @ shift[..., None])[..., 0] / 2
        return logs + (slope * shift).sum(-1).view(logs.shape)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (B, q) and the Hessian (B, q, q) of the log density."""
        values = _host(theta)
        gradient, hessian = np.zeros(values.shape), np.zeros((*values.shape, values.shape[1]))
        for columns, density in self.factors:
            block: Any = (slice(None), *np.ix_(columns, columns))
            gradient[:, columns], hessian[block] = density.derivatives(values[:, columns])
        return like(gradient, theta), like(hessian, theta)

    def deviances(self, theta: Tensor) -> list[float]:
        """How far ``theta`` (q,) lies in each factor's tail: see :meth:`Density.deviance`."""
        return [float(density.deviance(_host(theta)[None, columns])[0]) for columns, density in self.factors]

    def draw_into(self, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """``theta`` (B, q), with draws in the place of each parameter that has a prior."""
        values = _host(theta).copy()
        for columns, density in self.factors:
            values[:, columns] = rng.choice(density.sample, len(values))
        return like(values, theta)

    def sample_of(self, column: int) -> np.ndarray | None:
        for columns, density in self.factors:
            if column in columns:
                return density.sample[:, columns.index(column)]
        return None

    def median(self, column: int) -> float | None:
        sample = self.sample_of(column)
        return None if sample is None else float(np.median(sample))

    def restrict(self, ranges: Mapping[str, Range]) -> dict[str, Range]:
        """``ranges`` without what the prior rules out."""
        names, restricted = list(ranges), dict(ranges)
        for columns, density in self.factors:
            for column, (least, most) in zip(columns, density.support.T.tolist(), strict=True):
                name = names[column]
                given = ranges[name]
                low, high = max(given.low, least), min(given.high, most)
                if low >= high and given.low < given.high:
                    raise ValueError(
                        f"The prior of {name} lies within [{least:g}, {most:g}], which is outside its bounds "
                        f"[{given.low:g}, {given.high:g}]."
                    )
                restricted[name] = given._replace(low=low, high=high) if low < high else given
        return restricted

    def describe(self, names: list[str]) -> dict[str, str]:
        """For each parameter that has a prior, its distribution's name and central 95% range."""
        described = {}
        for columns, density in self.factors:
            for column, sample in zip(columns, density.sample.T, strict=True):
                low, high = np.quantile(sample, [0.025, 0.975])
                has_numbers = density.label.endswith(")") and "..." not in density.label
                described[names[column]] = density.label if has_numbers else f"{density.label}, {low:.3g} to {high:.3g}"
        return described

    def fingerprint(self) -> np.ndarray:
        """A few numbers that tell this prior from another."""
        return np.concatenate(
            [[*columns, *density.sample.mean(0), *density.spread] for columns, density in self.factors]
        )

    def record(self) -> Archive:
        return {"factors": [{"columns": columns, **density.record()} for columns, density in self.factors]}

    @classmethod
    def restore(cls, saved: Archive) -> Prior:
        return cls([Factor(factor["columns"], Density.restore(factor)) for factor in saved["factors"]])
