"""`awaic inspect` shows what a run would use."""

import re

import numpy as np
import pytest
from fits_samples import filled, write
from support import command_line, plain_coadd


@pytest.fixture
def inspect(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: command_line(monkeypatch, capsys, "inspect", *arguments)


def test_it_shows_the_files_and_the_plan_and_writes_nothing(inspect, field, field_frames, tmp_path):
    status, out, _ = inspect(*sorted(field.iterdir()), "--prf", field / "prf.fits", "--pixel-scale", "2 arcsec")
    assert status == 0
    row = r'00000a001-w1-int-1b\.fits +wise +1 +128 x 128 of 2\.75" +1 +DN +20\.5000 +55300\.00000 +sigma +fatal bits'
    assert re.search(row + r" 405273647\n +with 00000a001-w1-unc-1b\.fits, 00000a001-w1-msk-1b\.fits", out)
    rows, columns = plain_coadd(field_frames, pixel_scale="2 arcsec").grid.shape
    assert f'Grid      {columns} x {rows} pixels of 2"' in out
    assert "6 to use, 0 to skip" in out
    assert "interpolator prf" in out
    assert re.search(r"Memory +about \d+ MB under the limit of 2 GB", out)
    assert not list(tmp_path.iterdir())


def test_it_says_what_would_be_skipped_or_made(inspect, tmp_path):
    paths = [write(tmp_path / "a.fits"), write(tmp_path / "b.fits", filled(np.nan)), "absent.fits"]
    status, out, _ = inspect(*paths, "--skip-bad", "--set", "input.noise=background")
    assert status == 0
    assert re.search(r"a\.fits .* from background noise", out)
    assert re.search(r"b\.fits .*\n +skipped: every pixel is NaN\nabsent\.fits\n +cannot be used", out)
    assert "1 to use, 2 to skip" in out


def test_it_shows_the_files_of_a_run_that_would_be_refused(inspect, tmp_path):
    status, out, err = inspect(write(tmp_path / "a.fits", FILTER="V"), write(tmp_path / "b\x1b[2J.fits", FILTER="B"))
    assert status == 2
    assert re.search(r"a\.fits .* V .*\nb\\x1b\[2J\.fits .* B ", out)
    assert "2 bands" in err


def test_it_lists_the_bad_files_that_an_error_cuts_off(inspect, tmp_path):
    for number in range(60):
        (tmp_path / f"{number}.fits").touch()
    status, out, err = inspect("*.fits")
    assert (status, out.count("the file is empty")) == (2, 60)
    assert "and 57 more (60 files)" in err


def test_too_little_memory_is_told_after_the_plan(inspect, field_frames):
    status, out, err = inspect(*field_frames, "--memory", "100 MB")
    assert status == 2
    assert "the least that works is" in out
    assert "run.memory = 100 MB is too small" in err
