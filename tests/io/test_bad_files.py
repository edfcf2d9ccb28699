"""What is wrong with the files is told at once, and nothing is counted twice or left out in silence."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from fits_samples import (
    coadd_in_place,
    filled,
    frames_of,
    gzipped,
    header,
    intake_of,
    noise,
    write,
    write_bare,
    write_extensions,
)
from support import assert_same_images

from awaic import InputError


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])
    return path


@pytest.fixture
def bad_files(tmp_path):
    """Each with its cause."""
    (tmp_path / "page.fits").write_text("<!DOCTYPE html><title>404</title>")
    (tmp_path / "page2.fits.gz").write_bytes(gzip.compress(b"\n<html>"))
    (tmp_path / "empty.fits").touch()
    (tmp_path / "notes.fits").write_text("a list of things")
    (tmp_path / "zipped.fits").write_bytes(b"PK\x03\x04")
    write_bare(tmp_path / "odd_unc.fits", filled(1, shape=(64, 32)))
    cut(write_bare(tmp_path / "half_unc.fits", filled(1)), 5000)
    (tmp_path / "lost_unc.fits").write_text("<html>")
    flipped = bytearray(gzipped(write(tmp_path / "flipped.fits")).read_bytes())
    flipped[9000] ^= 1
    (tmp_path / "flipped.fits.gz").write_bytes(flipped)
    tiled = write_extensions(tmp_path / "part.fits.fz", fits.CompImageHDU(noise(), header()))
    causes = {
        cut(write(tmp_path / "short.fits"), 9000): "truncated: its header claims 64 x 64 pixels",
        cut(write(tmp_path / "headless.fits"), 500): "truncated",
        cut(gzipped(write(tmp_path / "cut.fits")), 6000): "truncated",
        cut(tiled, 7000): "truncated",
        write_bare(tmp_path / "spectrum.fits", noise(), CTYPE1="WAVE"): "no celestial WCS",
        write_extensions(tmp_path / "table.fits", fits.BinTableHDU(np.zeros(3, [("a", "f8")]))): "no image",
        write(tmp_path / "odd.fits"): "odd_unc.fits, has another shape, 32 x 64",
        write(tmp_path / "half.fits"): "sidecar half_unc.fits: it is truncated",
        write(tmp_path / "lost.fits"): "sidecar lost_unc.fits: it is a web page",
    }
    named = {"page.fits": "web page", "page2.fits.gz": "web page", "empty.fits": "empty", "notes.fits": "not a FITS"}
    named |= {"zipped.fits": "archive", "absent.fits": "No such file", "flipped.fits.gz": "damaged"}
    return causes | {tmp_path / name: cause for name, cause in named.items()}


def test_one_error_lists_every_bad_file_and_its_cause(bad_files, tmp_path):
    with pytest.raises(InputError) as error:
        coadd_in_place([write(tmp_path / "good.fits"), *bad_files], output=tmp_path / "out")
    lines = str(error.value).splitlines()
    assert lines[0] == f"{len(bad_files)} of {len(bad_files) + 1} inputs cannot be used:"
    for path, cause in bad_files.items():
        (line,) = (line for line in lines[1:-1] if str(path) in line.partition(": ")[0])
        assert cause in line.partition(": ")[2]
    assert "--skip-bad" in lines[-1]
    assert not list(tmp_path.glob("out/*.fits"))


def test_an_option_skips_them_and_lists_them(bad_files, tmp_path):
    good = write(tmp_path / "good.fits")
    result = coadd_in_place([*bad_files, good], skip_bad=True)
    assert_same_images(result, coadd_in_place(good))
    reasons = dict(zip(result.frames["name"], result.frames["reason"], strict=True))
    assert all(cause in reasons[str(path)] for path, cause in bad_files.items())


def test_lists_of_unequal_length_are_told_with_the_bad_files_and_cannot_be_skipped(tmp_path):
    paths = [write(tmp_path / "a.fits"), write(tmp_path / "b.fits"), tmp_path / "absent.fits"]
    with pytest.raises(InputError, match=r"(?s)input\.uncertainties names 1 files.*3 files of frames.*absent\.fits"):
        coadd_in_place(paths, uncertainties=write_bare(tmp_path / "s.fits", filled(1)), skip_bad=True)


def test_a_listed_sidecar_of_another_shape_is_named(tmp_path):
    with pytest.raises(InputError, match=r"a\.fits: its sidecar .*s\.fits: it has another shape, 8 x 8"):
        frames_of(write(tmp_path / "a.fits"), masks=write_bare(tmp_path / "s.fits", filled(0, "u1", (8, 8))))


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_no_damage_to_a_file_gives_anything_but_a_result_or_an_input_error(tmp_path):
    plain = write_extensions(tmp_path / "a.fits", fits.ImageHDU(noise(), header(), name="SCI"), MAGZP=20).read_bytes()
    tiled = write_extensions(tmp_path / "b.fits", fits.CompImageHDU(noise(), header())).read_bytes()
    random, outcomes = np.random.default_rng(0), set()
    for number in range(200):
        content = bytearray((plain, tiled)[number % 2])
        for card in random.choice([*range(6), *range(36, 72)], 2):
            content[80 * card + random.choice([2, 8, 27, 28, 29])] = random.choice(list(b"-9.' X\0\xff"))
        (tmp_path / "c.fits").write_bytes(content[: len(content) if number % 4 < 3 else random.integers(len(content))])
        try:
            outcomes.add(frames_of(tmp_path / "c.fits")[0].read().data.ndim)
        except InputError as error:
            assert "could not read it" not in str(error)
            outcomes.add("refused")
    assert outcomes == {2, "refused"}


def test_a_glob_that_catches_sidecars_gives_the_frames_alone(field, field_frames):
    intake = intake_of(str(field / "*-1b.fits"))
    assert [frame.name for frame in intake.frames] == [path.name for path in field_frames]
    assert all(len(frame.files) == 3 for frame in intake.frames)
    assert not intake.notes


def test_a_glob_that_catches_files_of_other_keys_gives_the_frames_alone(tmp_path):
    for name in "ab":
        write(tmp_path / f"{name}.fits")
        write(tmp_path / f"noise-of-{name}.fits", filled(2))
    prf = write_bare(tmp_path / "prf.fits", filled(1, shape=(5, 5)))
    frames = frames_of(str(tmp_path / "*.fits"), uncertainties=str(tmp_path / "noise-*"), prf=prf)
    assert [(frame.name, frame.read().sigma.max()) for frame in frames] == [("a.fits", 2), ("b.fits", 2)]


def test_sidecars_without_their_frames_are_told(field, field_frames):
    with pytest.raises(InputError, match="no frames: every file is a sidecar"):
        frames_of(str(field / "*-unc-*"))
    orphan = max(field.glob("*-msk-*"))
    assert orphan.name in intake_of([field_frames[0], orphan]).notes[0]


@pytest.mark.parametrize("bands", [("V", "B"), ("R", "r"), (1, 2)])
def test_mixed_bands_are_refused_by_name(bands, tmp_path):
    paths = [write(tmp_path / f"{name}.fits", FILTER=band) for name, band in zip("ab", bands, strict=True)]
    with pytest.raises(InputError, match=f"band {bands[0]}: a.fits\n  band {bands[1]}: b.fits"):
        coadd_in_place(paths)
    assert len(coadd_in_place(paths, {"band": "none"}).frames) == 2


def test_a_duplicate_counts_once(tmp_path):
    path = write(tmp_path / "a.fits")
    (tmp_path / "link.fits").symlink_to(path)
    os.link(path, tmp_path / "hard.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    result = coadd_in_place([path, str(tmp_path / "*"), f"{tmp_path}/./a.fits"])
    assert result["coadd-cov"].max() == pytest.approx(1)
    assert any("counted once" in note for note in result.notes)


def test_files_of_one_name_in_two_directories_are_two_frames(tmp_path):
    for night in ("monday", "tuesday"):
        (tmp_path / night).mkdir()
        write(tmp_path / night / "a.fits")
    assert [frame.name for frame in frames_of(str(tmp_path / "*/a.fits"))] == ["monday-a.fits", "tuesday-a.fits"]


FEW_HANDLES = """
import resource, sys, awaic
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
result = awaic.coadd(sys.argv[1], background=None, outliers=None, qa=None, skip_bad=True)
print(sum("truncated" not in why for why in result.frames["reason"]), "coadd-unc" in result, len(result.frames))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on file handles to set")
def test_no_file_stays_open(tmp_path):
    small = {"data": noise(shape=(8, 8))}
    contents = {
        "plain.fits": write(tmp_path / "a", **small),
        "plain_unc.fits.gz": gzipped(write_bare(tmp_path / "b", filled(1, shape=(8, 8)))),
        "tiled.fits.fz": write_extensions(tmp_path / "c", fits.CompImageHDU(**small, header=header())),
        "bad.fits": cut(write(tmp_path / "d"), 4000),
    }
    for number in range(70):
        for name, path in contents.items():
            (tmp_path / f"{number}{name}").write_bytes(path.read_bytes())
    done = subprocess.run([sys.executable, "-c", FEW_HANDLES, f"{tmp_path}/*.fits*"], capture_output=True, text=True)
    assert done.stdout.split() == ["140", "True", "210"], done.stderr
