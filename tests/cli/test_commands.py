import os
import pty
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from support import command_line

import awaic
from awaic._config.configuration import Configuration
from awaic._config.declaration import values_of
from awaic._config.sections import SECTIONS
from awaic._config.settings import Settings, parse_assignment


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: command_line(monkeypatch, capsys, *arguments)


def test_the_demo_makes_every_product_and_does_not_overwrite(cli):
    status, summary, _ = cli("demo")
    assert status == 0
    for words in ("12 used, 0 skipped", "320 x 320 pixels", "Depth", "interpolator", "hires-int.fits", "report.html"):
        assert words in summary
    result = awaic.Result.read("awaic-demo")
    assert np.nanmax(result["hires-int"]) > 3 * np.nanmax(result["coadd-int"])
    pixels_on_grid = result["coadd-cov"].sum() / 4
    assert result.frames["outlier_fraction"].sum() * 192**2 == pytest.approx(1e-3 * pixels_on_grid, rel=0.2)
    assert cli("demo")[0] == 2


def test_the_main_job_on_real_wise_frames(cli, real_data):
    assert cli("run", *real_data.glob("neowise-l1b-w2/*.fits"), "-o", "out")[0] == 0
    header = fits.getheader("out/coadd-int.fits")
    assert (header["MAGZP"], header["BUNIT"], header["BAND"], header["NUMFRMS"]) == (19.5, "DN", 2, 3)
    assert header["MAXCOV"] == pytest.approx(3, abs=1e-3)


def test_the_command_line_beats_the_file_which_beats_the_defaults(cli, field, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/frames").symlink_to(field)
    (tmp_path / "sub/my.toml").write_text(
        '[input]\nframes = "frames/*-int-*"\n[grid]\nsize = 30\npixel_scale = "2 arcsec"\n'
        '[outliers]\nupper = 4\n[scaler]\ntarget = 19\n[output]\ndirectory = "products"\n'
    )
    sets = ["--set", "scaler.target=21", "--set", "outliers.plugin=none", "--set", "interpolator.weights=frame"]
    assert cli("run", "-c", "sub/my.toml", "--size", "40x20", "--center", "150 30", "-q", *sets) == (0, "", "")
    header = fits.getheader("sub/products/coadd-int.fits")
    assert (header["NAXIS1"], header["NAXIS2"], header["MAGZP"], header["WEIGHTS"]) == (40, 20, 21, "frame")
    assert header["CDELT2"] == pytest.approx(2 / 3600)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "grid.pixel_scal=1 arcsec"], "unknown key 'pixel_scal'. Did you mean 'pixel_scale'"),
        (["--set", "gird.size=1"], "Did you mean 'grid'"),
        (["--set", "interpolator.plugin=aera"], "Did you mean 'area'"),
        (["--set", "interpolator.plugin=none"], "cannot be none"),
        (["--set", "interpolator.weights=median"], "interpolator.weights = 'median'.*'uniform'"),
        (["--set", "deconvolver.iterations=3"], "no effect.*--hires"),
        (["--set", "threads"], "section.key=value"),
        (["--set", "input.fatal_bits=[32]"], "input.fatal_bits"),
        (["--set", "prf.radius=3"], "need a PRF"),
        (["--set", "grid.header=nothing.hdr"], "nothing.hdr"),
        (["--set", "grid.header=x.hdr", "--size", "9"], "cannot go with size"),
        (["--pixel-scale", "1.375"], "grid.pixel_scale = '1.375': needs an angle with its unit"),
        (["--pixel-scale", "-1 arcsec"], "greater than zero"),
        (["--center", "150 95"], "grid.center"),
        (["--size", "0"], "grid.size"),
        (["--threads", "0"], "run.threads"),
        (["--memory", "lots"], "run.memory"),
        (["--set", "run.scheduler=thread"], "run.scheduler"),
        (["--set", "deconvolver.plugin=mcm"], "--prf"),
        (["--set", "interpolator.plugin=prf"], "--prf"),
        (["-c", "missing.toml"], "missing.toml"),
        (["missing.fits"], "missing.fits"),
        (["missing*.fits"], "no file matches"),
    ],
)
def test_bad_input_exits_with_2_names_the_cause_and_leaves_nothing(cli, field_frames, tmp_path, arguments, message):
    status, output, errors = cli("run", field_frames[0], *arguments)
    assert (status, output) == (2, "")
    assert re.search(message, errors), errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid\n", "not valid TOML"),
        ("size = 3", r"belongs under \[grid\]"),
        ("qa = 'none'", r"write \[qa\]"),
        ("[run]\nthreads = 'two'", "run.threads"),
    ],
)
def test_a_bad_toml_file_is_named(cli, text, message):
    Path("my.toml").write_text(text)
    status, _, errors = cli("run", "-c", "my.toml")
    assert status == 2
    assert re.search(f"my.toml: .*{message}", errors), errors


@pytest.mark.parametrize(
    ("text", "value"), [("3", 3), ("true", True), ("[1, 2]", [1, 2]), ("2 GB", "2 GB"), ('"a"', "a"), ("a=b", "a=b")]
)
def test_a_set_value_is_toml_or_else_a_string(text, value):
    assert parse_assignment(f"run.key={text}") == ("run", "key", value)


def configured(path=None):
    settings = Settings()
    if path:
        settings.read(path)
    config = Configuration(settings)
    stages = {section: choice and choice.options for section, choice in config.stages.items()}
    return stages | {section: values_of(getattr(config, section)) for section in SECTIONS}


def test_init_writes_the_defaults(cli):
    assert cli("init")[0] == 0
    assert Path("stages.toml").read_text() == (Path(__file__).parents[2] / "stages.toml").read_text()
    assert configured("stages.toml") == configured()
    assert cli("init")[0] == 2


def test_every_key_that_stages_toml_suggests_exists(cli):
    cli("init")
    suggested = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", Path("stages.toml").read_text()))
    stages = configured()
    for section, keys in suggested.items():
        known = (
            SECTIONS[section].model_fields
            if section in SECTIONS
            else {*(stages.get(section) or ["plugin"]), "target", "reference"}
        )
        assert set(keys) <= set(known), section


def test_plugins_prints_the_declared_options(cli):
    status, listing, _ = cli("plugins")
    assert status == 0
    assert all(name in listing for name in ("zero-point", "overlap", "lacosmic", "mcm", "wise", "pixfrac = "))
    assert "The zero point of the products" in cli("plugins", "zero-point")[1]
    assert 'memory = "2 GB"' in cli("plugins", "run")[1]
    assert "Did you mean 'mcm'" in cli("plugins", "mcn")[2]


def test_a_terminal_gets_bars_and_a_pipe_gets_plain_lines(cli, field_frames):
    errors = cli("run", field_frames[0], "-o", "plain")[2]
    assert "Co-adding: " in errors
    assert "\x1b" not in errors
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "awaic", "run", field_frames[0], "--set", "qa.plugin=none"]
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(ours, 4096):
                shown += chunk
    assert process.returncode == 0
    assert b"\x1b[" in shown
