"""Optional dependencies."""

from importlib import import_module
from typing import Any

__all__ = ["require"]


def require(module: str, extra: str, purpose: str) -> Any:
    """Import ``module``, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}. Install it with torchppk's extra {extra!r}: in a checkout, "
            f'pip install ".[{extra}]".'
        ) from error
