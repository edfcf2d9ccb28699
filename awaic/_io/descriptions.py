"""Grids, images and cards as JSON values, for the manifest and the checkpoints."""

from typing import Any

from astropy.io import fits

from awaic._io.json_ecsv import json_value
from awaic._model import wcs_cards
from awaic._model.grid import Grid
from awaic._model.planes import Plane
from awaic._model.products import Cards, Image


def describe_grid(grid: Grid) -> dict[str, Any]:
    return {"shape": list(grid.shape), "wcs": [card.image.rstrip() for card in grid.header.cards]}


def grid_from(described: dict[str, Any]) -> Grid:
    header = fits.Header.fromstring("\n".join(described["wcs"]), sep="\n")
    return Grid(wcs_cards.parse_wcs(header), tuple(described["shape"]))


def describe_image(image: Image) -> dict[str, Any]:
    own = image.grid and describe_grid(image.grid)
    return json_value(
        {"description": image.description, "calibrated": image.calibrated, "cards": image.cards, "grid": own}
    )


def image_from(described: dict[str, Any], pixels: Plane) -> Image:
    own = described["grid"] and grid_from(described["grid"])
    cards = cards_from(described["cards"])
    return Image(pixels, described["description"], calibrated=described["calibrated"], cards=cards, grid=own)


def cards_from(described: dict[str, Any]) -> Cards:
    return {key: (value, comment) for key, (value, comment) in described.items() if value is not None}
