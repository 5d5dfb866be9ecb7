"""An orthonormal basis for the span of the simulator's sensitivities."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["orthonormalise", "orthonormalising_matrix", "weigh"]

_VANISHED = 1e-28  # a squared norm below which a sensitivity is zero


def weigh(rows: Tensor, weights: Tensor) -> Tensor:
    """``rows`` (..., P) times ``weights``, which are a vector (P,) or a matrix (P, P)."""
    return rows * weights if weights.ndim == 1 else rows @ weights


def orthonormalise(rows: Tensor, weights: Tensor, tolerance: float = 1e-7) -> Tensor:
    """Make the functions ``rows`` (..., q, P) orthonormal in the product that ``weights`` define.

    A function within ``tolerance`` of the span of those before it becomes zero, so the shape never depends
    on the values. Points with weight 0 are carried along, which evaluates the basis there. This is
    Gram–Schmidt applied twice: unlike an eigendecomposition, its gradient is finite at any rank.
    """
    tolerance = max(tolerance, 100 * torch.finfo(rows.dtype).eps)
    floors = ((weigh(rows, weights) * rows).sum(-1).detach() * tolerance**2).clamp(min=_VANISHED)
    basis = rows[..., :0, :]
    for i, row in enumerate(rows.split(1, -2)):
        for _ in range(2 if i else 0):
            row = row - (weigh(row, weights) @ basis.mT) @ basis
        squared = (weigh(row, weights) * row).sum(-1)
        keep = squared > floors[..., i, None]
        row = row * (torch.where(keep, squared, 1.0).rsqrt() * keep)[..., None]
        basis = torch.cat([basis, row], -2) if i else row
    return basis


def orthonormalising_matrix(rows: Tensor, weights: Tensor, tolerance: float) -> Tensor:
    """Return the matrix (..., q, q) that maps ``rows`` (..., q, P) to their orthonormal basis. It has no graph."""
    q = rows.shape[-2]
    identity = torch.eye(q, dtype=rows.dtype, device=rows.device).expand(*rows.shape[:-1], q)
    padded = torch.nn.functional.pad(weights, (0, q) * weights.ndim)
    return orthonormalise(torch.cat([rows.detach(), identity], -1), padded, tolerance)[..., -q:]
