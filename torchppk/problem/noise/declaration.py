"""What the user knows of the noise, from the argument ``noise`` to tensors that match the measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.archive import Schema
from torchppk_emulators.shared.arrays import as_tensor
from torchppk_emulators.shared.names import arrange, fold, hint, labels, match_names

from ..measurements import Measurements
from ..values import plain
from .structures import COUNTS, PROPORTIONAL, NoiseStructure

__all__ = ["STATED_NOISE", "Noise", "StatedNoise", "read_noise"]


STATED_NOISE = Schema("sd", "covariance", "groups", "proportional", "serial", "along", "heavy_tails", "counts")


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors of the measurements, for the argument ``noise``. The forms combine.

    What is not given is estimated. A form that you declare weighs the measurements, as long as the data agree with it.
    One that the evidence finds sets only the width of the interval. Neither changes the definition of θ*.

    Args:
        sd: Known standard deviations in the units of y: one, one for each response, or one for each measurement.
            With ``proportional`` it is the floor, and with ``groups`` the scatter within a group.
        covariance: A known covariance in the squared units of y, to which any other form adds. For one response
            it is (n, n). For k responses it is (k, k) or (n, k, k) within each row, or (nk, nk) in the order of
            ``y.ravel()``.
        proportional: True if the variance grows with reality ζ, as a² + b²ζ². False rules out any growth that is
            not declared. By default the evidence decides.
        serial: The control, by name or position, along which errors are correlated as exp(-distance / length).
            False rules that out. By default the evidence decides.
        groups: A label for each row, such as its specimen or batch. Rows with the same label share an offset.
        heavy_tails: Whether to give less weight to measurements that lie far from what the others predict.
        counts: Whether the variance grows with the mean, as a² + b|ζ|, which is so for counts of events.

    Example:
        >>> calibrate(simulator, x, y, bounds, noise=Noise(serial="time", groups=table["specimen"]))
    """

    sd: Any = None
    covariance: Any = None
    proportional: bool | None = None
    serial: str | int | bool | None = None
    groups: Any = None
    heavy_tails: bool = False
    counts: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.proportional, bool | np.bool_ | None):
            raise TypeError(
                f"proportional must be True or False, not {self.proportional!r}. The share is estimated; if you know "
                "it, give each measurement's standard deviation as sd."
            )
        for name in ("heavy_tails", "counts"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.counts and self.proportional:
            raise ValueError("Give counts or proportional, not both: the variance grows with the mean or its square.")
        if not isinstance(self.serial, str | int | np.integer | None):
            raise TypeError(f"serial must be the name or position of a control, not {self.serial!r}.")


class StatedNoise(nn.Module):
    """:class:`Noise` as tensors in the user's units. ``serial`` is True if ``along`` holds a control's position.

    ``proportional`` and ``serial`` are None where the evidence is to decide.
    """

    sd: Tensor | None
    """(n, k): the known standard deviation of each measurement."""
    covariance: Tensor | None
    """(n, k, k) within each row, or (n, k, n, k). It adds to ``sd``."""
    groups: Tensor | None
    """(n,): the number of each row's group."""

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
    def form(self) -> NoiseStructure:
        """The parts that the user declared, whose parameters are to be fitted."""
        power = PROPORTIONAL if self.proportional else COUNTS if self.counts else 0
        return NoiseStructure(power, self.along, grouped=self.groups is not None)

    def subset(self, rows: Tensor) -> StatedNoise:
        fields = STATED_NOISE.arguments(STATED_NOISE.record(self))
        for name, values in self.named_buffers():
            fields[name] = values[rows][:, :, rows] if values.ndim == 4 else values[rows]
        return StatedNoise(**fields)


# Reading the argument `noise`


def read_noise(noise: Any, data: Measurements) -> StatedNoise:
    """Check ``noise``, which is a :class:`Noise` or its standard deviations alone, against the measurements."""
    if not isinstance(noise, Noise):
        noise = Noise(sd=noise)
    along = _read_serial(noise.serial, data)
    if not data.controls and (noise.proportional or noise.counts or noise.groups is not None or noise.heavy_tails):
        raise ValueError("With x=None the form of the noise cannot be estimated. Give its sd or covariance.")
    sd = None if noise.sd is None else _read_sd(noise.sd, data)
    covariance = None
    if noise.covariance is not None:
        sd, covariance = _read_covariance(noise.covariance, sd, data)
    return StatedNoise(
        sd,
        covariance,
        groups=None if noise.groups is None else _read_groups(noise.groups, data),
        proportional=None if noise.proportional is None else bool(noise.proportional),
        serial=None if noise.serial is None else along is not None,
        along=along,
        heavy_tails=bool(noise.heavy_tails),
        counts=bool(noise.counts),
    )


def _names_responses(sd: Any, data: Measurements) -> bool:
    """Whether the labels of ``sd`` are meant for the responses, not for the rows or for a lone column."""
    given = labels(sd)
    if given is None:
        return False
    if isinstance(sd, Mapping) or match_names(given, data.parts.names_meant(given), "noise") is not None:
        return True
    return isinstance(sd, pd.Series) and len(given) not in (1, len(data.y))


def _read_sd(sd: Any, data: Measurements) -> Tensor:
    """Read each measurement's standard deviation (n, k). Both parts of a complex response get the same one."""
    n, k = data.y.shape
    by_response = _names_responses(sd, data)
    if by_response:
        sd = arrange(sd, data.parts.names_meant(labels(sd)), "noise", by_position=not data.responses_named)
    values = as_tensor(sd, "noise", data.y.device, gaps=True)
    if values.shape == (n,) and (k == 1 or n not in (k, len(data.parts.responses))) and not by_response:
        values = values[:, None]
    values = data.parts.for_columns(values)
    if values.shape not in ((), (k,), (1, k), (n, 1), (n, k)):
        raise ValueError(
            f"noise must be one standard deviation, or one for each response or measurement ({n}), "
            f"but it has shape {tuple(values.shape)}. A matrix goes in Noise(covariance=...)."
        )
    values = values.expand(n, k).clone()
    bad = (~data.y.isnan() & ~(values > 0)).nonzero()
    if len(bad):
        raise ValueError(f"noise must be positive, but at row {int(bad[0, 0])} (counting from 0) it is not.")
    return values


def _find_control(name: str, data: Measurements, argument: str) -> int:
    places = match_names(data.controls, [name], argument)
    if places is None:
        raise ValueError(f"{argument} names {name!r}, which is not a control. {hint(name, data.controls)}")
    return places[0]


def _read_serial(serial: str | int | bool | None, data: Measurements) -> int | None:
    """Return the position of the control along which the noise is serial, if any."""
    d = len(data.controls)
    if serial is None or serial is False:
        return None
    if not d:
        raise ValueError("serial names a control, and with x=None there is none. Give a covariance.")
    if serial is True and d > 1:
        raise ValueError(f"serial must name the control along which errors are correlated: {', '.join(data.controls)}.")
    if isinstance(serial, str):
        along = _find_control(serial, data, "serial")
    elif serial is True:
        along = 0
    elif -d <= serial < d:
        along = int(serial) % d
    else:
        raise ValueError(f"serial is {serial}, but x has {d} column(s), counted from 0.")
    if data.settings[:, along].amin() == data.settings[:, along].amax():
        raise ValueError(
            f"serial names {data.controls[along]!r}, which never varies. For an error that rows share, use groups."
        )
    return along


def _read_groups(groups: Any, data: Measurements) -> Tensor:
    """Number each row's group. ``groups`` is a label for each row, or the name of a control."""
    if isinstance(groups, str):
        groups = data.x[:, _find_control(groups, data, "groups")]
    given = np.asarray(plain(groups), dtype=object)
    if given.shape not in ((len(data.y),), (len(data.y), 1)):
        raise ValueError(f"groups must have one label for each of the {len(data.y)} rows, not shape {given.shape}.")
    folded = [fold(label) if isinstance(label, str) else label for label in given.flat]
    numbers = pd.factorize(pd.Series(folded, dtype=object))[0]
    measured = ~data.y.isnan().all(1).cpu().numpy()
    unlabelled = np.flatnonzero(measured & (numbers < 0))
    if len(unlabelled):
        raise ValueError(f"groups has no label at row {unlabelled[0]} (counting from 0).")
    if len(np.unique(numbers[measured])) < 2:
        raise ValueError(
            "groups has only one label. An offset that every row shares cannot be told from the discrepancy; "
            "if you know its size, give a covariance."
        )
    return torch.as_tensor(numbers, device=data.y.device)


# Reading a known covariance

_ASYMMETRY = 1e-5  # float32, or a table printed to six figures, can leave correlations this asymmetric
_SINGULAR = 1e-12  # a conditional variance below this share of the marginal one is rounding error


def _read_covariance(covariance: Any, sd: Tensor | None, data: Measurements) -> tuple[Tensor | None, Tensor | None]:
    """Return ``sd`` (n, k) and the covariance, (n, k, k) or (n, k, n, k). A diagonal one is merged into ``sd``."""
    n, k = data.y.shape
    matrices = _as_matrices(_by_response(covariance, data), data)
    measured = ~data.y.isnan().reshape(matrices.shape[:2])
    matrices = torch.where(measured[:, :, None] & measured[:, None], matrices, 0.0)
    added = torch.zeros_like(data.y) if sd is None else sd.square()
    _check_positive_definite(matrices + torch.diag_embed(torch.where(measured, added.reshape(measured.shape), 1.0)))
    matrices = (matrices + matrices.mT) / 2
    variances = matrices.diagonal(dim1=1, dim2=2)
    if matrices.equal(torch.diag_embed(variances)):
        return (added + variances.reshape(n, k)).sqrt(), None
    return sd, matrices if matrices.shape[1] == k else matrices.reshape(n, k, n, k)


def _by_response(covariance: Any, data: Measurements) -> Any:
    """Put a table of responses against responses in the order of y. Rows with no names follow the columns."""
    names = labels(covariance)
    if not isinstance(covariance, pd.DataFrame) or names is None or len(data.names) == 1:
        return covariance
    if covariance.shape != (len(data.names),) * 2:
        return covariance
    if labels(covariance.T) is None:
        covariance = covariance.set_axis(names)
    for _ in range(2):
        covariance = arrange(covariance, data.names, "covariance", by_position=not data.responses_named).T
    return covariance


def _as_matrices(covariance: Any, data: Measurements) -> Tensor:
    """Shape the covariance as a matrix for each row (n, k, k), or as one for all the measurements (1, nk, nk)."""
    n, k = data.y.shape
    values = as_tensor(covariance, "covariance", data.y.device, gaps=True)
    if values.shape in ((n * k, n * k), (n, k, n, k)):
        return values.reshape(1, n * k, n * k)
    if k > 1 and values.shape in ((k, k), (n, k, k)):
        return values.expand(n, k, k)
    wanted = f"for {n} measurements it must be ({n}, {n})"
    if k > 1:
        wanted = f"for {n} row(s) of {k} responses it must be ({k}, {k}), ({n}, {k}, {k}) or ({n * k}, {n * k})"
    raise ValueError(f"covariance has the wrong size: its shape is {tuple(values.shape)}, but {wanted}.")


def _check_positive_definite(matrices: Tensor) -> None:
    """Raise unless each of ``matrices`` is symmetric and positive definite, whatever the units of its rows."""
    if matrices.isnan().any():
        _, row, column = matrices.isnan().nonzero()[0].tolist()
        raise ValueError(f"covariance has NaN at ({row}, {column}), counting from 0.")
    variances = matrices.diagonal(dim1=1, dim2=2)
    if (variances <= 0).any():
        place = int((variances <= 0).nonzero()[0, 1])
        raise ValueError(f"covariance is not positive definite: the variance at ({place}, {place}) is not positive.")
    correlations = matrices * variances.rsqrt()[:, :, None] * variances.rsqrt()[:, None]
    asymmetric = ((correlations - correlations.mT).abs() > _ASYMMETRY).nonzero()
    if len(asymmetric):
        block, row, column = asymmetric[0].tolist()
        raise ValueError(
            f"covariance is not symmetric: its entry ({row}, {column}) is {float(matrices[block, row, column]):g}, "
            f"but ({column}, {row}) is {float(matrices[block, column, row]):g}."
        )
    factor, failed = torch.linalg.cholesky_ex((correlations + correlations.mT) / 2)
    if failed.any() or factor.diagonal(dim1=1, dim2=2).square().min() < _SINGULAR:
        raise ValueError(
            "covariance is not positive definite: some combination of the errors would have no variance, or less. "
            "Check its correlations, or give the independent part of the errors as sd."
        )
