"""The stages of the AWAIC paper, as plugins. A module is imported only by a run that uses it."""

from awaic.plugin import hookimpl


@hookimpl
def awaic_star_finders() -> dict[str, str]:
    return {"peaks": "awaic_stages.stars.peaks:Peaks"}


@hookimpl
def awaic_aligners() -> dict[str, str]:
    return {"stars": "awaic_stages.astrometry.align:AlignStars"}


@hookimpl
def awaic_prf_builders() -> dict[str, str]:
    return {"stars": "awaic_stages.prf_building.builder:FromStars"}


@hookimpl
def awaic_selectors() -> dict[str, str]:
    return {"cuts": "awaic_stages.selection:Cuts"}


@hookimpl
def awaic_trackers() -> dict[str, str]:
    return {"track": "awaic_stages.motion.track:Track"}


@hookimpl
def awaic_scalers() -> dict[str, str]:
    return {
        "auto": "awaic_stages.scaling.by_stars:Auto",
        "zero-point": "awaic_stages.scaling.zero_point:ZeroPoint",
        "stars": "awaic_stages.scaling.by_stars:Stars",
        "exposure": "awaic_stages.scaling.zero_point:Exposure",
    }


@hookimpl
def awaic_background_matchers() -> dict[str, str]:
    return {"overlap": "awaic_stages.background.overlap:Overlap", "plane": "awaic_stages.background.plane:RobustPlane"}


@hookimpl
def awaic_outlier_flaggers() -> dict[str, str]:
    return {"mad": "awaic_stages.outliers.mad:MAD", "lacosmic": "awaic_stages.outliers.lacosmic:LACosmic"}


@hookimpl
def awaic_interpolators() -> dict[str, str]:
    return {
        "area": "awaic_stages.interpolators.area:Area",
        "prf": "awaic_stages.interpolators.prf:PRFWeighted",
        "drizzle": "awaic_stages.interpolators.drizzle:Drizzle",
        "lanczos": "awaic_stages.interpolators.lanczos:Lanczos",
        "median": "awaic_stages.interpolators.median:Median",
        "reproject": "awaic_stages.interpolators.reproject:Reproject",
    }


@hookimpl
def awaic_deconvolvers() -> dict[str, str]:
    return {"two-channel": "awaic_stages.two_channel.deconvolver:TwoChannel", "mcm": "awaic_stages.hires.mcm:MCM"}


@hookimpl
def awaic_qa() -> dict[str, str]:
    return {"report": "awaic_stages.qa.report:Report"}
