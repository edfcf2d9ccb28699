"""Print the speed tables of docs/benchmarks.md: awaic and its peers, as whole processes."""

import argparse
import compileall
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import peers
import workloads
from processes import Run, awaic, flags, keep_two_cores, medians, on, print_table, timed

ALONE = ("astrometry.plugin=none", "background.plugin=none", "outliers.plugin=none", "qa.plugin=none")
PLAIN = ("deconvolver.converge=false", "deconvolver.accelerate=false", "deconvolver.suppress_ringing=false")
FIRST_RELEASE = "34a132c"
FEW, MANY = 2, 6
SUBSET = 4
BILINEAR, LANCZOS = "SWarp's resampling, bilinear", "SWarp's resampling, Lanczos3"
DEFAULT = "tile: default pipeline with a PRF"
TARGETS = [
    ("night: default pipeline", "Siril", 2),
    ("cutouts: default pipeline", "cutouts: 0.1.0", 3),
    ("cutouts: `--hires`", "cutouts: 0.1.0 with 40 iterations", 8),
    ("irac: one `mcm` iteration", "irac, 0.1.0: one `mcm` iteration", 3),
    ("tile: `area` alone", BILINEAR, 6.5),
    ("tile: `area` alone", "drizzle", 10),
    ("tile: `prf` alone", LANCZOS, 6.5),
    ("tile: `lanczos` alone", LANCZOS, 2),
    (DEFAULT, LANCZOS, 3),
    ("tile: one `mcm` iteration", LANCZOS, 10),
    (f"tile: `area` alone, {SUBSET} frames", f"reproject, {SUBSET} frames", ""),
    (f"tile: `area` alone, {SUBSET} frames", f"Montage, {SUBSET} frames", ""),
]

Cases = dict[str, tuple[Callable[[], Run], int]]


def first_release(work: Path) -> dict[str, str]:
    """The environment in which `python -m awaic` is the first release, taken from the repository's history."""
    (folder := work / FIRST_RELEASE).mkdir(parents=True, exist_ok=True)
    archive = ["git", "-C", Path(__file__).parents[2], "archive", FIRST_RELEASE, "awaic", "plugins"]
    subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
    compileall.compile_dir(folder, quiet=1)
    return {"PYTHONPATH": f"{folder}{os.pathsep}{folder / 'plugins'}", "PYTHONSAFEPATH": "1"}


def _iterations(name: str, arguments: list) -> dict[str, list]:
    settings = {count: ("deconvolver.plugin=mcm", *PLAIN, f"deconvolver.iterations={count}") for count in (FEW, MANY)}
    return {f"{name}: {count} `mcm` iterations": [*arguments, *flags(*each)] for count, each in settings.items()}


def tile_cases(tile: workloads.Workload, ram: Path, repeats: int) -> Cases:
    prf = f"input.prf={tile.prf}"
    arguments = {
        "tile: `area` alone": on(tile, *ALONE),
        "tile: `prf` alone": on(tile, *ALONE, prf),
        "tile: `lanczos` alone": on(tile, *ALONE, "interpolator.plugin=lanczos"),
        DEFAULT: on(tile, prf),
        **_iterations("tile", on(tile, *ALONE, prf)),
        f"tile: `area` alone, {SUBSET} frames": on(tile, *ALONE, count=SUBSET),
    }
    return {name: (partial(awaic, each, ram), repeats) for name, each in arguments.items()}


def real_prf_cases(work: Path, data: Path, ram: Path, repeats: int) -> Cases:
    old = first_release(work)
    cutouts = on(workloads.cutouts(work, data), f"input.prf={data}/wise-psf/psf_model_w1.fits", "prf.oversampling=1")
    irac = [*sorted(data.glob("irac-ch1-dither/*.fits")), "--prf", data / "irac-prf" / "irac_ch1_flight.fits"]
    # So that no timed run of it compiles.
    awaic([*irac, "--size", 100, *flags("deconvolver.plugin=mcm", "deconvolver.iterations=2")], ram, **old)
    forty = [*cutouts, "--hires", *flags("deconvolver.converge=false")]
    return {
        "cutouts: default pipeline": (partial(awaic, cutouts, ram), repeats),
        "cutouts: 0.1.0": (partial(awaic, cutouts, ram, **old), repeats),
        "cutouts: `--hires`": (partial(awaic, [*cutouts, "--hires"], ram), repeats),
        "cutouts: 0.1.0 with 40 iterations": (partial(awaic, forty, ram, **old), 1),
        **{name: (partial(awaic, each, ram), repeats) for name, each in _iterations("irac", irac).items()},
        **{k: (partial(awaic, each, ram, **old), repeats) for k, each in _iterations("irac, 0.1.0", irac).items()},
    }


def peer_cases(tile: workloads.Workload, night: workloads.Workload, ram: Path, repeats: int) -> Cases:
    count = len(tile.frames)
    return {
        "Siril": (partial(peers.siril, night, ram), repeats),
        "Only reading and writing": (partial(peers.package, "floor", tile, ram, count), repeats),
        BILINEAR: (partial(peers.swarp, tile, ram, "BILINEAR"), repeats),
        LANCZOS: (partial(peers.swarp, tile, ram, "LANCZOS3"), repeats),
        "drizzle": (partial(peers.package, "drizzle", tile, ram, count), 1),
        f"reproject, {SUBSET} frames": (partial(peers.package, "reproject", tile, ram, SUBSET), 1),
        f"Montage, {SUBSET} frames": (partial(peers.package, "montage", tile, ram, SUBSET), 1),
    }


def start_up_cases(ram: Path, data: Path | None, repeats: int) -> Cases:
    def cold(case: Callable[..., Run]) -> Run:
        with tempfile.TemporaryDirectory() as cache:
            return case(NUMBA_CACHE_DIR=cache)

    def demo(**variables: str) -> Run:
        with tempfile.TemporaryDirectory(dir=ram) as folder:
            return timed([sys.executable, "-m", "awaic", "demo", "-o", folder], **variables)

    imports = "import astropy.io.fits, astropy.wcs, numba"
    cases = {
        "`awaic --help`": (partial(timed, [sys.executable, "-m", "awaic", "--help"]), repeats),
        "Importing astropy and numba": (partial(timed, [sys.executable, "-c", imports]), repeats),
        "`awaic demo`": (demo, repeats),
        "`awaic demo`, first use": (partial(cold, demo), 1),
    }
    if data:
        neowise = partial(awaic, sorted(data.glob("neowise-l1b-w2/*.fits")), ram)
        cases |= {
            "Three NEOWISE frames": (neowise, repeats),
            "Three NEOWISE frames, first use": (partial(cold, neowise), 1),
        }
    return cases


def report(runs: dict[str, Run]) -> None:
    seconds = {name: run.seconds for name, run in runs.items()}
    for name in (name for name in ("tile", "irac", "irac, 0.1.0") if f"{name}: {FEW} `mcm` iterations" in runs):
        few, many = (runs[f"{name}: {count} `mcm` iterations"].steps["deconvolver"] for count in (FEW, MANY))
        seconds[f"{name}: one `mcm` iteration"] = (many - few) / (MANY - FEW)
    print_table(
        ("awaic", "Seconds", "Against", "Seconds", "Times as fast", "Target"),
        (
            (ours, f"{seconds[ours]:.2f}", peer, f"{seconds[peer]:.2f}", f"{seconds[peer] / seconds[ours]:.1f}", target)
            for ours, peer, target in TARGETS
            if ours in seconds and peer in seconds
        ),
    )
    print_table(
        ("Run", "Seconds", "Peak memory, GB", "Stolen"),
        (
            (name, f"{run.seconds:.2f}", f"{run.peak_bytes / 1e9:.2f}", f"{run.stolen:.0%}")
            for name, run in runs.items()
        ),
    )
    for name in (name for name in runs if "default pipeline" in name):
        print(f"\nSeconds in {name}:", ", ".join(f"{step} {time:.1f}" for step, time in runs[name].steps.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "awaic-benchmarks"), help="for inputs")
    parser.add_argument("--ram", type=Path, default=Path("/dev/shm"), help="a RAM disk with 6 GB free, for outputs")
    parser.add_argument("--frames", type=int, default=96)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-peers", action="store_true", help="time awaic alone")
    parser.add_argument("--only", help="just time the runs whose names match this regular expression")
    options = parser.parse_args()
    data = Path(folder).absolute() if (folder := os.environ.get("AWAIC_TEST_DATA")) else None
    print(keep_two_cores() + ("" if data else ". AWAIC_TEST_DATA is not set, so the rows on real files are left out."))
    for package in ("awaic", "awaic_stages", "awaic_instruments"):
        compileall.compile_dir(import_module(package).__path__[0], quiet=1)
    work, ram, repeats = options.work.absolute(), options.ram, options.repeats
    tile, night = workloads.tile(work, options.frames), workloads.night(work)
    # So that no timed run compiles.
    for settings in (
        ("deconvolver.plugin=mcm",),
        ("deconvolver.plugin=two-channel",),
        ("interpolator.plugin=lanczos",),
    ):
        awaic([*tile.frames[:6], "--size", 300, "--prf", tile.prf, *flags(*settings)], ram)
    cases: Cases = {"night: default pipeline": (partial(awaic, night.frames, ram), repeats)}
    cases |= {} if options.no_peers else peer_cases(tile, night, ram, repeats)
    cases |= tile_cases(tile, ram, repeats) | start_up_cases(ram, data, repeats)
    cases |= real_prf_cases(work, data, ram, repeats) if data else {}
    report(medians({name: case for name, case in cases.items() if re.search(options.only or "", name)}))
    for script, *words in () if options.only else (("kernels.py",), ("scale.py", "--work", work)):
        subprocess.run([sys.executable, Path(__file__).with_name(script), *words], check=True)


if __name__ == "__main__":
    main()
