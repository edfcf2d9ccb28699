"""What the first release made, and what was written against it. `make.py` says how the files here came about."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import run_awaic

import awaic

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())
GRID = {"center": "150 30", "size": 48, "pixel_scale": "2 arcsec"}


@pytest.fixture(scope="module")
def now():
    return run_path(str(HERE / "surface.py"))["surface"]()


def assert_as_released(result):
    released = awaic.Result.read(HERE / "output")
    assert sorted(result.images) == sorted(released.images)
    for name in released.images:
        size = np.nanmax(np.abs(released[name]))
        np.testing.assert_allclose(result[name], released[name], rtol=1e-4, atol=1e-5 * size, err_msg=name)


def test_every_name_and_parameter_is_still_there(now):
    for name, parameters in RELEASED["names"].items():
        assert name in now["names"]
        current = {each[0]: each for each in now["names"][name]}
        by_place = [
            [each[0] for each in every if each[1].startswith("POS")] for every in (parameters, current.values())
        ]
        assert by_place[1][: len(by_place[0])] == by_place[0], name
        assert {each[0] for each in parameters if each[1] == "KEYWORD_ONLY"} <= current.keys(), name
        required = [
            {each[0] for each in every if each[2] and "VAR" not in each[1]} for every in (parameters, current.values())
        ]
        assert required[1] <= required[0], name


@pytest.mark.parametrize("kind", ["keys", "flags"])
def test_every_key_and_flag_is_still_there(now, kind):
    for owner, names in RELEASED[kind].items():
        assert set(names) <= set(now[kind][owner]), owner


def test_its_output_loads_whole(tmp_path):
    result = awaic.Result.read(HERE / "output")
    assert all(path.exists() for path in result.files)
    for name in result.images:
        np.testing.assert_array_equal(result[name], fits.getdata(HERE / "output" / f"{name}.fits"))
    assert result.frames.colnames == Table.read(HERE / "output" / "frames.ecsv").colnames
    assert json.loads(result.documents["qa.json"])["format_version"] == 1
    assert result.aperture(3)["correction"] > 1
    assert result.hires.wcs.has_celestial
    assert {path.name for path in result.write(tmp_path)} == {path.name for path in result.files}


def test_its_record_repeats_its_run_with_the_newer_stages_off():
    result = awaic.Pipeline.from_toml(HERE / "output" / "stages.toml").run()
    assert_as_released(result)
    record = tomllib.loads(result.documents["stages.toml"])
    assert [record[section]["plugin"] for section in ("astrometry", "selection")] == ["none", "none"]


def test_its_stopped_run_resumes(tmp_path, monkeypatch):
    inputs = shutil.copytree(HERE / "output" / "input", tmp_path / "input")
    for path in inputs.iterdir():
        os.utime(path, (1_700_000_000,) * 2)
    start = shutil.copytree(HERE / "checkpoints", tmp_path / "out" / ".awaic-work") / "steps" / "start.npz"
    # A checkpoint names its inputs by their whole paths, which are others here.
    text = np.load(start)["__plain__"].tobytes().replace(b"/tmp/released/output/input", str(inputs).encode())
    np.savez(start, __plain__=np.frombuffer(text, np.uint8))
    monkeypatch.setattr("awaic._run.coaddition.coadd", None)
    options = {"deconvolver": {"iterations": 4}, "output": {"masks": True}}
    keywords = {"prf": inputs / "prf.fits", "hires": True, "options": options, "output": tmp_path / "out", **GRID}
    assert_as_released(awaic.coadd(str(inputs / "*-int-*"), resume=True, **keywords))


def test_its_example_plugin_runs_unchanged(tmp_path):
    example = shutil.copytree(HERE / "example", tmp_path / "example")
    (info := example / "awaic_example-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: awaic-example\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[awaic]\nexample = awaic_example\n")
    place = {"cwd": example, "env": os.environ | {"PYTHONPATH": str(example)}}
    for command in (["simulate.py", "frames"], ["-m", "pytest", "-q", "-p", "no:cacheprovider", "test_example.py"]):
        done = subprocess.run([sys.executable, *command], capture_output=True, text=True, **place)
        assert done.returncode == 0, done.stdout + done.stderr
    assert run_awaic("run", "-c", "stages.toml", "-o", "out", **place).returncode == 0
    assert awaic.Result.read(example / "out").header()["INTERP"] == "bilinear"
