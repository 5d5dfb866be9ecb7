"""Linear maps that are sequential or sparse, and so run on the host, as differentiable functions of tensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchppk_emulators.shared.arrays import like

__all__ = ["apply_on_host", "sum_by_group", "to_host"]

Source = Callable[[], LinearOperator]
"""Gives the operator. It is called inside the function, where torch.func's transforms let tensors reach NumPy."""


def to_host(values: Tensor) -> np.ndarray:
    """Real numbers come in float64, whatever they were cast to."""
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def sum_by_group(values: Tensor, group: Tensor) -> Tensor:
    """(..., m) -> (..., groups), for each entry's ``group`` (m,) from 0. CUDA would add in no fixed order."""
    labels = to_host(group)
    sums = [np.bincount(labels, row) for row in to_host(values).reshape(-1, len(labels))]
    return like(np.stack(sums), values).reshape(*values.shape[:-1], -1)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, operator: Source) -> Tensor:
        columns = to_host(rows).reshape(-1, rows.shape[-1]).T
        if not columns.size:
            return rows.clone()
        return like(np.ascontiguousarray(operator().matmat(columns).T).reshape(rows.shape), rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _LinearMap.apply(gradients[0], lambda: ctx.operator().H), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _LinearMap.apply(tangents[0], ctx.operator)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        rows, operator = inputs
        return _LinearMap.apply(rows.movedim(in_dims[0], 0), operator), 0


def apply_on_host(operator: Source, rows: Tensor) -> Tensor:
    """The square ``operator`` applied to each of ``rows`` (..., m)."""
    return _LinearMap.apply(rows, operator)
