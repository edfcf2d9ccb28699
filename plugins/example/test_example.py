from pathlib import Path

from awaic_example.bilinear import Bilinear
from awaic_example.pointing import PointingLog
from awaic_example.rooftop import Rooftop
from simulate import write_frames

from awaic.testing import FrameStageContract, InstrumentProfileContract, InterpolatorContract


class TestBilinear(InterpolatorContract):
    plugin = Bilinear()


class TestPointingLog(FrameStageContract):
    section = "astrometry"
    plugin = PointingLog(table=Path(__file__).with_name("pointing.csv"))


class TestRooftop(InstrumentProfileContract):
    plugin = Rooftop()

    def files(self, directory):
        return write_frames(directory)
