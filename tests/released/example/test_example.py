from awaic_example.bilinear import Bilinear
from awaic_example.rooftop import Rooftop
from simulate import write_frames

from awaic.testing import InstrumentProfileContract, InterpolatorContract


class TestBilinear(InterpolatorContract):
    plugin = Bilinear()


class TestRooftop(InstrumentProfileContract):
    plugin = Rooftop()

    def files(self, directory):
        return write_frames(directory)
