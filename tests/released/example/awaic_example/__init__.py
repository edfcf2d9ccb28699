"""Offers this package's plugins to awaic, which imports each only when a run needs it."""

from awaic.plugin import hookimpl


@hookimpl
def awaic_instruments() -> dict[str, str]:
    return {"rooftop": "awaic_example.rooftop:Rooftop"}


@hookimpl
def awaic_interpolators() -> dict[str, str]:
    return {"bilinear": "awaic_example.bilinear:Bilinear"}
