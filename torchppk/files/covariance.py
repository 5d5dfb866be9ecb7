"""A known covariance of the noise, for the rows of the measurements that are used."""

from __future__ import annotations

import numpy as np

from torchppk_emulators.shared.names import match_names

from .matrices import counts, read_matrix
from .study import Study

__all__ = ["read_covariance"]


def read_covariance(source: str, study: Study, decimal: str | None) -> np.ndarray:
    """Between the responses of one row, or between all the measurements, row after row."""
    responses = list(study.y)
    matrix = read_matrix(source, ["covariance", *responses], decimal)
    values = matrix.values
    if values.shape[1] == len(values) + 1 and counts(values[:, 0]):
        matrix = matrix.without([0])
    elif len(values) == values.shape[1] + 1 and counts(values[0]):
        matrix.values = values[1:]
    values = matrix.values
    if values.ndim != 2 or len(values) != values.shape[1]:
        raise ValueError(f"{source} is {matrix.size}, but a covariance must be square.")
    places = match_names(matrix.names or [], responses, source)
    if places is not None and len(responses) > 1:
        rows = match_names(matrix.labels or [], responses, source) or places
        return values[np.ix_(rows, places)]
    if len(values) == len(study.all_lines) * len(responses):  # it covers rows that were left out too
        used = np.repeat(np.isin(study.all_lines, study.y.index), len(responses))
        return values[np.ix_(used, used)]
    measured = np.repeat(study.y.notna().any(axis=1).to_numpy(), len(responses))
    if len(values) == measured.sum():  # it leaves out the rows of a series that have no measurement
        padded = np.zeros((len(measured), len(measured)))
        padded[np.ix_(measured, measured)] = values
        return padded
    return values
