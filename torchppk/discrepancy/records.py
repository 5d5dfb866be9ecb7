"""Discrepancy priors as plain data, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchppk_emulators.shared.archive import Archive

from .covariance import Covariance, GivenCovariance, MaternCovariance, ScaledCovariance
from .prior import DiscrepancyPrior

__all__ = ["record_priors", "restore_priors"]


def record_priors(priors: Sequence[DiscrepancyPrior]) -> list[Archive]:
    return [
        {"covariance": _record_covariance(prior.covariance), "nugget": prior.nugget, "variance": prior.variance}
        for prior in priors
    ]


def restore_priors(saved: list[Archive], kernel: Any, x: Tensor) -> list[DiscrepancyPrior]:
    """``kernel`` is the user's, if they gave one. ``x`` gives the device and the number of controls."""
    return [
        DiscrepancyPrior(_restore_covariance(prior["covariance"], kernel, x), prior["nugget"], prior["variance"])
        for prior in saved
    ]


def _record_covariance(covariance: Covariance) -> Archive:
    if isinstance(covariance, ScaledCovariance):
        base = _record_covariance(covariance.base)
        return {"kind": "scaled", "base": base, "nodes": covariance.nodes, "weights": covariance.root.square()}
    if isinstance(covariance, MaternCovariance):
        return {
            "kind": "matern",
            "centre": covariance.centre,
            "lengthscale": covariance.lengthscale,
            "nu": covariance.nu,
            "log": covariance.log,
        }
    return {"kind": "given"}


def _restore_covariance(saved: Archive, kernel: Any, x: Tensor) -> Covariance:
    if saved["kind"] == "scaled":
        return ScaledCovariance(_restore_covariance(saved["base"], kernel, x), saved["nodes"], saved["weights"], 1.0)
    if saved["kind"] == "matern":
        return MaternCovariance(saved["centre"], saved["lengthscale"], saved["nu"], saved.get("log", ()))
    return GivenCovariance(kernel, x)
