"""The forms of noise that may compete: what the user declared, and what they left open."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchppk_emulators.shared.codings import Labels

from ..problem.noise.family import COUNTS, PROPORTIONAL, Form
from ..problem.noise.host import to_host
from ..problem.noise.series import RESTARTS, label_series
from .residuals import Residuals

__all__ = ["additions", "declared_forms"]

_FEWEST = 10  # measurements, below which no undeclared form could show itself
_SHORTEST_DECLARED = 2  # measurements in a series, on average: fewer have no neighbours
_SHORTEST_SERIES = 5  # and for serial noise that was not declared
_MOST_CROSSED = 1000  # groups that one series may run through, since their matrix is dense


def declared_forms(residuals: Residuals) -> list[Form]:
    """The form that the user declared, once for each way in which its series may be meant."""
    form = residuals.observations.stated.form
    if form.along is None:
        return [form]
    return _serial_forms(residuals, form, form.along, RESTARTS, _SHORTEST_DECLARED) or [form]


def _series(residuals: Residuals, along: int, restarts: str) -> np.ndarray:
    groups = residuals.observations.stated.groups
    members = None if groups is None else to_host(groups[residuals.rows])
    return label_series(to_host(residuals.x), along, members, restarts)


def _serial_forms(residuals: Residuals, base: Form, along: int, restarts: tuple[str, ...], least: int) -> list[Form]:
    """``base`` with serial noise, for each of ``restarts`` that gives other series, ``least`` long on average."""
    groups = residuals.observations.stated.groups
    if groups is None:
        restarts = tuple(name for name in restarts if name != "group")
    elif len(groups.unique()) > _MOST_CROSSED:
        return [base._replace(along=along, restarts="group")]
    forms: dict[bytes, Form] = {}
    for name in reversed(restarts):
        series = _series(residuals, along, name)
        if least * (series.max() + 1) <= len(series):
            forms.setdefault(pd.factorize(series)[0].tobytes(), base._replace(along=along, restarts=name))
    return list(forms.values())


def _likeliest_control(residuals: Residuals) -> int | None:
    """The control along which neighbouring residuals are most alike."""
    x, values = to_host(residuals.x), to_host(residuals.values)
    roughness = {}
    for along, coding in enumerate(residuals.observations.data.codings):
        if isinstance(coding, Labels):
            continue
        series = _series(residuals, along, "setting")
        if _SHORTEST_SERIES * (series.max() + 1) <= len(series):
            order = np.lexsort([x[:, along], series])
            steps = np.diff(values[order])[np.diff(series[order]) == 0]
            roughness[along] = np.square(steps).mean()
    return min(roughness, key=roughness.__getitem__, default=None)


def additions(residuals: Residuals, base: Form) -> list[Form]:
    """``base`` with each part that the user neither declared nor ruled out."""
    stated = residuals.observations.stated
    forms: list[Form] = []
    if len(residuals.rows) < _FEWEST or stated.covariance is not None:
        return forms
    if stated.proportional is None and not stated.is_known and not base.power:
        forms += [base._replace(power=PROPORTIONAL), base._replace(power=COUNTS)]
    if stated.serial is None and base.along is None:
        along = _likeliest_control(residuals)
        if along is not None:
            forms += _serial_forms(residuals, base, along, ("setting", "group"), _SHORTEST_SERIES)
    return forms
