"""Against real dask processes on loopback."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from slow_plugins import Fatal, Gated
from support import assert_same_images, plain_coadd, wait_until, with_tests_importable

import awaic
from awaic.testing import Camera, Sky

distributed = pytest.importorskip("distributed")


@contextmanager
def running(*arguments, env=None):
    process = subprocess.Popen([sys.executable, "-m", "dask", *map(str, arguments)], env=env, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def worker(address, folder, env=None):
    options = ["--nthreads", 2, "--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--local-directory", folder]
    return running("worker", address, *options, "--dashboard-address", "127.0.0.1:0", env=env)


@contextmanager
def scheduler_process(folder):
    file = folder / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with running("scheduler", *options, "--scheduler-file", file) as process:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield process, json.loads(file.read_text())["address"]


@pytest.fixture
def scheduler(tmp_path):
    with scheduler_process(tmp_path) as (_, address):
        yield address


def test_every_stage_gives_the_threaded_result_even_if_a_worker_dies(scheduler, field, field_frames, tmp_path):
    env = with_tests_importable()
    options = {"prf": field / "prf.fits", "size": 600, "deconvolver": {"plugin": "mcm", "iterations": 6}}
    threaded = awaic.coadd(field_frames, interpolator="area", **options)
    with (
        worker(scheduler, tmp_path, env) as first,
        worker(scheduler, tmp_path, env) as second,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        fatal = Fatal(marker=tmp_path / "killed")
        clustered = awaic.coadd(
            field_frames, interpolator=fatal, scheduler=scheduler, output=tmp_path / "out", **options
        )
        assert sorted([first.poll(), second.poll()], key=bool) == [None, -9]
        assert_same_images(threaded, clustered)

        in_memory = list(Camera().observe(Sky(level=5), 3))
        assert_same_images(plain_coadd(in_memory), plain_coadd(in_memory, scheduler=client))
        assert client.status == "running"


def test_a_worker_without_the_plugin_is_named(scheduler, field_frames, tmp_path):
    with worker(scheduler, tmp_path), distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
        with pytest.raises(awaic.InputError, match=r"worker at tcp://127\.0\.0\.1:\d+ cannot import .*slow_plugins"):
            plain_coadd(field_frames, interpolator=Fatal(marker=tmp_path / "never"), scheduler=scheduler)


def test_a_scheduler_that_is_lost_ends_the_run(field_frames, tmp_path):
    (tmp_path / "hold").touch()
    with scheduler_process(tmp_path) as (process, address), worker(address, tmp_path, with_tests_importable()):
        killer = threading.Thread(target=lambda: (wait_until((tmp_path / "waiting").exists), process.kill()))
        killer.start()
        with pytest.raises(awaic.AwaicError, match="scheduler was lost"):
            plain_coadd(field_frames, interpolator=Gated(folder=tmp_path, free_tiles=0), scheduler=address)
        killer.join()


def test_a_scheduler_without_workers(scheduler, field_frames, monkeypatch):
    monkeypatch.setattr("awaic._engine.cluster._FIRST_WORKER_SECONDS", 0.5)
    with pytest.raises(awaic.InputError, match="has no workers"):
        plain_coadd(field_frames, scheduler=scheduler)


def test_an_unreachable_scheduler(field_frames, tmp_path, monkeypatch):
    monkeypatch.setattr("awaic._engine.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held but not listening, so nothing else can be there
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(awaic.InputError, match=f"no dask scheduler answers at {address}"):
            plain_coadd(field_frames, scheduler=address, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_local_cluster(field_frames):
    assert_same_images(plain_coadd(field_frames), plain_coadd(field_frames, scheduler="local", threads=2))
