"""Kills, Ctrl-C, full disks and rival runs."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from support import assert_same_images, plain_coadd, wait_until, with_tests_importable

import awaic
from awaic._engine.job import Job
from awaic._engine.workspace import Folder


def options(frames, gate, out):
    return {
        "input": {"frames": list(map(str, frames))},
        "grid": {"size": 700, "pixel_scale": "0.6 arcsec"},
        "interpolator": {"plugin": "slow_plugins:Gated", "folder": str(gate), "free_tiles": 2},
        "output": {"directory": str(out)},
        "run": {"threads": 1},
    }


@contextmanager
def held_run(frames, folder, *flags):
    """A run of the command line that has finished two tiles and waits in the third."""
    import tomli_w

    gate = folder / "gate"
    gate.mkdir()
    (gate / "hold").touch()
    (folder / "run.toml").write_text(tomli_w.dumps(options(frames, gate, folder / "out")))
    command = [sys.executable, "-m", "awaic", "run", "-c", folder / "run.toml", *flags]
    # A shell's background jobs ignore Ctrl-C, and their children would inherit that.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    env = with_tests_importable()
    process = subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True, preexec_fn=heeding)
    steps = folder / "out/.awaic-work/steps/interpolator"

    def two_tiles_saved():
        assert process.poll() is None, process.stderr.read()
        return (gate / "waiting").exists() and (Folder(steps, True).load("checkpoint") or {}).get("done") == 2

    try:
        wait_until(two_tiles_saved)
        yield process
    finally:
        process.kill()
        process.communicate()
        shutil.rmtree(gate)
        gate.mkdir()


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def test_a_killed_run_resumes_to_the_same_bits_and_refuses_changes(field, tmp_path):
    frames = sorted(shutil.copytree(field, tmp_path / "in").glob("*-int-*"))
    config, out = tmp_path / "run.toml", tmp_path / "out"
    with held_run(frames, tmp_path), pytest.raises(awaic.InputError, match="another awaic run is writing"):
        plain_coadd(frames, output=out, overwrite=True)
    assert not visible(out)
    for checkpoint in out.rglob("*.npz"):
        with np.load(checkpoint, allow_pickle=False) as stored:
            assert json.loads(dict(stored)["__plain__"].tobytes())["version"] == 1

    with pytest.raises(awaic.InputError, match=r"interpolator\.weights was 'uniform' and is now 'frame'"):
        awaic.coadd(config=config, resume=True, weights="frame")
    with pytest.raises(awaic.InputError, match=f"are gone: .*{frames[0].name}"):
        awaic.coadd(frames[1:], config=config, resume=True)
    sidecar = frames[2].with_name(frames[2].name.replace("int", "unc"))
    status = sidecar.stat()
    sidecar.touch()
    with pytest.raises(awaic.InputError, match=f"inputs changed: .*{sidecar.name}"):
        awaic.coadd(config=config, resume=True)
    os.utime(sidecar, ns=(status.st_atime_ns, status.st_mtime_ns))

    resumed = awaic.coadd(config=config, resume=True, threads=2)
    redone = {path.name.rsplit("-", 2)[0] for path in (tmp_path / "gate").glob("tile-*")}
    assert "tile-512-512" in redone or "tile-384-384" in redone
    assert not any(name.startswith("tile-0-") for name in redone)
    assert not list(out.glob(".*"))
    whole = awaic.coadd(config=config, output=tmp_path / "whole")
    assert_same_images(whole, resumed)
    ours, theirs = visible(out), visible(tmp_path / "whole")
    assert all(ours[name] == theirs[name] for name in theirs if name.endswith((".fits", ".ecsv")))


def test_ctrl_c_ends_a_task_that_would_go_on_and_keeps_earlier_products(field_frames, tmp_path):
    plain_coadd(field_frames, output=tmp_path / "out")
    before = visible(tmp_path / "out")
    with held_run(field_frames, tmp_path, "--overwrite") as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
        errors = process.stderr.read()
    assert "--resume" in errors
    assert "Traceback" not in errors
    assert visible(tmp_path / "out") == before


@pytest.mark.parametrize("saves", [2, 4, 7])
def test_hires_resumes_to_the_same_bits(field, field_frames, tmp_path, monkeypatch, saves):
    keywords = {
        "prf": field / "prf.fits",
        "size": 96,
        "deconvolver": {"plugin": "mcm", "iterations": 12, "converge": False},
    }
    whole, save, calls = awaic.coadd(field_frames, **keywords), Job.save, []

    def failing(job, state):
        calls.extend([state] * (job._folder.path.name == "deconvolver"))
        if len(calls) == saves:
            raise KeyboardInterrupt  # after the iteration has written its images, and before it is recorded
        save(job, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "save", failing)
        awaic.coadd(field_frames, output=tmp_path, **keywords)
    resumed = awaic.coadd(field_frames, output=tmp_path, resume=True, **keywords)
    assert_same_images(whole, resumed)
    assert resumed.metrics == whole.metrics
    assert resumed.notes == whole.notes


def test_a_full_disk_leaves_earlier_products_whole_and_the_work_resumable(field_frames, tmp_path, monkeypatch):
    plain_coadd(field_frames[:2], output=tmp_path)
    before = visible(tmp_path)

    def full(path, *_):
        path.write_bytes(b"SIMPLE  =")
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("awaic._run.store.write_image", full)
        plain_coadd(field_frames, output=tmp_path, overwrite=True)
    assert visible(tmp_path) == before
    monkeypatch.setattr("awaic._run.coaddition.coadd", None)
    assert plain_coadd(field_frames, output=tmp_path, overwrite=True, resume=True).cards["NUMFRMS"][0] == 6


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path, monkeypatch):
    folder = Folder(tmp_path, durable=True)
    with monkeypatch.context() as patch:
        patch.setattr("awaic._engine.workspace.CHECKPOINT_VERSION", 99)
        folder.save("state", {"step": 1})
    with pytest.raises(awaic.InputError, match="newer awaic"):
        folder.load("state")
    (tmp_path / "state.npz").write_bytes(b"PK\3\4")
    with pytest.raises(awaic.InputError, match="damaged"):
        folder.load("state")


def test_resume_with_nothing_to_resume_starts_afresh(field_frames, tmp_path, caplog):
    assert "coadd-int" in plain_coadd(field_frames, output=tmp_path, resume=True)
    assert "no stopped run" in caplog.text
