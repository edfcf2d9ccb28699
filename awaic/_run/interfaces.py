"""The interfaces that plugins implement.

Any stage may also define two methods, which the pipeline calls before the long work. ``check(stack, grid)`` raises
`InputError` if the stage cannot run on these frames. ``footprint(stack, grid)`` returns the `Footprint` of its tasks,
so that a run with too little memory or disk is refused at once. In the frame phase `grid` is None.

A stage that works with the frames' stars says so with the attribute ``needs_stars``, and one that can do with a PRF
measured from them with ``needs_prf``. Each is a bool, or a method that takes the stack and returns one.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:
    from awaic._engine.job import Job
    from awaic._io.fitsfile import FitsFile
    from awaic._model.frame import Frame
    from awaic._model.products import Backgrounds, Outliers, Products, Scaling
    from awaic._model.stack import Stack
    from awaic._model.updates import FrameUpdates
    from awaic._run.result import Result


@runtime_checkable
class InstrumentProfile(Protocol):
    """Knows one instrument's files.

    Where several profiles detect a file, the one with the highest class attribute ``priority`` (default 0) reads it.
    """

    def detect(self, file: "FitsFile") -> bool:
        """Whether the file is this instrument's, sidecars included."""

    def frames(self, file: "FitsFile") -> "Iterable[Frame]":
        """The frames in the file: none if it is a sidecar, several if it holds several chips or exposures."""


@runtime_checkable
class FrameStage(Protocol):
    """Measures or corrects the frames before there is a grid.

    It is the interface of the sections ``stars``, ``astrometry``, ``prf_builder``, ``selection`` and ``motion``. An
    attribute ``keywords`` names the header keywords that it wants to find in `Frame.keywords`.
    """

    def update(self, stack: "Stack", job: "Job") -> "FrameUpdates":
        """Return what is to change, by the name of the frame."""


@runtime_checkable
class Scaler(Protocol):
    """Puts the frames on one photometric scale."""

    def scale(self, stack: "Stack", job: "Job") -> "Scaling":
        """Return one factor for each frame."""


@runtime_checkable
class BackgroundMatcher(Protocol):
    """Makes the frames' backgrounds agree."""

    def match(self, stack: "Stack", job: "Job") -> "Backgrounds":
        """Return what to subtract from each frame."""


@runtime_checkable
class OutlierFlagger(Protocol):
    """Finds the pixels that do not belong to the sky."""

    def flag(self, stack: "Stack", job: "Job") -> "Outliers":
        """Return the pixels to leave out of each frame."""


@runtime_checkable
class Deconvolver(Protocol):
    """Fits a sharper model of the sky to the frames."""

    def deconvolve(self, stack: "Stack", coadd: "Result", job: "Job") -> "Products":
        """Return the model as the image ``hires-int``, and any other products."""


@runtime_checkable
class QA(Protocol):
    """Judges the finished products."""

    def assess(self, stack: "Stack", result: "Result", job: "Job") -> "Products":
        """Return metrics, tables and documents."""
