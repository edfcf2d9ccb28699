"""Metrics and tables as text that any program can read."""

import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from astropy.table import Table


def json_value(value: Any) -> Any:
    """Strict JSON: numpy's types become Python's, and NaN and the infinities become null."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def table_text(table: "Table") -> str:
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    return text.getvalue()


def text_table(text: str) -> "Table":
    from astropy.io import ascii

    table = ascii.read(text.split("\n"), format="ecsv", guess=False)
    # ECSV cannot tell an empty string from a missing one.
    for name in table.colnames:
        if table[name].dtype.kind == "U" and hasattr(table[name], "filled"):
            table[name] = table[name].filled("")
    return table
