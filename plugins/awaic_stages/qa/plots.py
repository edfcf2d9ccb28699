"""The report's charts."""

import numpy as np

from awaic import Result
from awaic_stages.qa.charts import Axis, Chart
from awaic_stages.qa.residuals import EDGES, Scatter

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"


def residuals(scatter: Scatter) -> Chart | None:
    if not scatter.histogram.any():
        return None
    density = scatter.histogram / (scatter.samples * (EDGES[1] - EDGES[0]))
    sigma = "stated uncertainty" if scatter.stated else "measured noise, which faint sources raise"
    caption = (
        f"{scatter.samples:,} frame pixels on blank sky, less the frames' mean, over their {sigma}. "
        f"The width is {scatter.width:.2f}; the Gaussian's is 1."
    )
    x = np.linspace(EDGES[0], EDGES[-1], 97)
    axes = Axis(f"Residual ({_SIGMA})", EDGES[0], EDGES[-1]), Axis("Density", 5e-5, max(2, density.max()), log=True)
    chart = Chart("Residuals", caption, *axes).bars(EDGES, density, "Frames")
    return chart.line(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "second", "Gaussian")


def frames(result: Result, unit: str) -> list[Chart]:
    """Each frame's sky level, noise and outliers, by its row in the table of frames."""
    used = np.asarray(result.frames["used"])
    numbers = np.flatnonzero(used) + 1
    level, offset, noise, outliers = (
        np.asarray(result.frames[name])[used] for name in ("level", "background_offset", "noise", "outlier_fraction")
    )
    x = Axis.around("Frame", numbers, [0.5, len(used) + 0.5], whole=True)
    matched = result.cards.get("BKGMATCH", ("none",))[0] != "none"
    caption = "Each frame's median" + (
        ", before and after its offset was subtracted. What is left differs with the sky that it sees."
        if matched
        else ". Backgrounds were not matched."
    )
    # At least a frame's noise is shown, so that offsets which do not matter look small.
    band = np.median(level - offset) + np.median(noise) * np.array([-0.5, 0.5])
    levels = Chart("Offsets", caption, x, Axis.around(f"Sky level{unit}", level, level - offset, band))
    if matched:
        levels.dots(numbers, level, "second", "Before").dots(numbers, level - offset, "first", "After")
    else:
        levels.dots(numbers, level, "first")
    y = Axis.around(f"Noise{unit}", noise, 1.2 * noise, [0])
    charts = [levels, Chart("Noise", "Of one frame pixel, after scaling.", x, y).dots(numbers, noise, "first")]
    if outliers.any():
        y = Axis.around("Outliers (%)", 100 * outliers, 120 * outliers, [0])
        caption = "The share of each frame's pixels that was rejected."
        charts.append(Chart("Outliers", caption, x, y).dots(numbers, 100 * outliers, "first"))
    return charts


def night(result: Result) -> list[Chart]:
    """Shift, width and transparency against time, or against the frame's number if the times do not tell them apart."""
    table, charts = result.frames, []
    times, used = np.asarray(table["mjd"], float), np.asarray(table["used"])
    if np.isfinite(times[used]).all() and np.ptp(times[used]) > 0:
        start = float(np.nanmin(times))
        unit, per_day = ("Hours", 24) if np.nanmax(times) - start < 3 else ("Days", 1)
        x, label = (times - start) * per_day, f"{unit} from MJD {start:.3f}"
    else:
        x, label = np.arange(1.0, len(table) + 1), "Frame"
    for name, title, axis, caption in (
        ("shift", "Shift", "Shift (frame pixels)", "How far aligning moved each frame."),
        ("fwhm", "Seeing", "FWHM (frame pixels)", "The width of each frame's stars."),
        ("transparency", "Transparency", "Transparency", "The flux of its stars, over that in the clearest frames."),
    ):
        y = np.asarray(table[name], float)
        if np.isfinite(y).any():
            chart = Chart(title, caption, Axis.around(label, x), Axis.around(axis, y, 1.1 * y, [0, 0.1]))
            chart.dots(x[used], y[used], "first")
            charts.append(chart.dots(x[~used], y[~used], "second", "Dropped") if np.isfinite(y[~used]).any() else chart)
    return charts


def apertures(result: Result, largest: float) -> Chart:
    """`largest` is a radius in grid pixels."""
    table = result.aperture(np.linspace(0.01, 1, 60) * largest)
    radii, factors = table["radius_arcsec"], table["noise_factor"]
    caption = "An aperture's true error, over the error from adding its pixels' uncertainties in quadrature."
    axes = (
        Axis(f"Radius ({'arcsec' if result.grid.on_sky else 'frame pixels'})", 0, radii[-1]),
        Axis("Noise factor", 0, 1.1 * factors.max()),
    )
    return Chart("Correlated noise", caption, *axes).line(radii, factors, "first")


def convergence(result: Result) -> list[Chart]:
    history = result.tables.get("hires-history")
    charts = []
    for name, title, caption in (
        ("chi_square", "Chi-square", "Of the frames against the model. It levels off as the model converges."),
        ("correction_rms", "Corrections", "The rms departure of the correction factors from 1."),
    ):
        if history is not None and {"iteration", name} <= set(history.colnames):
            x, y = (np.asarray(history[column], float) for column in ("iteration", name))
            if (y > 0).any():
                chart = Chart(title, caption, Axis.around("Iteration", x, whole=True), Axis.around(title, y, log=True))
                charts.append(chart.line(x, y, "first").dots(x, y, "first small"))
    return charts
