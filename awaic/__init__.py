"""Calibrated co-adds and resolution enhancement (HiRes) from overlapping FITS frames."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from awaic._errors import AwaicError, InputError, PluginError
from awaic._version import __version__

if TYPE_CHECKING:
    from awaic._fetch.api import fetch
    from awaic._run.api import coadd, prepare
    from awaic._run.pipeline import Pipeline
    from awaic._run.result import Result

__all__ = ["AwaicError", "InputError", "Pipeline", "PluginError", "Result", "__version__", "coadd", "fetch", "prepare"]

# Imported on first use, so that the command line starts without astropy and numba.
_LAZY = {
    "coadd": "awaic._run.api",
    "fetch": "awaic._fetch.api",
    "prepare": "awaic._run.api",
    "Pipeline": "awaic._run.pipeline",
    "Result": "awaic._run.result",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'awaic' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
