"""report.html: one file, which asks for nothing else and reads without its script. The template escapes all text."""

import base64
import hashlib
import math
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from awaic import Result, __version__
from awaic.plugin import Stack
from awaic_stages.qa import charts, panels, plots
from awaic_stages.qa.charts import spell
from awaic_stages.qa.findings import Finding
from awaic_stages.qa.graticule import sexagesimal
from awaic_stages.qa.pixel_statistics import Maps
from awaic_stages.qa.record import rows_of
from awaic_stages.qa.residuals import Scatter

_FRAMES_SHOWN, _FRAMES_LISTED = 16, 5000
_LONGEST_TEXT = 160
# In frame pixels, or in grid pixels where those are larger.
_RADII = np.array([1, 1.5, 2, 3, 4, 6, 10])


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, optimized=False
    )
    environment.filters.update(spell=spell, percent=_percent, short=_short)
    environment.globals.update(WIDTH=charts.WIDTH, HEIGHT=charts.HEIGHT, SIDE=panels.SIDE, style=_text("report.css"))
    script = _text("viewer.js")
    environment.globals.update(
        script=script, script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    )
    return environment.from_string(_text("report.html.jinja"))


def _text(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def render(
    stack: Stack,
    result: Result,
    regions: list[dict[str, Any]],
    maps: Maps,
    scatter: Scatter,
    findings: list[Finding],
    viewer: dict[str, Any],
) -> str:
    cards = {key: value for key, (value, _) in result.cards.items()}
    unit = f" ({_short(cards['BUNIT'])})" if "BUNIT" in cards else ""
    radii = _RADII * max(stack.pixel_scale / result.grid.pixel_scale, 1)
    measured = "apertures" in result.tables
    frames = [row | {"number": number} for number, row in enumerate(rows_of(result.frames), 1)]
    return _template().render(
        version=__version__,
        viewer=viewer,
        heading=_heading(cards, regions[0]),
        cards=cards,
        unit=unit,
        findings=findings,
        notes=result.notes,
        figures=_figures(result, cards, regions[0], unit),
        coadd=panels.coadd(maps, result.grid, unit),
        maps=panels.beside_coadd(maps, stack, result.grid, unit),
        noise=[chart for chart in (plots.residuals(scatter), *plots.frames(result, unit)) if chart],
        night=plots.night(result),
        mark=panels.mark_of(result.grid),
        psf=panels.psf(result),
        apertures=rows_of(result.aperture(radii)) if measured else [],
        correlation=plots.apertures(result, radii[-1]) if measured else None,
        hires=panels.hires(maps, result, unit),
        convergence=plots.convergence(result),
        stopped=result.metrics.get("deconvolver", {}).get("stopped"),
        regions=regions,
        frame_count=len(frames),
        notable=_notable(frames),
        listed=frames[:_FRAMES_LISTED] if len(frames) > _FRAMES_SHOWN else [],
        stages=_stages(result),
    )


def _percent(share: float) -> str:
    return f"{spell(100 * share, 3 if share >= 0.1 else 2)}%" if math.isfinite(share) else spell(share)


def _short(value: Any) -> str:
    """The end of a name tells files apart, so the middle goes."""
    text = "".join(letter if letter.isprintable() else "\N{REPLACEMENT CHARACTER}" for letter in str(value))
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def _heading(cards: dict[str, Any], whole: dict[str, Any]) -> dict[str, Any]:
    band = [f"band {cards['BAND']}"] if "BAND" in cards else []
    instrument = " ".join([str(cards.get("TELESCOP", "")), *band]).strip()
    facts = []
    if math.isfinite(whole["ra"]):
        facts.append(f"{sexagesimal(whole['ra'], 'RA', 0.1)} {sexagesimal(whole['dec'], 'DEC', 1)} (ICRS)")
    if dates := dict.fromkeys(cards[key][:10] for key in ("DATEOBS1", "DATEOBS2") if key in cards):
        facts.append("observed " + " to ".join(dates))
    return {"title": f"Co-add report: {_short(instrument)}" if instrument else "Co-add report", "facts": facts}


def _figures(result: Result, cards: dict[str, Any], whole: dict[str, Any], unit: str) -> list[tuple[str, str, str]]:
    """The headline figures: each a label, a value and a remark."""
    rows, columns = result.grid.shape
    used = int(np.count_nonzero(result.frames["used"]))
    grid = f"{columns} \N{MULTIPLICATION SIGN} {rows}"
    figures = [
        ("Frames", spell(used), f"{len(result.frames) - used:,} skipped"),
        ("Grid", grid, f"pixels of {spell(result.grid.pixel_scale, 4)}{panels.mark_of(result.grid)}"),
        ("Median depth", spell(whole["depth_median"]), f"{_percent(whole['covered_fraction'])} covered"),
        (f"Pixel noise{unit}", spell(whole["noise"]), f"on a sky of {spell(whole['background'], 4)}"),
    ]
    if "PSFFWHM" in cards:
        pixels = spell(cards["PSFFWHM"] / result.grid.pixel_scale)
        figures.append(("FWHM", spell(cards["PSFFWHM"]) + panels.mark_of(result.grid), f"{pixels} pixels"))
    if "MAGZP" in cards:
        error = f"± {spell(cards['MAGZPUNC'], 2)} mag" if "MAGZPUNC" in cards else "mag"
        figures.append(("Zero point", spell(cards["MAGZP"], 5), error))
    return figures


def _notable(frames: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """All of a few frames. Of many: some that were skipped, those with most outliers, and the noisiest."""
    if len(frames) <= _FRAMES_SHOWN:
        return frames
    used = [row for row in frames if row["used"]]
    skipped = [row for row in frames if not row["used"]][: _FRAMES_SHOWN // 2]
    rankings = (sorted(used, key=lambda row, key=key: -row[key]) for key in ("outlier_fraction", "noise"))  # type: ignore[misc]
    ranked = [row for pair in zip(*rankings, strict=True) for row in pair]
    numbers = list(dict.fromkeys(row["number"] for row in skipped + ranked))[:_FRAMES_SHOWN]
    return [frames[number - 1] for number in sorted(numbers)]


def _stages(result: Result) -> list[tuple[str, str, str, str]]:
    """Each stage's plugin, options and metrics, whoever wrote it."""
    try:
        sections = tomllib.loads(result.documents.get("stages.toml", ""))
    except tomllib.TOMLDecodeError:
        sections = {}
    rows = []
    for stage in [name for name, keys in sections.items() if "plugin" in keys and name != "qa"]:
        plugin = _short(sections[stage].pop("plugin", ""))
        rows.append((stage, plugin, _pairs(sections[stage]), _pairs(result.metrics.get(stage, {}))))
    return rows


def _pairs(values: dict[str, Any]) -> str:
    spelt = {key: spell(value, 4) if isinstance(value, float) else _short(value) for key, value in values.items()}
    return "; ".join(f"{key} = {value}" for key, value in list(spelt.items())[:24])
