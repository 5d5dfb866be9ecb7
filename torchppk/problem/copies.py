"""Copies of modules, which can be moved or changed without affecting the original."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, TypeVar

from torch import Tensor, nn

__all__ = ["light_copy", "private_copy"]

Module = TypeVar("Module", bound=nn.Module)


def private_copy(module: Module, reference: Tensor) -> Module:
    """Return a frozen copy in evaluation mode, with the dtype and device of ``reference``."""
    return copy.deepcopy(module).to(reference.device, reference.dtype).eval().requires_grad_(False)


def light_copy(module: Module, replacing: Iterable[tuple[Any, Any]] = ()) -> Module:
    """Copy the module but share its buffers. Moving the copy leaves the original alone, as ``.to()`` replaces them.

    ``replacing`` pairs parts of the module with what stands for them in the copy.
    """
    shared: dict[int, Any] = {}
    for part in module.modules():
        shared.update({id(buffer): buffer for buffer in part.buffers(recurse=False)})
        shared.update({id(item): item for item in getattr(part, "borrowed", ())})
    shared.update({id(old): new for old, new in replacing})
    return copy.deepcopy(module, shared)
