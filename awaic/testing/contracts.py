"""What every plugin of a stage has to do, as pytest classes.

Subclass one in a test module, with a name that pytest collects, and set `plugin`::

    class TestMine(InterpolatorContract):
        plugin = Mine(order=3)
"""

import pickle
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy.nddata import CCDData

import awaic
from awaic._config.declaration import fields_of, summary_of
from awaic._config.registry import require_methods
from awaic._config.stage_kinds import STAGES
from awaic.testing import _scene as scene

if TYPE_CHECKING:
    from awaic._run.result import Result

# A flat sky of `scene.LEVEL` for each frame pixel has this much in each pixel of the grid.
_FLAT = scene.LEVEL * (scene.PIXEL_SCALE / scene.CAMERA.pixel_scale) ** 2


class PluginContract:
    plugin: ClassVar[Any]
    """An instance, with the options that are to be tested."""
    _section: ClassVar[str]

    def test_it_has_the_methods_of_its_interface(self) -> None:
        require_methods(self.plugin, self._section, type(self.plugin).__name__)

    def test_it_explains_itself_and_its_options(self) -> None:
        assert summary_of(type(self.plugin)), "`awaic plugins` shows the class's docstring, and it has none"
        silent = [key for key, field in fields_of(type(self.plugin)).items() if not field.description]
        assert not silent, f"these options have no docstring under them: {silent}"

    def test_it_pickles(self) -> None:
        assert type(pickle.loads(pickle.dumps(self.plugin))) is type(self.plugin)


class _StageContract(PluginContract):
    flux_tolerance: ClassVar[float] = 0.005
    """The share of a star's flux that may be lost or gained."""
    needs_prf: ClassVar[bool] = False
    """Whether the frames come with their PRF."""
    _image: ClassVar[str] = "coadd-int"

    @classmethod
    def _run(cls, frames: list[CCDData], **changes: Any) -> "Result":
        stages = dict.fromkeys(STAGES) | {"stars": "auto"} | {"interpolator": "area", cls._section: cls.plugin}
        options: dict[str, Any] = {"grid": scene.grid(), "prf": cls._prf(), "threads": 1, **stages}
        return awaic.coadd(frames, **options | changes)

    @classmethod
    def _prf(cls) -> Any:
        return scene.CAMERA.prf_hdu() if cls.needs_prf else None

    @classmethod
    def _frames(cls, factor: float = 1.0) -> list[CCDData]:
        """A noisy star, with whatever the stage is there to mend."""
        return scene.frames(scene.exposures(), factor)

    @classmethod
    @cache
    def _usual(cls) -> "tuple[Result, list[CCDData]]":
        frames = cls._frames()
        return cls._run(frames), frames

    @classmethod
    @cache
    def _tiled(cls) -> "Result":
        with scene.small_tiles():
            return cls._run(cls._frames())

    def test_flat_stays_flat(self) -> None:
        frames = scene.frames(scene.exposures(star=False, noise=False))
        frames[0].mask[30:34, 28:31] = True
        frames[1].data[25, 35] = np.nan
        image = self._run(frames)[self._image]
        assert np.isfinite(image[scene.MIDDLE]).all(), "there are blank pixels where the frames overlap"
        np.testing.assert_allclose(image[np.isfinite(image)], _FLAT, rtol=1e-3, err_msg="a flat sky is not flat")

    def test_a_star_keeps_its_flux_and_its_place(self) -> None:
        flux, offset = scene.photometry(self._usual()[0][self._image])
        assert abs(flux / scene.FLUX - 1) < self.flux_tolerance, f"a flux of {scene.FLUX:g} became {flux:g}"
        assert offset < 0.05, f"the star moved by {offset:.3f} pixel"

    def test_the_inputs_are_unchanged(self) -> None:
        for used, fresh in zip(self._usual()[1], self._frames(), strict=True):
            np.testing.assert_array_equal(used.data, fresh.data)
            np.testing.assert_array_equal(used.uncertainty.array, fresh.uncertainty.array)
            np.testing.assert_array_equal(used.mask, fresh.mask)
            assert used.meta == fresh.meta, "a header was changed"

    def test_tiling_changes_nothing(self) -> None:
        whole, tiled = self._usual()[0], self._tiled()
        assert set(tiled.images) == set(whole.images), "the products depend on the tiles"
        for name in whole.images:
            _assert_alike(tiled[name], whole[name], f"{name} depends on the tiles")

    def test_the_number_of_threads_changes_no_bit(self) -> None:
        with scene.small_tiles():
            threaded = self._run(self._frames(), threads=3)
        for name in threaded.images:
            np.testing.assert_array_equal(threaded[name], self._tiled()[name], f"{name} depends on the threads")

    def test_the_size_of_the_unit_changes_nothing(self) -> None:
        # Powers of two near 1e-13 and 1e13, which leave the inputs' rounding as it is.
        for factor in (2.0**-43, 2.0**43):
            scaled = self._run(self._frames(factor))[self._image] / factor
            _assert_alike(scaled, self._usual()[0][self._image], f"inputs times {factor:.0e} give another result")


def _assert_alike(actual: np.ndarray, expected: np.ndarray, complaint: str) -> None:
    """To float32 rounding, as it adds up in sums over frames and PRFs."""
    sizes = np.abs(expected[np.isfinite(expected)].astype(float))
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-5 * sizes.max(initial=0), err_msg=complaint)


class FrameStageContract(_StageContract):
    """The contract of a `~awaic.plugin.FrameStage`. The frames are right as they are, so it must do them no harm."""

    section: ClassVar[str] = "astrometry"
    """The section that the plugin is for: "stars", "astrometry", "prf_builder", "selection" or "motion"."""

    def __init_subclass__(cls) -> None:
        cls._section = cls.section

    def test_it_keeps_good_frames(self) -> None:
        assert self._usual()[0].frames["used"].all(), "it dropped a good frame"

    def test_the_order_of_the_frames_changes_nothing(self) -> None:
        backwards = self._run(self._frames()[::-1])
        _assert_alike(backwards[self._image], self._usual()[0][self._image], "the co-add depends on the frames' order")


class ScalerContract(_StageContract):
    """The contract of a `~awaic.plugin.Scaler`. The frames differ in gain, and say so in MAGZP."""

    _section = "scaler"
    _ZERO_POINT = 22.0

    @classmethod
    def _frames(cls, factor: float = 1.0) -> list[CCDData]:
        frames = super()._frames(factor)
        for frame, gain in zip(frames, np.linspace(0.5, 2, len(frames), dtype=np.float32), strict=True):
            frame.data *= gain
            frame.uncertainty.array *= gain
            frame.meta["MAGZP"] = cls._ZERO_POINT + 2.5 * float(np.log10(gain))
        return frames

    def test_a_star_keeps_its_flux_and_its_place(self) -> None:
        result = self._usual()[0]
        flux, offset = scene.photometry(result[self._image])
        assert "MAGZP" in result.cards, "it gave no zero point for frames that all have one"
        flux *= 10 ** (0.4 * (self._ZERO_POINT - result.header()["MAGZP"]))
        assert abs(flux / scene.FLUX - 1) < self.flux_tolerance, f"by MAGZP, a flux of {scene.FLUX:g} became {flux:g}"
        assert offset < 0.05, f"the star moved by {offset:.3f} pixel"

    def test_the_frames_end_on_one_scale(self) -> None:
        levels = np.asarray(self._usual()[0].frames["level"])
        np.testing.assert_allclose(levels, levels.mean(), rtol=0.01, err_msg="the scaled skies differ")


class BackgroundMatcherContract(_StageContract):
    """The contract of a `~awaic.plugin.BackgroundMatcher`. The frames' skies differ by several times the noise."""

    _section = "background"

    @classmethod
    def _frames(cls, factor: float = 1.0) -> list[CCDData]:
        return scene.frames(scene.exposures(offsets=5), factor)

    def test_flat_stays_flat(self) -> None:
        image = self._run(scene.frames(scene.exposures(star=False, noise=False, offsets=5)))[self._image]
        spread = np.nanmax(image) - np.nanmin(image)
        assert spread < 1e-3 * _FLAT, f"flat frames with offsets leave steps of {spread:.3g} in the co-add"

    def test_the_frames_end_on_one_level(self) -> None:
        table = self._usual()[0].frames
        left = [exposure.offset for exposure in scene.exposures(offsets=5)] - np.asarray(table["background_offset"])
        assert table["used"].all(), "it dropped a good frame"
        assert np.ptp(left) < 0.2 * scene.CAMERA.noise, f"the skies still differ by {np.ptp(left):.3g}"


class OutlierFlaggerContract(_StageContract):
    """The contract of an `~awaic.plugin.OutlierFlagger`. Cosmic rays of 50 to 300 sigma strike the frames."""

    _section = "outliers"

    @classmethod
    def _frames(cls, factor: float = 1.0) -> list[CCDData]:
        return scene.frames(scene.exposures(hits=2e-3), factor)

    def test_it_flags_cosmic_rays_and_little_else(self) -> None:
        prepared = awaic.prepare(self._frames(), outliers=self.plugin, prf=self._prf())
        assert len(prepared) == scene.DEPTH, "it dropped a good frame"
        middle = (slice(None), slice(14, 50), slice(14, 50))
        flagged = np.array([frame.mask for frame in prepared])[middle]
        hits = np.array([exposure.hits for exposure in scene.exposures(hits=2e-3)])[middle]
        assert flagged[hits].mean() >= 0.9, f"it found {flagged[hits].sum()} of {hits.sum()} cosmic rays"
        assert flagged[~hits].mean() < 0.02, f"it flagged {flagged[~hits].mean():.1%} of the good pixels"


class InterpolatorContract(_StageContract):
    """The contract of an `~awaic.plugin.Interpolator`. The frames are turned, mirrored and distorted."""

    _section = "interpolator"

    def test_coverage_counts_frames(self) -> None:
        # On average, since a kernel that is smaller than a pixel leaves ripples.
        depth = self._usual()[0]["coadd-cov"][scene.MIDDLE].mean()
        assert abs(depth / scene.DEPTH - 1) < 0.01, f"{scene.DEPTH} frames give a depth of {depth:.3f}"

    def test_it_is_blank_where_nothing_covers_it(self) -> None:
        corner = self._frames()[0][:24, :24]
        result = self._run([corner])
        assert (result["coadd-cov"] == 0).mean() > 0.5, "a small frame covers most of the grid"
        assert np.isnan(result["coadd-int"][result["coadd-cov"] == 0]).all(), "uncovered pixels have values"

    def test_masked_pixels_play_no_part(self) -> None:
        images = []
        for value in (0, 1e9):
            frames = self._frames()[:3]
            frames[0].mask[30:33, 30:33], frames[0].data[30:33, 30:33] = True, value
            images.append(self._run(frames)["coadd-int"])
        np.testing.assert_array_equal(images[0], images[1], "the value under a mask reaches the co-add")

    def test_any_uncertainty_is_that_of_the_noise(self) -> None:
        result = self._run(scene.frames(scene.exposures(star=False)))
        if "coadd-unc" in result:
            deep = result["coadd-cov"] > scene.DEPTH / 2
            ratio = np.std(((result["coadd-int"] - _FLAT) / result["coadd-unc"])[deep])
            assert abs(ratio - 1) < 0.15, f"the noise is {ratio:.2f} times what coadd-unc says"


class DeconvolverContract(_StageContract):
    """The contract of a `~awaic.plugin.Deconvolver`."""

    flux_tolerance = 0.01
    needs_prf = True
    _section = "deconvolver"
    _image = "hires-int"

    def test_the_model_is_sharper_than_the_coadd(self) -> None:
        result = self._usual()[0]
        assert np.nanmax(result["hires-int"]) > 1.1 * np.nanmax(result["coadd-int"]), "the star is no sharper"


class QAContract(_StageContract):
    """The contract of a `~awaic.plugin.QA`."""

    _section = "qa"

    def test_it_reports_and_leaves_the_products_as_they_were(self) -> None:
        judged, plain = self._usual()[0], self._run(self._frames(), qa=None)
        for name in plain.images:
            np.testing.assert_array_equal(judged[name], plain[name], f"it changed {name}")
        added = {*judged.documents, *judged.tables, *judged.images} - {*plain.documents, *plain.tables, *plain.images}
        assert added or judged.metrics.get("qa"), "it returned no metric, table, image or document"
