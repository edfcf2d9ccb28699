import os
import shutil
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from awaic_stages.interpolators.prf import PRFWeighted
from support import assert_same_images, ccd, plain_coadd, run_awaic

import awaic
from awaic._engine import forks
from awaic._engine.executors import Threads
from awaic.plugin import Footprint, Grid
from awaic.testing import Camera, Sky, job_for, stack_of, star_field


def test_too_little_memory_is_refused_with_a_figure_that_is_enough(field_frames):
    with pytest.raises(awaic.InputError, match=r"run\.memory = 100 MB is too small: .* at least \d+ MB") as refusal:
        awaic.coadd(field_frames, memory="100 MB")
    enough = str(refusal.value).split("at least ")[1].split(",")[0]
    assert "coadd-int" in awaic.coadd(field_frames, memory=enough)


def test_a_huge_grid_is_refused_and_the_limit_can_be_raised():
    frames = [ccd(np.ones((8, 8)))]
    with pytest.raises(awaic.InputError, match=r"100,000 x 100,000 pixels.*40 GB.*grid\.max_pixels"):
        plain_coadd(frames, size=100_000)
    with pytest.raises(awaic.InputError, match=r"grid\.max_pixels = 99"):
        plain_coadd(frames, size=10, options={"grid": {"max_pixels": 99}})
    assert plain_coadd(frames, size=10, options={"grid": {"max_pixels": 100}}).grid.shape == (10, 10)


def test_too_little_disk_is_refused_before_the_work(field_frames, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 5e7}))
    with pytest.raises(awaic.InputError, match=r"out: too little free disk.* \d+ MB is needed, and 50 MB is free"):
        plain_coadd(field_frames, size=3000, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("memory", [2e6, 3e7, 1e9])
@pytest.mark.parametrize("shape", [(1, 1), (65, 3000), (1500, 1111)])
def test_tiles_partition_the_grid_within_the_memory(shape, memory):
    grid, stack = Grid(Sky().wcs(1.0, shape), shape), stack_of(Camera().observe(Sky(), 1))
    with job_for(grid, memory=memory) as job:
        tiles = job.tiles(stack, Footprint(halo=4))
    visits = np.zeros(shape, int)
    for tile in tiles:
        visits[tile.window] += 1
    assert (visits == 1).all()
    assert tiles.cost <= memory


def test_the_memory_limit_changes_no_result_beyond_rounding(field, field_frames):
    keywords = {"prf": field / "prf.fits", "size": 420, "deconvolver": {"plugin": "mcm", "iterations": 8}}
    with pytest.raises(awaic.InputError) as refusal:
        awaic.coadd(field_frames, memory="1 MB", **keywords)
    least = str(refusal.value).split("at least ")[1].split(",")[0]
    roomy, tight = (awaic.coadd(field_frames, memory=memory, **keywords) for memory in ("8 GB", least))
    for name in ("coadd-int", "coadd-cov", "coadd-unc", "coadd-outliers", "hires-int"):
        np.testing.assert_allclose(tight[name], roomy[name], rtol=2e-4, atol=1e-4, err_msg=name)


def test_large_results_stay_on_disk_until_they_are_dropped(field_frames, tmp_path):
    result = plain_coadd(field_frames, size=2200, memory="500 MB", options={"run": {"scratch": tmp_path}})
    assert list(tmp_path.rglob("coadd-int.raster"))
    assert np.nanmedian(result["coadd-int"]) == pytest.approx(30 / 4, rel=0.2)
    del result
    import gc

    gc.collect()
    assert not list(tmp_path.iterdir())


def test_more_frames_than_file_handles(tmp_path):
    for number, exposure in enumerate(Camera(shape=(16, 16)).observe(Sky(level=8), 100, dither=3)):
        exposure.write(tmp_path, number)
    limited = "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (64, 64)); from awaic._cli.main import main; main()"
    command = [sys.executable, "-c", limited, "run", tmp_path / "*.fits", "-o", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "100 used, 0 skipped" in done.stdout


def halved_but_one(number):
    if number == 77:
        raise ValueError(os.getpid())
    time.sleep(0.004)
    return number / 2, os.getpid()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_short_tasks_are_forked_in_order_and_an_error_is_raised_at_home(monkeypatch):
    monkeypatch.setattr(forks, "_LONGEST_TASK", 10)
    with closing(Threads(2, processes=2)) as threads:
        halves, places = zip(*threads.map(halved_but_one, [(n,) for n in range(70)], 4), strict=True)
        assert list(halves) == [n / 2 for n in range(70)] and len(set(places)) == 3
        with pytest.raises(ValueError, match=str(os.getpid())):
            list(threads.map(halved_but_one, [(n,) for n in range(90)], 4))


@pytest.mark.slow
def test_a_small_deep_stack_has_the_same_bits_on_any_number_of_cores(tmp_path):
    camera = Camera(shape=(48, 48))
    for number, exposure in enumerate(
        camera.observe(Sky(stars=star_field(9, 120, (500, 2e4))), 100, dither=4, hits=1e-3)
    ):
        exposure.write(tmp_path, number)
    for threads in (1, 3):
        done = run_awaic("run", tmp_path, "--prf", "6 arcsec", "--threads", threads, "-o", tmp_path / str(threads))
        assert done.returncode == 0, done.stderr
    one, three = (awaic.Result.read(tmp_path / name) for name in "13")
    assert_same_images(one, three)
    tiled = awaic.coadd(tmp_path, prf="6 arcsec", interpolator=ByTiles(), qa=None)
    np.testing.assert_allclose(one["coadd-unc"], tiled["coadd-unc"], rtol=1e-4)
    np.testing.assert_allclose(one["coadd-int"][30:-30, 30:-30], tiled["coadd-int"][30:-30, 30:-30], atol=1)


class ByTiles:
    def interpolate(self, stack, tile):
        return PRFWeighted().interpolate(stack, tile)
