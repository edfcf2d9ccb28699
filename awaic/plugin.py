"""Everything that a plugin may use. The built-in plugins use nothing else."""

from awaic._config.hooks import hookimpl
from awaic._config.options import Angle, Length, Options
from awaic._engine.job import Job
from awaic._engine.tiling import Footprint
from awaic._io.fitsfile import FitsFile
from awaic._jit import inline, kernel
from awaic._model import robust
from awaic._model.archives import Archive, Query, RemoteFrame
from awaic._model.frame import Frame, Pixels
from awaic._model.geometry import Geometry
from awaic._model.grid import Grid, Window
from awaic._model.interpolator import Interpolator
from awaic._model.mapping import Mesh, PixelMapping
from awaic._model.planes import ArrayPlane, Plane
from awaic._model.prf import PRF
from awaic._model.products import Backgrounds, Image, Outliers, Products, Scaling, TileImages
from awaic._model.raster import Raster, strips
from awaic._model.stack import Stack
from awaic._model.updates import FrameUpdate, FrameUpdates
from awaic._run.interfaces import (
    QA,
    BackgroundMatcher,
    Deconvolver,
    FrameStage,
    InstrumentProfile,
    OutlierFlagger,
    Scaler,
)
from awaic._run.resampling import resample

__all__ = [
    "PRF",
    "QA",
    "Angle",
    "Archive",
    "ArrayPlane",
    "BackgroundMatcher",
    "Backgrounds",
    "Deconvolver",
    "FitsFile",
    "Footprint",
    "Frame",
    "FrameStage",
    "FrameUpdate",
    "FrameUpdates",
    "Geometry",
    "Grid",
    "Image",
    "InstrumentProfile",
    "Interpolator",
    "Job",
    "Length",
    "Mesh",
    "Options",
    "OutlierFlagger",
    "Outliers",
    "PixelMapping",
    "Pixels",
    "Plane",
    "Products",
    "Query",
    "Raster",
    "RemoteFrame",
    "Scaler",
    "Scaling",
    "Stack",
    "TileImages",
    "Window",
    "hookimpl",
    "inline",
    "kernel",
    "resample",
    "robust",
    "strips",
]
