"""The QA stage: metrics as qa.json and a table, and a report for people."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from awaic import InputError, Result
from awaic.plugin import Footprint, Grid, Job, Options, Products, Stack
from awaic_stages.qa import findings, page, pixel_statistics, record, regions, residuals, viewer
from awaic_stages.qa.star_checks import check_cores, check_depth, check_stars

Box = Annotated[tuple[int, ...], Field(min_length=4, max_length=4)]


class Report(Options):
    """Test the products, and write qa.json and report.html: a verdict with what to do, pictures and tables."""

    needs_stars: ClassVar[bool] = True

    partition: int = Field(3, ge=1, le=16)
    """Metrics are given for the whole grid, and for each of this many by this many regions."""

    boxes: list[Box] = Field([], max_length=256)
    """Regions in place of the partition, each [first x, last x, first y, last y] in FITS pixels, which start at 1."""

    def check(self, stack: Stack, grid: Grid) -> None:
        rows, columns = grid.shape
        for box in self.boxes:
            if not (1 <= box[0] <= box[1] <= columns and 1 <= box[2] <= box[3] <= rows):
                raise InputError(
                    f"qa.boxes: {list(box)} is not [first x, last x, first y, last y] within the grid, "
                    f"whose pixels run from 1 to {columns} in x and from 1 to {rows} in y"
                )

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(
            per_pixel=0, per_frame_pixel=0, fixed=max(pixel_statistics.task_bytes(grid), viewer.task_bytes(grid))
        )

    def assess(self, stack: Stack, result: Result, job: Job) -> Products:
        grid = result.grid
        parts = regions.from_boxes(self.boxes) if self.boxes else regions.partition(grid, self.partition)
        every = [regions.whole(grid), *parts]
        tallies, maps = pixel_statistics.measure(result, stack, every, job)
        scatters = residuals.compare_frames(stack, every, maps, job, tiled=not self.boxes)
        rows = [record.region_row(*each, grid) for each in zip(every, tallies, scatters, strict=True)]
        of_stars = [*check_stars(stack, result), *check_depth(stack, result), *check_cores(maps, stack, result)]
        found = findings.judge(rows[0] | {"frame_uncertainty": _typical_sigma(stack)}, result, of_stars)
        table = record.region_table(rows)
        documents = {
            "qa.json": record.as_json(result, rows, scatters[0], found),
            "report.html": page.render(
                stack, result, rows, maps, scatters[0], found, viewer.contents(result, maps, job)
            ),
        }
        warnings = [each.text for each in found if each.level == "warning" and each.code != findings.EARLIER]
        metrics = {key: rows[0][key] for key in record.MEASURED}
        return Products(tables={"qa-regions": table}, documents=documents, metrics=metrics, warnings=warnings)


def _typical_sigma(stack: Stack) -> float:
    """The stated uncertainty of the darker pixels in the middle of a few frames, per frame pixel."""
    found = []
    for frame in stack[:: len(stack) // 5 + 1]:
        rows, columns = (slice(max(size // 2 - 48, 0), min(size // 2 + 48, size)) for size in frame.shape)
        pixels = frame.read((rows, columns))
        if pixels.sigma is not None and (good := np.isfinite(pixels.data)).any():
            found.append(np.percentile(pixels.sigma[good], 20) / frame.area_factor)
    return float(np.median(found)) if found else np.nan
