"""The kinds of plugin, in the order in which a run uses them.

The hooks, the TOML sections, the checks, the checkpoints, `awaic.prepare` and the manual's tables all come from here.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

Phase = Literal["fetch", "read", "frames", "corrections", "coadd", "products"]


@dataclass(frozen=True)
class StageKind:
    section: str
    protocol: str
    hook: str
    methods: tuple[str, ...]
    phase: Phase
    """Stages of the phase "frames" run before there is a grid, and "corrections" before the co-add."""
    returns: str
    """The class of its result, which says how that is checked, stored and applied."""
    _: KW_ONLY
    default: str
    purpose: str
    on_demand: str = ""
    """For "auto": the plugin that runs if a later stage needs its result."""
    formerly: str = ""
    """The default in the first release, if it was another."""
    keyword: str = ""
    """The FITS keyword that names the plugin in the products."""
    across_bands: bool = False
    """Whether it gets the frames of all bands together, in a run that is split by band."""
    across_epochs: bool = False
    """The same for epochs, for a stage that runs after the lay-out."""
    leaves_the_sky: bool = False
    """Whether the WCS that it gives follows something other than the stars."""


def _frame_stage(section: str, hook: str, default: str, purpose: str, **more: bool | str) -> StageKind:
    facts = {"default": default, "purpose": purpose, "formerly": "" if default == "auto" else "none", **more}
    return StageKind(section, "FrameStage", hook, ("update",), "frames", "FrameUpdates", **facts)  # type: ignore[arg-type]


# fmt: off
_TABLE = (
    StageKind("archive", "Archive", "awaic_archives", ("search",), "fetch", "RemoteFrame",
              default="wise", purpose="Finds frames for `awaic fetch`"),
    StageKind("instrument", "InstrumentProfile", "awaic_instruments", ("detect", "frames"), "read", "Frame",
              default="auto", purpose="Reads one instrument's files"),
    _frame_stage("stars", "awaic_star_finders", "auto", "Finds each frame's stars",
                 on_demand="peaks", across_bands=True),
    _frame_stage("astrometry", "awaic_aligners", "stars", "Aligns the frames",
                 keyword="ALIGNED", across_bands=True),
    _frame_stage("prf_builder", "awaic_prf_builders", "auto", "Measures each frame's PRF", on_demand="stars"),
    _frame_stage("selection", "awaic_selectors", "cuts", "Drops or weighs frames"),
    _frame_stage("motion", "awaic_trackers", "none", "Follows a moving object",
                 across_bands=True, leaves_the_sky=True),
    StageKind("scaler", "Scaler", "awaic_scalers", ("scale",), "corrections", "Scaling",
              default="auto", formerly="zero-point", purpose="Puts the frames on one photometric scale",
              across_epochs=True),
    StageKind("background", "BackgroundMatcher", "awaic_background_matchers", ("match",), "corrections", "Backgrounds",
              default="overlap", purpose="Makes their skies agree", keyword="BKGMATCH"),
    StageKind("outliers", "OutlierFlagger", "awaic_outlier_flaggers", ("flag",), "corrections", "Outliers",
              default="mad", purpose="Flags what is not sky", keyword="OUTLIERS"),
    StageKind("interpolator", "Interpolator", "awaic_interpolators", ("interpolate",), "coadd", "TileImages",
              default="auto", purpose="Resamples and combines them", keyword="INTERP"),
    StageKind("deconvolver", "Deconvolver", "awaic_deconvolvers", ("deconvolve",), "products", "Products",
              default="none", purpose="Fits a sharper sky (HiRes)"),
    StageKind("qa", "QA", "awaic_qa", ("assess",), "products", "Products",
              default="report", purpose="Judges the products"),
)
# fmt: on

KINDS = {kind.section: kind for kind in _TABLE}
STAGES = tuple(kind.section for kind in _TABLE if kind.phase not in ("fetch", "read"))
"""The sections of the kinds that make up a run."""


def in_phase(*phases: Phase) -> list[StageKind]:
    return [kind for kind in _TABLE if kind.phase in phases]
