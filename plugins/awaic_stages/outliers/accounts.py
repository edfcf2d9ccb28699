"""What the user is told of trails and of hot pixels."""

import math

from awaic.plugin import Products, Stack
from awaic_stages.outliers.hot_pixels import Defects
from awaic_stages.outliers.trails import Trail
from awaic_stages.wording import names

_MOST_DEFECTS = 0.1


def tell_of_trails(stack: Stack, trails: list[tuple[int, Trail]], products: Products) -> None:
    if not trails:
        return
    from astropy.table import Table

    columns = ("frame", "x_start", "y_start", "x_end", "y_end", "width", "significance")
    rows = [
        (stack[n].name, t.start.real, t.start.imag, t.end.real, t.end.imag, 2 * t.half_width, t.significance)
        for n, t in trails
    ]
    products.tables["trails"], products.metrics["trails"] = Table(rows=rows, names=columns), len(trails)
    where = names(stack, sorted({position for position, _ in trails}))
    products.notes.append(
        f"{len(trails)} trail{'s were' if len(trails) > 1 else ' was'} masked, in {where}. See trails.ecsv."
    )


def tell_of_defects(stack: Stack, defects: list[Defects | None], products: Products) -> None:
    shares = [len(own.indices) / math.prod(frame.shape) for frame, own in zip(stack, defects, strict=True) if own]
    if max(shares, default=0) > _MOST_DEFECTS:
        products.warnings.append(
            f"{max(shares):.0%} of the detector's pixels are hot, and clumps of them can pass for faint stars. "
            "Subtract a dark frame first."
        )
    distinct = {id(own.indices): own for own in defects if own}.values()
    for still, how in ((False, "left out"), (True, "replaced by their neighbours, since the frames are not dithered")):
        if count := sum(len(own.indices) for own in distinct if own.still == still):
            products.metrics["hot_pixels"] = products.metrics.get("hot_pixels", 0) + count
            products.notes.append(f"{count:,} pixels of the detector are hot or dead, and were {how}.")
