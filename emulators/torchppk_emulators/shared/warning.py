"""The category of every warning that the library gives."""

__all__ = ["CalibrationWarning"]


class CalibrationWarning(UserWarning):
    """A result that was computed but should be doubted."""
