"""The metrics as a table and as qa.json."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np
from astropy.table import Table

from awaic import Result, __version__
from awaic.plugin import Grid, robust
from awaic_stages.qa.findings import Finding
from awaic_stages.qa.pixel_statistics import Tally
from awaic_stages.qa.regions import Region
from awaic_stages.qa.residuals import EDGES, Scatter
from awaic_stages.sky import degrees_of

FORMAT_VERSION = 1
"""Of qa.json. Fields may be added; raise it if one goes or changes its meaning."""

_PLACE = {
    "name": "The region",
    "x_first": "Its first column, counted from 1",
    "x_last": "Its last column",
    "y_first": "Its first row, counted from 1",
    "y_last": "Its last row",
    "ra": "ICRS right ascension of its centre, in degrees",
    "dec": "ICRS declination of its centre, in degrees",
}
MEASURED = {
    "covered_fraction": "The share of its pixels that a frame covers",
    "depth_min": "The least depth of those pixels",
    "depth_median": "Their median depth",
    "depth_mean": "Their mean depth",
    "depth_max": "Their greatest depth",
    "background": "The sky level of the co-add",
    "noise": "The robust noise of a co-add pixel about the local sky",
    "uncertainty": "The median of coadd-unc",
    "coadd_sigma_ratio": "The co-add's noise over coadd-unc",
    "coadd_chi_square": "Its square: the reduced chi-square of blank sky",
    "frames_sigma_ratio": "The scatter between frames over their stated uncertainties",
    "frames_chi_square": "Its square: the reduced chi-square of the frames about their mean",
    "frames_samples": "The frame pixels in that test",
    "background_mismatch": "The scatter of overlapping frames' sky levels, over a frame's noise",
    "outlier_pixels": "The co-add pixels at which a frame has an outlier",
    "outlier_fraction": "The share of the frames' samples there that are outliers",
}


def region_row(region: Region, tally: Tally, scatter: Scatter, grid: Grid) -> dict[str, Any]:
    """NaN stands for what cannot be measured."""
    rows, columns = region.window
    middle = grid.to_sky((columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2)
    ra, dec = map(float, degrees_of(middle)) if grid.on_sky else (math.nan, math.nan)
    weights, *blocks = np.concatenate([np.empty((0, 5)), *tally.blocks]).T
    background, noise, uncertainty, coadd_ratio = (robust.weighted_median(values, weights) for values in blocks)
    depths = np.concatenate([np.empty(0), *tally.depths])
    mean_depth = tally.depth_sum / tally.covered if tally.covered else math.nan
    frames_ratio = scatter.width if scatter.stated else math.nan
    return {
        "name": region.name,
        "x_first": columns.start + 1,
        "x_last": columns.stop,
        "y_first": rows.start + 1,
        "y_last": rows.stop,
        "ra": ra,
        "dec": dec,
        "covered_fraction": tally.covered / region.pixels,
        "depth_min": tally.shallowest if tally.covered else math.nan,
        "depth_median": float(np.median(depths)) if depths.size else mean_depth,
        "depth_mean": mean_depth,
        "depth_max": tally.deepest if tally.covered else math.nan,
        "background": background,
        "noise": noise,
        "uncertainty": uncertainty,
        "coadd_sigma_ratio": coadd_ratio,
        "coadd_chi_square": coadd_ratio * coadd_ratio,
        "frames_sigma_ratio": frames_ratio,
        "frames_chi_square": frames_ratio * frames_ratio,
        "frames_samples": scatter.samples,
        "background_mismatch": scatter.mismatch,
        "outlier_pixels": tally.struck,
        "outlier_fraction": tally.outlier_sum / (tally.outlier_sum + tally.depth_sum or math.nan),
    }


def region_table(rows: list[dict[str, Any]]) -> Table:
    columns = _PLACE | MEASURED
    return Table({key: [row[key] for row in rows] for key in columns}, descriptions=columns)


def rows_of(table: Table) -> list[dict[str, Any]]:
    columns = [table[name].tolist() for name in table.colnames]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]


def as_json(result: Result, rows: list[dict[str, Any]], scatter: Scatter, findings: list[Finding]) -> str:
    record = {
        "format_version": FORMAT_VERSION,
        "software": f"awaic {__version__}",
        "verdict": "warnings" if any(each.level == "warning" for each in findings) else "good",
        "findings": [asdict(each) for each in findings],
        "unit": result.cards.get("BUNIT", (None,))[0],
        "grid": {"shape": result.grid.shape, "pixel_scale": result.grid.pixel_scale},
        "whole": rows[0],
        "regions": rows[1:],
        "residuals": {
            "sigma": "stated" if scatter.stated else "background noise",
            "edges": EDGES.tolist(),
            "counts": scatter.histogram.tolist(),
        },
        "stages": result.metrics,
        "frames": rows_of(result.frames),
    }
    return json.dumps(_strict(record), indent=1, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
