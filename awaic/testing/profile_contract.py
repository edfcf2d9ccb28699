"""What every instrument profile has to do, as a pytest class."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy.io import fits

import awaic
from awaic._config.stage_kinds import STAGES
from awaic._io.fitsfile import FitsFile, plain_name
from awaic._model.frame import Frame
from awaic._model.grid import whole
from awaic.testing import _scene as scene
from awaic.testing.contracts import PluginContract

if TYPE_CHECKING:
    from awaic._run.result import Result


class InstrumentProfileContract(PluginContract):
    """The contract of an `~awaic.plugin.InstrumentProfile`. Set `plugin`, and define `files`."""

    options: ClassVar[dict[str, Any]] = {}
    """Keywords of `awaic.coadd` that these files need, such as ``fatal_bits``."""
    _section = "instrument"

    def files(self, directory: Path) -> list[Path]:
        """A few small files of one field and band, sidecars included. They may be written to `directory`."""
        raise NotImplementedError("define files(self, directory), which returns the paths of some sample files")

    def _frames(self, paths: list[Path]) -> list[Frame]:
        frames = []
        for path in paths:
            with FitsFile(path) as file:
                file.inputs = {plain_name(each.name) for each in paths}
                frames += self.plugin.frames(file)
        assert frames, "the files gave no frame"
        return frames

    def _run(self, paths: list[Path]) -> "Result":
        stages = dict.fromkeys(STAGES) | {"interpolator": "area"}
        return awaic.coadd(paths, instrument=self.plugin, **{"size": 144, **stages, **self.options})

    def test_it_detects_its_files(self, tmp_path: Path) -> None:
        for path in self.files(tmp_path):
            with FitsFile(path) as file:
                assert self.plugin.detect(file), f"it does not detect {path.name}"

    def test_it_leaves_other_files_alone(self) -> None:
        other = fits.PrimaryHDU(np.zeros((8, 8), np.float32), scene.grid().to_header())
        # A negative priority marks a fallback, which is there to take what no other profile does.
        assert getattr(self.plugin, "priority", 0) < 0 or not self.plugin.detect(FitsFile([other], "other.fits"))

    def test_its_frames_have_names_of_their_own(self, tmp_path: Path) -> None:
        names = [frame.name for frame in self._frames(self.files(tmp_path))]
        assert len(set(names)) == len(names), f"names repeat: {names}"

    def test_a_window_is_a_part_of_the_whole_once_the_file_is_closed(self, tmp_path: Path) -> None:
        for frame in self._frames(self.files(tmp_path))[:8]:
            rows, columns = frame.shape
            window = (slice(rows // 3, rows), slice(columns // 4, columns // 2 + 1))
            for plane in filter(None, (frame.data, frame.uncertainty, frame.mask)):
                assert tuple(plane.shape) == frame.shape, f"{frame.name}: a plane has not the shape of the frame"
                part, expected = plane.read(window), plane.read(whole(frame.shape))[window].copy()
                np.testing.assert_array_equal(part, expected, f"{frame.name}: a window differs from the whole")
                part[...] = 1
                np.testing.assert_array_equal(plane.read(window), expected, "read() has to return a new array")

    def test_the_files_are_coadded_and_unchanged(self, tmp_path: Path) -> None:
        paths = self.files(tmp_path)
        before = [path.read_bytes() for path in paths]
        assert np.isfinite(self._run(paths)["coadd-int"]).any(), "the co-add is blank"
        assert [path.read_bytes() for path in paths] == before, "a file was changed"
