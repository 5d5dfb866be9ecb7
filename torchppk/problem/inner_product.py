"""⟨f, h⟩ for functions (..., N, k) on the nodes, by which θ* is the best fit."""

from __future__ import annotations

import torch
from torch import Tensor, nn

__all__ = ["InnerProduct", "Metric"]


class InnerProduct(nn.Module):
    """The sum over responses of a mean over the nodes, with ``weights`` (N, k)."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", weights)

    def weigh(self, functions: Tensor) -> Tensor:
        """Their *loads*: the plain sum of f's load times h is ⟨f, h⟩."""
        return functions * self.weights

    def whiten(self, functions: Tensor) -> Tensor:
        """(..., N, k) -> (..., N k), whose plain products are the inner ones."""
        return (functions * self.weights.sqrt()).flatten(-2)

    def flat_weights(self, before: int = 0, after: int = 0) -> Tensor:
        """For flattened functions with so many further points around the nodes, as ``orthonormalise`` takes them."""
        return nn.functional.pad(self.weights, (0, 0, before, after)).flatten()


class Metric(InnerProduct):
    """With no controls there is one node, and ``matrix`` (k, k) may link the responses."""

    matrix: Tensor
    root: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix.diagonal()[None].clone())
        self.register_buffer("matrix", matrix)
        self.register_buffer("root", torch.linalg.cholesky(matrix))

    def weigh(self, functions: Tensor) -> Tensor:
        return functions @ self.matrix

    def whiten(self, functions: Tensor) -> Tensor:
        return (functions @ self.root).flatten(-2)

    def flat_weights(self, before: int = 0, after: int = 0) -> Tensor:
        k = len(self.matrix)
        return nn.functional.pad(self.matrix, (k * before, k * after) * 2)
