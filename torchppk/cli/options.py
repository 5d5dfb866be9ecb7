"""The flags of ``torchppk calibrate``, as the options of :func:`torchppk.calibrate`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchppk_emulators.shared.names import fold, match_keys

from ..files.covariance import read_covariance
from ..files.numbers import to_number
from ..files.study import Study
from ..files.tables import Habits
from ..problem.noise.declaration import Noise
from .priors import read_distribution
from .values import MEASURED

__all__ = ["habits_of", "noise_columns", "read_options", "split_domain_name"]

_MARKS = {"point": ".", "comma": ",", None: None}
_PASSED_ON = ("max_iterations", "seed", "device", "lam", "eta")
_TAIL = 0.025  # of a prior, on each side of the range that a note gives


def habits_of(arguments: Namespace) -> Habits:
    return Habits(_MARKS[arguments.decimal], arguments.date_format)


def read_options(arguments: Namespace, study: Study) -> dict[str, Any]:
    """All but the simulator, the data and the method. What a reader should check is added to the study's notes."""
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    options["bounds"] = _by_parameter(dict(arguments.bounds), study, "--bounds") or None
    options["theta0"] = _start(arguments, study)
    options["prior"] = _priors(arguments, study)
    options["domain"] = _domain(arguments, study)
    options["noise"] = _noise(arguments, study)
    options["scales"] = _for_each_response(arguments.scales, study, "--scales")
    if not arguments.runs and not options["bounds"] and options["theta0"] is None:
        options["bounds"] = dict.fromkeys(options["prior"])  # the priors alone name the parameters
    return {name: value for name, value in options.items() if value is not None}


def _by_parameter(entries: dict[str, Any], study: Study, flag: str) -> dict[str, Any]:
    """Spelt as the runs spell them, if there are runs."""
    return match_keys(entries, study.parameters, flag, "a parameter") if study.parameters else entries


def _start(arguments: Namespace, study: Study) -> dict[str, float] | list[float] | None:
    if not arguments.start:
        return None
    if arguments.start[0][0] is None:
        return [value for _, value in arguments.start]
    return _by_parameter(dict(arguments.start), study, "--start")


def _priors(arguments: Namespace, study: Study) -> dict[str, Any] | None:
    priors = {}
    for name, text in arguments.prior:
        prior = priors[name] = read_distribution(text)
        # SciPy's arguments surprise people: uniform(1, 3) reaches 4.
        low, high = prior.ppf(_TAIL), prior.ppf(1 - _TAIL)
        study.notes.append(f"The prior of {name}, {text}, has 95% of its weight from {low:.4g} to {high:.4g}.")
    return _by_parameter(priors, study, "--prior") or None


def _domain(arguments: Namespace, study: Study) -> dict[str, Any] | str | None:
    if (MEASURED, None) in arguments.domain:
        return MEASURED
    entries: dict[str | None, dict[str, Any]] = {}
    for name, entry in arguments.domain:
        response, control = split_domain_name(name, arguments.response)
        entries.setdefault(response, {})[control] = entry
    spelt = {key: match_keys(given, list(study.x), "--domain", "a control") for key, given in entries.items()}
    shared = spelt.pop(None, {})
    if not spelt:
        return shared or None
    own = match_keys(spelt, list(study.y), "--domain", "a response")
    return {response: shared | own.get(response, {}) for response in study.y}


def split_domain_name(name: str, responses: Sequence[str]) -> tuple[str | None, str]:
    """``RESPONSE:CONTROL``, or a control alone, whose domain then serves every response."""
    response, colon, control = name.partition(":")
    if colon and fold(response) in map(fold, responses):
        return response.strip(), control.strip()
    return None, name


def _for_each_response(entries: Sequence[tuple[str | None, float]], study: Study, flag: str) -> list[float] | None:
    """Numbers given by name or by position, in the order of the responses. One alone serves for all."""
    responses = list(study.y)
    if not entries:
        return None
    if entries[0][0] is None:
        if len(entries) not in (1, len(responses)):
            raise ValueError(f"{flag} gives {len(entries)} numbers for {len(responses)} response(s).")
        return [value for _, value in entries] * (len(responses) // len(entries))
    given = match_keys(dict(entries), responses, flag, "a response")
    for name in responses:
        if name not in given:
            raise ValueError(f"{flag} gives no number for the response {name!r}.")
    return [given[name] for name in responses]


def _stated_noise(arguments: Namespace) -> list[tuple[str | None, float]] | None:
    """None if ``--noise`` names columns."""
    entries = []
    for text in arguments.noise:
        name, _, value = text.rpartition("=")
        number = to_number(value.strip(), ".")
        if number is None:
            return None
        entries.append((name.strip() or None, number))
    if len({name is None for name, _ in entries}) > 1:
        raise ValueError("--noise takes every number by name, or every number by position.")
    return entries


def noise_columns(arguments: Namespace) -> list[str]:
    return arguments.noise if _stated_noise(arguments) is None else []


def _noise(arguments: Namespace, study: Study) -> Any:
    sd = study.sd
    stated = _for_each_response(_stated_noise(arguments) or [], study, "--noise")
    if stated:  # a row of them for each measurement, since a plain list reads two ways if y is square
        sd = np.tile(stated, (len(study.y), 1))
    forms = {
        "covariance": arguments.covariance and read_covariance(arguments.covariance, study, _MARKS[arguments.decimal]),
        "proportional": arguments.proportional,
        "counts": arguments.counts or None,
        "serial": arguments.serial,
        "groups": None if study.groups is None else study.groups.to_numpy(),
        "heavy_tails": arguments.heavy_tails or None,
    }
    declared: dict[str, Any] = {name: value for name, value in forms.items() if value is not None}
    return Noise(sd, **declared) if declared else sd
