"""Excel workbooks."""

from __future__ import annotations

import io
from pathlib import Path

import pandas as pd

from ...extras import require
from .sheet import Content, sheet_of_array

__all__ = ["read_workbook"]


def read_workbook(raw: bytes, path: Path) -> dict[str, Content]:
    require("openpyxl", "excel", "Reading xlsx")
    try:  # with no filter, since NA and None may be names
        sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    except Exception as error:
        raise ValueError(f"{path} is damaged or no xlsx workbook ({error}).") from None
    return {name: sheet_of_array(sheet.to_numpy()) for name, sheet in sheets.items()}
