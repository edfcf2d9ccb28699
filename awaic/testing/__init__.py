"""For testing plugins and trying awaic out: a simulated sky and camera, and a contract suite for each interface."""

from awaic.testing.contracts import (
    BackgroundMatcherContract,
    DeconvolverContract,
    FrameStageContract,
    InterpolatorContract,
    OutlierFlaggerContract,
    QAContract,
    ScalerContract,
)
from awaic.testing.harness import job_for, stack_of
from awaic.testing.profile_contract import InstrumentProfileContract
from awaic.testing.simulator import Camera, Exposure, Sky, galaxy, star_field

__all__ = [
    "BackgroundMatcherContract",
    "Camera",
    "DeconvolverContract",
    "Exposure",
    "FrameStageContract",
    "InstrumentProfileContract",
    "InterpolatorContract",
    "OutlierFlaggerContract",
    "QAContract",
    "ScalerContract",
    "Sky",
    "galaxy",
    "job_for",
    "stack_of",
    "star_field",
]
