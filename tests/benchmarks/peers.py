"""The other co-adders, each as its users would run it. As a script: peers.py NAME WORKLOAD FRAMES OUTPUT."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from processes import Run, timed
from workloads import Workload, uncertainty_of


def swarp(workload: Workload, scratch: Path, kernel: str) -> Run:
    """On two threads, with no background step. It gets no uncertainty frames, which would slow it."""
    program = shutil.which("SWarp") or shutil.which("swarp") or sys.exit("SWarp is needed: Debian's package swarp")
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        grid = fits.Header.fromtextfile(workload.grid)
        # SWarp's own CD matrix, at the frames' pixel size, would override CDELT.
        grid.update(CD1_1=grid.pop("CDELT1"), CD1_2=0.0, CD2_1=0.0, CD2_2=grid.pop("CDELT2"))
        grid.totextfile(Path(folder, "coadd.head"), endcard=True)
        options = {"RESAMPLING_TYPE": kernel, "COMBINE": "N"}
        options |= {"SUBTRACT_BACK": "N", "RESAMPLE_DIR": folder, "NTHREADS": "2", "VERBOSE_TYPE": "QUIET"}
        options |= {"WRITE_XML": "N", "MEM_MAX": "2048"}
        flags = [word for key, value in options.items() for word in (f"-{key}", value)]
        run = timed([program, *workload.frames, *flags], cwd=Path(folder))
        made = fits.getheader(next(Path(folder).glob("*.resamp.fits")))
        if not np.isclose(made["CD2_2"], grid["CD2_2"]):
            sys.exit("SWarp did not use the workload's grid")
        return run


def siril(workload: Workload, scratch: Path) -> Run:
    """Registering and stacking, on two threads. The frames already have the names of a sequence."""
    program = shutil.which("siril-cli") or sys.exit("Siril is needed: Debian's package siril")
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        for n, frame in enumerate(workload.frames, 1):
            Path(folder, f"light_{n:05}.fit").symlink_to(frame)
        steps = ("requires 1.0.0", "setcpu 2", "register light", "stack r_light rej 3 3 -norm=addscale -out=stack")
        Path(folder, "night.ssf").write_text("\n".join(steps) + "\n")
        run = timed([program, "-d", folder, "-s", Path(folder, "night.ssf")], HOME=folder)
        if not Path(folder, "stack.fit").exists():
            sys.exit("Siril made no stack")
        return run


def package(name: str, workload: Workload, scratch: Path, count: int) -> Run:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        return timed([sys.executable, __file__, name, workload.folder, count, folder])


def _drizzle(frames: list[Path], grid: Path, output: Path) -> None:
    from drizzle.resample import Drizzle
    from drizzle.utils import calc_pixmap

    target = WCS(fits.Header.fromtextfile(grid))
    coadd = Drizzle(kernel="square", out_shape=target.array_shape, disable_ctx=True)
    for frame in frames:
        data, header = fits.getdata(frame, header=True)
        weights = fits.getdata(uncertainty_of(frame)) ** np.float32(-2)
        coadd.add_image(data.astype("f4"), 1.0, calc_pixmap(WCS(header), target), weight_map=weights)
    fits.writeto(output / "int.fits", coadd.out_img, target.to_header())
    fits.writeto(output / "weight.fits", coadd.out_wht, target.to_header())


def _reproject(frames: list[Path], grid: Path, output: Path) -> None:
    from reproject import reproject_interp
    from reproject.mosaicking import reproject_and_coadd

    header = fits.Header.fromtextfile(grid)
    images = reproject_and_coadd(
        list(map(str, frames)), header, reproject_function=reproject_interp, roundtrip_coords=False
    )
    for name, image in zip(("int", "cov"), images, strict=True):
        fits.writeto(output / f"{name}.fits", image.astype("f4"), header)


def _montage(frames: list[Path], grid: Path, output: Path) -> None:
    from MontagePy import main as montage

    projected, table = output / "projected", str(output / "images.tbl")
    projected.mkdir()
    outcomes = [montage.mProjectQL(str(frame), str(projected / frame.name), str(grid)) for frame in frames]
    outcomes.append(montage.mImgtbl(str(projected), table))
    outcomes.append(montage.mAdd(str(projected), table, str(grid), str(output / "int.fits")))
    if failures := [outcome for outcome in outcomes if outcome["status"] != "0"]:
        sys.exit(f"Montage: {failures[0]}")


def _floor(frames: list[Path], grid: Path, output: Path) -> None:
    """Only read the inputs and write four products."""
    for frame in frames:
        fits.getdata(frame, memmap=False), fits.getdata(uncertainty_of(frame), memmap=False)
    header = fits.Header.fromtextfile(grid)
    for name in ("int", "cov", "unc", "std"):
        fits.writeto(output / f"{name}.fits", np.ones((header["NAXIS2"], header["NAXIS1"]), ">f4"), header)


if __name__ == "__main__":
    chosen = {"drizzle": _drizzle, "reproject": _reproject, "montage": _montage, "floor": _floor}[sys.argv[1]]
    inputs = Workload(Path(sys.argv[2]))
    chosen(inputs.frames[: int(sys.argv[3])], inputs.grid, Path(sys.argv[4]))
