"""An emulator from the plain data that it was saved as. docs/file-formats.md lists the fields."""

from .emulator import GPEmulator
from .shared.archive import Archive, Schema
from .tables.columns import Columns

__all__ = ["restore_emulator"]

_EMULATOR = Schema(
    "runs", "outputs", "controls", "lengthscale", "nugget", "log", "grid", "along_columns", "form", "failed_runs",
    "names",
)  # fmt: skip


def restore_emulator(record: Archive) -> GPEmulator:
    """The inverse of :meth:`GPEmulator.record`. Version 1 has ``names`` in place of ``columns``, and no grid."""
    columns = Columns.restore(record["columns"]) if "columns" in record else None
    return GPEmulator(**_EMULATOR.arguments(record), columns=columns)
