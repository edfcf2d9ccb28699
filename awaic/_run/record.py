"""The configuration as it was run, as a TOML file that repeats the run."""

import glob
import os
import re
from pathlib import Path
from typing import Any

import tomli_w

from awaic._config.configuration import Configuration
from awaic._config.declaration import plain, values_of
from awaic._config.paths import locate
from awaic._io.file_lists import IN_MEMORY
from awaic._io.sources import Source
from awaic._model.grid import Grid
from awaic._plan.gridding import given_center
from awaic._plan.plan import Inputs
from awaic._version import FORMAT_VERSION, __version__

_GRID_FILE = "grid.hdr"
_UNDECODED = re.compile("[\udc80-\udcff]")
# These say how and where a run goes, not what comes of it.
_UNRECORDED = {"output": ("directory", "overwrite"), "run": ("resume", "scratch", "scheduler", "threads")}


def options_as_run(config: Configuration) -> dict[str, dict[str, Any]]:
    """Every option that bears on the products, except the lists of files."""
    inputs = {
        key: plain(getattr(config.input, key)) for key in ("fatal_bits", "noise", "surface_brightness", "skip_bad")
    }
    named = config.input.instrument
    options = {
        "input": {"instrument": named if named == "auto" else config.profiles[0].offer.name, **inputs},
        "instrument": _instrument(config),
        "prf": plain(config.prf.model_dump(exclude_defaults=True)),
        "grid": _grid(config),
        **{section: choice.options if choice else {"plugin": "none"} for section, choice in config.stages.items()},
        "output": plain(config.output.model_dump(exclude=set(_UNRECORDED["output"]))),
        "run": plain(config.run.model_dump(exclude=set(_UNRECORDED["run"]))),
    }
    return {section: plain(keys) for section, keys in options.items() if keys}


def _instrument(config: Configuration) -> dict[str, Any]:
    if config.input.instrument != "auto":
        return values_of(config.profiles[0].plugin)
    given = config.settings.sections["instrument"]
    return {key: value for each in config.profiles for key, value in values_of(each.plugin).items() if key in given}


def _grid(config: Configuration) -> dict[str, Any]:
    header, limit = config.grid.header, {"max_pixels": config.grid.max_pixels}
    if header is not None:
        named = isinstance(header, str | Path)
        return {"header": str(locate(header, config.base("grid", "header"))) if named else _GRID_FILE, **limit}
    options = config.grid.model_dump(exclude={"header", "center"})
    center = {} if config.grid.center is None else {"center": list(given_center(config.grid))}
    return plain({**center, **options})


def documents(config: Configuration, inputs: Inputs, grid: Grid) -> dict[str, str]:
    """``stages.toml``, and the grid's header if the user gave it from memory."""
    options = options_as_run(config)
    lists = {"frames": [entry.source for entry in inputs.intake.entries], **inputs.intake.sidecars, "prf": inputs.prfs}
    named = {key: _paths(sources, config.output.directory) for key, sources in lists.items() if sources}
    options["input"] = {key: paths or IN_MEMORY for key, paths in named.items()} | options["input"]
    lines = [f"# As run by awaic {__version__}, format {FORMAT_VERSION}. To repeat it: awaic run -c THIS_FILE -o DIR"]
    texts = {"stages.toml": "\n".join([*lines, "", tomli_w.dumps(options)])}
    if options["grid"].get("header") == _GRID_FILE:
        header = grid.header
        header.update(NAXIS=2, NAXIS1=grid.shape[1], NAXIS2=grid.shape[0])
        texts[_GRID_FILE] = header.tostring(sep="\n", padding=False) + "\n"
    return texts


def _paths(sources: list[Source], directory: Path | None) -> list[str]:
    """Absolute, or relative to the output directory for those inside it, which move with it."""
    paths = [source.path for source in sources if source.path]
    if len(paths) < len(sources):
        return []
    inside = directory is not None and all(path.is_relative_to(directory) for path in paths)
    return [_as_text(f"./{os.path.relpath(path, directory)}" if inside else str(path)) for path in paths]


def _as_text(path: str) -> str:
    """TOML cannot hold a name that is not UTF-8, so that becomes a glob."""
    return _UNDECODED.sub("?", glob.escape(path)) if _UNDECODED.search(path) else path
