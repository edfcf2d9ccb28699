"""The functions that most programs need: keywords in place of TOML sections."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from awaic._config.sections import InputOptions
from awaic._config.settings import Settings
from awaic._config.stage_kinds import STAGES, in_phase
from awaic._errors import InputError, unknown
from awaic._run.pipeline import Pipeline
from awaic._run.result import Result

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io import fits
    from astropy.nddata import CCDData, Cutout2D, NDData
    from astropy.units import Quantity
    from numpy import ndarray

FilePath: TypeAlias = str | os.PathLike[str]
HDUs: TypeAlias = "fits.HDUList | fits.PrimaryHDU | fits.ImageHDU"
OneImage: TypeAlias = "FilePath | HDUs | NDData | Cutout2D | ndarray | tuple[ndarray, Any]"
Images: TypeAlias = "OneImage | Iterable[OneImage]"
Measure: TypeAlias = "str | Quantity"
Stage: TypeAlias = str | Mapping[str, Any] | object | None
"""A plugin's name, its section as a mapping, an instance, or None to leave the stage out."""
Weights: TypeAlias = Literal["uniform", "inverse-variance", "frame", "optimal"]
Noise: TypeAlias = Literal["auto", "none", "background", "gain"]


class _Default:
    def __repr__(self) -> str:
        return "default"


_DEFAULT = _Default()
_KEYS = {
    "input": tuple(InputOptions.model_fields),
    "grid": ("center", "size", "pixel_scale", "rotation", "projection"),
    "interpolator": ("weights",),
    "output": ("overwrite", "split"),
    "run": ("threads", "memory", "scheduler", "resume"),
}
_PLACES = {key: (section, key) for section, keys in _KEYS.items() for key in keys}
_PLACES |= {"grid": ("grid", "header"), "output": ("output", "directory")}


def coadd(
    frames: "Images | None" = None,
    *,
    config: FilePath | None = None,
    hires: bool = False,
    options: Mapping[str, Any] | None = None,
    prf: "Images | Quantity | None" = None,
    grid: Any = None,
    center: "str | SkyCoord | Sequence[float] | None" = None,
    size: "int | Measure | Sequence[int | Measure] | None" = None,
    pixel_scale: "Measure | None" = None,
    rotation: "Measure | None" = None,
    projection: str | None = None,
    astrometry: Stage = _DEFAULT,
    selection: Stage = _DEFAULT,
    scaler: Stage = _DEFAULT,
    background: Stage = _DEFAULT,
    outliers: Stage = _DEFAULT,
    interpolator: Stage = _DEFAULT,
    deconvolver: Stage = _DEFAULT,
    qa: Stage = _DEFAULT,
    weights: Weights | None = None,
    follow: FilePath | None = None,
    split: Literal["band", "epoch", "band,epoch"] | None = None,
    uncertainties: "Images | None" = None,
    masks: "Images | None" = None,
    instrument: Any = None,
    fatal_bits: int | Sequence[int] | None = None,
    noise: Noise | None = None,
    surface_brightness: bool | None = None,
    skip_bad: bool | None = None,
    output: FilePath | None = None,
    overwrite: bool | None = None,
    threads: int | None = None,
    memory: str | None = None,
    scheduler: Any = None,
    resume: bool | None = None,
    **stages: Stage,
) -> Result:
    """Co-add frames.

    Parameters
    ----------
    frames : paths or images
        Files, folders or globs; HDUs; `~astropy.nddata.NDData`, `~astropy.nddata.CCDData` or
        `~astropy.nddata.Cutout2D`; arrays, alone or each in a pair with a header or any kind of WCS; or a
        `ccdproc.ImageFileCollection`. They are never changed.
    config : path, optional
        A TOML file to start from.
    hires : bool
        Also make the HiRes model.
    options : mapping, optional
        Any sections and keys of ``stages.toml``. They take precedence over `config`, and the keywords over them.
    prf : paths, images, angle or "stars"
        The PRF, its FWHM, or "stars" to measure it.
    grid : WCS, header, image or path
        The whole output grid. A WCS needs its ``array_shape``, or goes in a pair with the shape.
    center, size, pixel_scale, rotation, projection
        The keys of ``[grid]``. They take quantities, and `center` a `~astropy.coordinates.SkyCoord`.
    astrometry, selection, scaler, background, outliers, interpolator, deconvolver, qa, **stages
        A plugin's name, an instance, None to leave the stage out, or the stage's section as a mapping. The other
        stages are ``stars``, ``prf_builder`` and ``motion``.
    weights : {"uniform", "inverse-variance", "frame", "optimal"}
        The interpolator's weighting.
    follow : path
        The track of a moving object, in whose frame the co-add is made.
    split : {"band", "epoch", "band,epoch"}
        Make a co-add for each group. They are in `Result.groups`.
    uncertainties, masks, instrument, fatal_bits, noise, surface_brightness, skip_bad
        The keys of ``[input]``.
    output : path
        Write the products here as they are made, which also keeps checkpoints.
    overwrite, threads, memory, scheduler, resume
        The keys of ``[output]`` and ``[run]``. `scheduler` also takes a dask ``Client``.

    Returns
    -------
    Result

    Examples
    --------
    >>> from awaic.testing import Camera, Sky, star_field
    >>> sky = Sky(stars=star_field(20, 200, (500, 5000)), level=30)
    >>> frames = [(exposure.data, exposure.wcs) for exposure in Camera().observe(sky, 6)]
    >>> result = coadd(frames, size=100, pixel_scale="1.375 arcsec")
    >>> result.image.shape, result.header()["NUMFRMS"]
    ((100, 100), 6)
    """
    keywords = {key: value for key, value in locals().items() if key in _PLACES or key in STAGES} | stages
    if hires and deconvolver in (None, "none"):
        raise InputError("hires=True needs a deconvolver, and deconvolver=None leaves it out")
    settings = Settings()
    if config is not None:
        settings.read(config)
    _lay(settings, options, keywords)
    if follow is not None:
        settings.follow(follow)
    if hires:
        settings.turn_on_hires()
    return Pipeline._from_settings(settings).run()


def prepare(
    frames: Images,
    *,
    astrometry: Stage = None,
    selection: Stage = None,
    scaler: Stage = None,
    background: Stage = None,
    outliers: Stage = None,
    options: Mapping[str, Any] | None = None,
    prf: "Images | Quantity | None" = None,
    grid: Any = None,
    center: "str | SkyCoord | Sequence[float] | None" = None,
    size: "int | Measure | Sequence[int | Measure] | None" = None,
    pixel_scale: "Measure | None" = None,
    rotation: "Measure | None" = None,
    projection: str | None = None,
    uncertainties: "Images | None" = None,
    masks: "Images | None" = None,
    instrument: Any = None,
    fatal_bits: int | Sequence[int] | None = None,
    noise: Noise | None = None,
    surface_brightness: bool | None = None,
    skip_bad: bool | None = None,
    threads: int | None = None,
    memory: str | None = None,
    scheduler: Any = None,
    **stages: Stage,
) -> list["CCDData"]:
    """Run only the stages that are named, of those before the co-add, and return the corrected frames.

    Parameters
    ----------
    frames : paths or images
        As for `coadd`.
    astrometry, selection, scaler, background, outliers, **stages
        A plugin's name, an instance, or the stage's section as a mapping.
    options, prf, grid, center, size, pixel_scale, rotation, projection, uncertainties, masks, instrument
        As for `coadd`.
    fatal_bits, noise, surface_brightness, skip_bad, threads, memory, scheduler
        As for `coadd`.

    Returns
    -------
    list of `~astropy.nddata.CCDData`
        Each keeps its own pixels, has bad and flagged pixels masked, and holds its name in ``meta["FRAME"]``. Frames
        that a run would skip are left out.

    Examples
    --------
    >>> from awaic.testing import Camera, Sky
    >>> frames = [each.to_ccddata() for each in Camera().observe(Sky(level=30), 4, offsets=5)]
    >>> means = [frame.data.mean() for frame in prepare(frames, background="overlap")]
    >>> bool(max(means) - min(means) < 0.1)
    True
    """
    keywords = {key: value for key, value in locals().items() if key in _PLACES or key in STAGES} | stages
    later = {kind.section for kind in in_phase("coadd", "products")}
    for key in {*keywords, *(options or {})} & {*later, "weights", "output", "overwrite", "resume", "split"}:
        raise InputError(f"prepare() stops before the co-add, so it takes no {key}")
    unnamed = (kind for kind in in_phase("frames", "corrections", "products") if not kind.on_demand)
    settings = Settings()
    _lay(settings, options, dict.fromkeys(kind.section for kind in unnamed) | keywords)
    return Pipeline._from_settings(settings)._prepared()


def _lay(settings: Settings, options: Mapping[str, Any] | None, keywords: dict[str, Any]) -> None:
    for key in keywords.keys() - {*_PLACES, *STAGES}:
        raise InputError(unknown("keyword", key, [*_PLACES, *STAGES, "config", "hires", "options", "follow"]))
    settings.update(options or {})
    settings.update({key: value for key, value in keywords.items() if key in STAGES and value is not _DEFAULT})
    for key, value in keywords.items():
        if key in _PLACES and value is not None:
            settings.update({_PLACES[key][0]: {_PLACES[key][1]: value}})
