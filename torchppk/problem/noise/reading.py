"""The argument ``noise``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import as_tensor
from torchppk_emulators.shared.names import arrange, fold, hint, labels, match_names

from ..measurements import Measurements
from ..values import plain
from .declaration import Noise
from .known import read_covariance
from .stated import StatedNoise

__all__ = ["read_noise"]


def read_noise(noise: Any, data: Measurements) -> StatedNoise:
    """``noise`` is a :class:`Noise`, or its standard deviations alone."""
    if not isinstance(noise, Noise):
        noise = Noise(sd=noise)
    along = _read_serial(noise.serial, data)
    if not data.controls and (noise.proportional or noise.counts or noise.groups is not None or noise.heavy_tails):
        raise ValueError("With x=None the form of the noise cannot be estimated. Give its sd or covariance.")
    sd = None if noise.sd is None else _read_sd(noise.sd, data)
    covariance = None
    if noise.covariance is not None:
        sd, covariance = read_covariance(noise.covariance, sd, data)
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
    """The standard deviation (n, k) of each measurement. That of a complex response serves each of its parts."""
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
    """The position of the control."""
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
    """Each row's group, as a number. ``groups`` is a label for each row, or the name of a control."""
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
