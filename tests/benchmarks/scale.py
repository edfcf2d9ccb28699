"""Print the table of docs/large-runs.md: peak memory and time of the default pipeline under a memory limit."""

import argparse
import os
import tempfile
from pathlib import Path

import workloads
from processes import awaic, keep_two_cores, on, print_table

HIRES = ("deconvolver.plugin=two-channel",)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "awaic-benchmarks"), help="30 GB free")
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    options = parser.parse_args()
    work = options.work.absolute()
    print(keep_two_cores())
    # The name, the workload, how many of its frames, the limit in GB, the file handles, and further options.
    cases = [
        ("Tile, 10 frames", workloads.tile, 10, 1, 0, ()),
        ("Tile, 96 frames", workloads.tile, 96, 1, 0, ()),
        ("Tile, 10 frames, with HiRes", workloads.tile, 10, 1, 0, HIRES),
        ("One spot, 500 frames of 64 pixels, 64 file handles", workloads.spot, 500, 1, 64, ()),
        ("One spot, 5,000 frames of 64 pixels, 64 file handles", workloads.spot, 5000, 1, 64, ()),
        ("Mosaic of 16,000 x 16,000 pixels, 186 frames", workloads.mosaic, 186, 2, 0, ()),
    ]
    if data := os.environ.get("AWAIC_TEST_DATA"):
        cutouts = lambda work: workloads.cutouts(work, Path(data), 4000)  # noqa: E731
        real = (f"input.prf={data}/wise-psf/psf_model_w1.fits", "prf.oversampling=1")
        cases += [("Tile, 96 frames, with W1's real PSF", workloads.tile, 96, 2, 0, real)]
        cases += [(f"Cutouts, {count:,} frames", cutouts, count, 2, 0, real) for count in (400, 4000)]

    def rows():
        for name, make, count, limit, handles, settings in (case for case in cases if options.only in case[0]):
            workload = make(work)
            arguments = on(workload, f"input.prf={workload.prf}", f"run.memory={limit} GB", *settings, count=count)
            run = awaic(arguments, work, handles)
            yield name, limit, f"{run.peak_bytes / 1e9:.2f}", f"{run.seconds:.0f}", f"{1e3 * run.seconds / count:.0f}"

    print_table(("Run", "Limit, GB", "Peak, GB", "Seconds", "ms a frame"), rows())


if __name__ == "__main__":
    main()
