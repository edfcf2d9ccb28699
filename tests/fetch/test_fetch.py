"""The client against a server on loopback. No test may reach any other."""

import logging
import socket
import zlib

import numpy as np
import pytest
from astropy.coordinates import name_resolve
from astropy.io import fits
from astropy.table import Table
from mock_irsa import FAULTS, Server, ipac
from support import assert_same_images, command_line

import awaic
from awaic._fetch import client
from awaic.plugin import RemoteFrame
from awaic.testing import Camera, Sky, star_field

SKY = Sky(stars=star_field(60, 330, (2e3, 1e5), seed=2), level=30)
PLACE = "{} {}".format(*SKY.center)


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *rest, **more):
        assert host == "127.0.0.1"
        return resolve(host, *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client, "FIRST_PAUSE", 0.002)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("archive"), {}
    for band in (1, 2):
        for n, exposure in enumerate(Camera(shape=(128, 128)).observe(SKY, 6, roll=10, seed=band)):
            image = exposure.write(folder, 10 * band + n, dead=exposure.data == exposure.data.min())
            kinds = {kind: str(image).replace("-int-", f"-{kind}-") for kind in ("int", "unc", "msk")}
            hdus = {
                kind: fits.PrimaryHDU(*fits.getdata(next(folder.glob(path.rpartition("/")[2] + "*")), header=True))
                for kind, path in kinds.items()
            }
            hdus["int"].header.update(BAND=band, WAVELEN=2.2 + 1.2 * band, MJD_OBS=55300.0 + 400 * (n > 3) * 4 + n / 10)
            found[f"0{1234 + n}a025-w{band}"] = hdus
    return found


@pytest.fixture
def server(frames):
    with Server(dict(frames)) as running, name_resolve.sesame_url.set([f"{running.url}/sesame/"]):
        running.names["M51"] = PLACE
        yield running


def fetch(server, folder, target=PLACE, **keywords):
    return awaic.fetch(target, folder, **{"size": "4 arcmin", "archive_url": server.url, **keywords})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.fits")}


def manifest(folder):
    return {row["name"]: row for row in Table.read(folder / "manifest.ecsv").filled("")}


def a_tenth(path, attempt):
    number = zlib.crc32(f"{path}{attempt}".encode())
    return FAULTS[1:][number // 10 % 7] if number % 10 == 0 else None


@pytest.mark.slow
def test_two_lines_give_the_same_pictures_when_a_tenth_of_the_replies_fail(server, tmp_path, monkeypatch, capsys):
    for name in ("calm", "rough"):
        line = ("fetch", "M51", "-o", tmp_path / name, "--size", "4 arcmin", "--archive-url", server.url)
        status, _, said = command_line(monkeypatch, capsys, *line)
        assert not status and "12 frames, about" in said and "MB" in said
        line = ("run", tmp_path / name, "-o", tmp_path / f"{name}-out", "--split", "band", "--hires")
        assert not command_line(monkeypatch, capsys, *line)[0]
        server.fault = a_tenth
    assert len(server.requests) > 2 * 38
    assert len(contents(tmp_path / "rough")) == 36 and contents(tmp_path / "rough") == contents(tmp_path / "calm")
    for group in ("band-1", "band-2"):
        calm, rough = (awaic.Result.read(tmp_path / name / group) for name in ("calm-out", "rough-out"))
        assert_same_images(calm, rough)
        assert "hires-int" in calm.images and calm.header()["NUMFRMS"] == 6
    assert (tmp_path / "rough-out" / "color.png").exists()
    assert "Infrared Science Archive" in (tmp_path / "rough" / "credit.txt").read_text()


@pytest.mark.parametrize("fault", FAULTS[1:])
def test_a_bad_reply_is_asked_for_again_and_never_becomes_a_frame(server, tmp_path, fault):
    fetch(server, tmp_path / "calm", max_frames=1)
    server.attempts.clear()
    server.fault = lambda path, attempt: fault if attempt == 1 else None
    fetch(server, tmp_path / "rough", max_frames=1)
    assert contents(tmp_path / "rough") == contents(tmp_path / "calm")

    server.fault = lambda path, _: fault if "w2-unc" in path else None
    with pytest.raises(awaic.AwaicError, match=r"1 frames could not be fetched.*w2-unc"):
        fetch(server, tmp_path / "broken", max_frames=1)
    assert {name[10:12] for name in contents(tmp_path / "broken")} == {"w1"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken", "calm", "rough"]


def test_a_stopped_fetch_asks_only_for_what_is_missing_or_damaged(server, tmp_path):
    server.fault = lambda path, _: "error" if "01236a025-w1" in path else None
    with pytest.raises(awaic.AwaicError, match="goes on"):
        fetch(server, tmp_path)
    assert manifest(tmp_path)["01236a025-w1-int-1b.fits"]["status"] == "failed"
    whole = contents(tmp_path)["01234a025-w2-msk-1b.fits"]
    (tmp_path / "01234a025-w2-msk-1b.fits").write_bytes(whole[:5000])
    server.fault, server.requests = lambda *_: None, []
    assert len(fetch(server, tmp_path)) == 12
    assert len(server.requests) == 1 + 2 * 3 and contents(tmp_path)["01234a025-w2-msk-1b.fits"] == whole
    assert len(fetch(server, tmp_path, band="W1")) == 6
    assert [row["status"] for row in manifest(tmp_path).values()] == ["fetched"] * 12


def test_it_waits_as_long_as_it_is_told_and_no_longer_than_its_time_out(server, tmp_path):
    server.fault = lambda path, attempt: (
        None if attempt > 1 else "busy" if "search" in path else "silent" * ("int" in path)
    )
    fetch(server, tmp_path, band=1, max_frames=1, timeout=1)
    assert server.requests[1][0] - server.requests[0][0] >= 1
    assert [count for path, count in server.attempts.items() if "-int-" in path] == [2]


def test_no_overlap_and_no_such_file_are_not_asked_twice(server, tmp_path, caplog):
    stray = server.frames["01234a025-w1"]["int"].copy()
    stray.header["CRPIX1"] += 500
    server.frames["01234a025-w1"] = {"int": stray}
    server.frames["01235a025-w1"] = {kind: server.frames["01235a025-w1"][kind] for kind in ("int", "unc")}
    assert len(fetch(server, tmp_path, band=1)) == 5 and set(server.attempts.values()) == {1}
    assert "overlap" in manifest(tmp_path)["01234a025-w1-int-1b.fits"]["reason"]
    assert "lacks a mask" in caplog.text


def test_spoilt_frames_are_listed_with_their_reasons(server, tmp_path):
    server.columns = {
        "01234a025-w1": {"qual_frame": 0},
        "01235a025-w1": {"moon_sep": 6.7},
        "01236a025-w1": {"moon_sep": 25.0, "modeint": 60.0},
        "01236a025-w2": {"moon_sep": 25.0},
        "01237a025-w1": {"dtanneal": 40.0},
    }
    assert len(fetch(server, tmp_path)) == 9
    reasons = {name[:12]: row["reason"] for name, row in manifest(tmp_path).items() if row["status"] == "skipped"}
    assert list(reasons) == ["01234a025-w1", "01235a025-w1", "01236a025-w1"]
    assert "quality" in reasons["01234a025-w1"] and all("Moon" in each for each in list(reasons.values())[1:])


@pytest.mark.parametrize(
    ("keywords", "count"),
    [({"phase": "NEOWISE"}, 4), ({"phase": "4-band", "band": "w2"}, 4), ({"start": "2014-01-01"}, 4),
     ({"end": "2010-04-14"}, 8), ({"start": 55300.15, "end": 55301}, 4), ({"max_frames": 2, "band": [1, "W2"]}, 4)],
)  # fmt: skip
def test_bands_dates_phases_and_the_cap_choose(server, tmp_path, keywords, count):
    assert len(fetch(server, tmp_path, **keywords)) == count == len(contents(tmp_path)) / 3


def test_a_dry_run_writes_nothing_and_reads_the_recorded_reply(server, real_data, tmp_path, caplog):
    recorded = real_data / "archive-replies" / "ibe-search-wise-allsky-m81.tbl"
    server.table, table = recorded.read_bytes(), Table.read(recorded, format="ascii.ipac")
    good = (table["qual_frame"] > 0) & ((table["band"] < 3) | (table["dtanneal"] > 2000))
    caplog.set_level(logging.INFO, "awaic")
    assert fetch(server, tmp_path / "none", dry_run=True) == [] and not list(tmp_path.iterdir())
    assert 40 < good.sum() < 80 and f"{good.sum()} frames cover" in caplog.text
    table["qual_frame"] = 10
    server.table = ipac(table)
    fetch(server, tmp_path / "none", dry_run=True)
    assert "2 more are left out, each because it was taken within 2000 s of an anneal" in caplog.text


@pytest.mark.filterwarnings("ignore")
def test_cutouts_of_real_frames_keep_their_pixels_and_their_place_on_the_detector(real_data, tmp_path):
    paths = sorted((real_data / "neowise-l1b-w2").glob("*.fits"))
    with Server({p.name[:12]: {"int": fits.PrimaryHDU(*fits.getdata(p, header=True))} for p in paths}) as server:
        place = [np.mean([fits.getval(path, key) for path in paths]) for key in ("CRVAL1", "CRVAL2")]
        cutouts = fetch(server, tmp_path, place, size="10 arcmin")
    seen = {}

    class Look:
        def update(self, stack, job):
            seen.update({frame.name: frame.cut_from for frame in stack})
            return awaic.plugin.FrameUpdates({})

    awaic.prepare(cutouts, selection=Look())
    assert len(seen) == 3
    for path in paths:
        (x, y, *_), cut = seen[path.name], fits.getdata(tmp_path / path.name)
        np.testing.assert_array_equal(cut, fits.getdata(path)[y : y + cut.shape[0], x : x + cut.shape[1]])


def test_neither_a_reply_nor_a_plugin_chooses_a_path(server, tmp_path):
    row = {"band": 1, "frame_num": 25, "mjd_obs": 55300.0}
    server.table = ipac([row | {"scan_id": scan} for scan in ("../../x", "/tmp/a", "01234a")])
    assert len(fetch(server, tmp_path / "a" / "b")) == 1
    assert {path.parent for path in tmp_path.rglob("*.fits")} == {tmp_path / "a" / "b"}

    class Careless:
        def search(self, query):
            yield RemoteFrame(files={"../x.fits": server.url}, band="a", mjd=1, megabytes=1)

    with pytest.raises(awaic.AwaicError, match="not plain names"):
        fetch(server, tmp_path / "c", archive=Careless())


def test_a_name_stays_text(server, tmp_path):
    server.names["A+B &c=1#2"] = PLACE
    assert fetch(server, tmp_path, "A+B &c=1#2", max_frames=1)
    with pytest.raises(awaic.InputError, match="'Nowhere 9' could not be resolved"):
        fetch(server, tmp_path, "Nowhere 9")


def test_other_files_and_other_fields_are_not_overwritten(server, tmp_path):
    fetch(server, tmp_path, band=1)
    with pytest.raises(awaic.InputError, match="not this field"):
        fetch(server, tmp_path, size="3 arcmin")
    (tmp_path / "01234a025-w2-int-1b.fits").write_text("mine")
    with pytest.raises(awaic.InputError, match="would be lost"):
        fetch(server, tmp_path)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"size": "10"}, "unit"), ({"band": "5"}, "no band"), ({"phase": "warm"}, "no phase"), ({"start": "May"}, "date"),
     ({"target": "10 95"}, "latitude"), ({"archive_url": "file:///a"}, "address"), ({"archive": "wse"}, "wise"),
     ({"max_frames": 0}, "cap"), ({"start": 56000, "end": 55000}, "before")],
)  # fmt: skip
def test_a_bad_request_is_refused_before_anything_is_sent(server, tmp_path, keywords, words):
    with pytest.raises(awaic.InputError, match=words):
        fetch(server, tmp_path / "new", **keywords)
    assert not server.requests and not list(tmp_path.iterdir())
