"""What a run needs of memory and disk, and refusing it at once if that is not there."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from awaic._config.configuration import Configuration
from awaic._config.sections import spell_bytes
from awaic._config.stage_kinds import in_phase
from awaic._engine.tiling import Footprint, split
from awaic._errors import InputError
from awaic._model.grid import Grid
from awaic._model.stack import Stack

# Python with astropy and numba. It is a constant, not measured, so that tiles are the same in every run.
_BASELINE = 350e6
_PER_FRAME = 20e3
_LEAST_WORKING = 20e6
_SMALL_PRODUCTS = 10e6
_COADD_RASTERS = 4
SMALL_RUN = _BASELINE + 80e6
MASK_FOOTPRINT = Footprint(per_pixel=12, per_frame_pixel=0, fixed=6e7, side=2048, rasters=1)


@dataclass(frozen=True)
class Needs:
    """In bytes."""

    least_memory: float
    memory: float
    """The likely peak, with the limit and threads that were asked for."""
    disk: float


def footprint_of(plugin: Any, stack: Stack, grid: Grid | None) -> Footprint | None:
    return plugin.footprint(stack, grid) if hasattr(plugin, "footprint") else None


def working_memory(limit: float, frames: int) -> float:
    """What is left for a stage and its tasks."""
    return limit - _BASELINE - _PER_FRAME * frames


def needs(config: Configuration, stack: Stack, grid: Grid, threads: int) -> Needs:
    footprints = [MASK_FOOTPRINT] if config.stages["outliers"] or any(f.saturation_bits for f in stack) else []
    rasters: float = _COADD_RASTERS + len(footprints)
    for section in (kind.section for kind in in_phase("corrections", "coadd", "products")):
        if choice := config.stages[section]:
            with choice.blamed():
                footprint = footprint_of(choice.plugin, stack, grid)
            footprints += [footprint or Footprint()] if footprint or section == "interpolator" else []
            rasters += footprint.rasters if footprint and section != "interpolator" else 0
    working = working_memory(config.run.memory, len(stack))
    fixed = config.run.memory - working
    least = max(_LEAST_WORKING, *(footprint.least_cost(stack, grid) for footprint in footprints))
    tilings = [split(grid, stack, footprint, working) for footprint in footprints]
    likely = max(min(tiles.cost * min(threads + 1, len(tiles)), max(working, least)) for tiles in tilings)
    masks = sum(4 * frame.shape[0] * frame.shape[1] for frame in stack) if config.output.masks else 0
    # Products are copied from scratch images, so for a moment both exist.
    copies = 2 if config.output.directory else 1
    disk = copies * 4 * rasters * grid.shape[0] * grid.shape[1] + masks + _SMALL_PRODUCTS
    return Needs(fixed + least, fixed + likely, disk)


def together(parts: list[Needs]) -> Needs:
    """Of co-adds that are made one after another."""
    least, likely = max(each.least_memory for each in parts), max(each.memory for each in parts)
    return Needs(least, likely, sum(each.disk for each in parts))


def least_for_frames(footprint: Footprint | None, stack: Stack) -> float:
    """The least memory limit under which a stage of the frame phase can work on one frame."""
    pixels = stack.largest_shape[0] * stack.largest_shape[1]
    task = footprint.fixed + footprint.per_frame_pixel * pixels if footprint else 0
    return max(task, _LEAST_WORKING) - working_memory(0, len(stack))


def require_memory(limit: float, least: float) -> None:
    if limit < least:
        raise InputError(
            f"run.memory = {spell_bytes(limit)} is too small: this run needs at least {spell_bytes(least * 1.005)}, "
            f"of which {spell_bytes(_BASELINE)} is Python and its libraries"
        )


def require_disk(place: Path, size: float, purpose: str) -> None:
    free = shutil.disk_usage(place).free
    if size > free:
        shown = next((folder.parent for folder in (place, *place.parents) if folder.name.startswith(".awaic")), place)
        raise InputError(
            f"{shown}: too little free disk for {purpose}: about {spell_bytes(size)} is needed, "
            f"and {spell_bytes(free)} is free"
        )
