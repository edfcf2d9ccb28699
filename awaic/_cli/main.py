"""The command line. Everything heavy is imported inside the commands, so that --help is instant."""

import ctypes
import gc
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from awaic._engine import forks
from awaic._errors import AwaicError, InputError
from awaic._version import __version__

if TYPE_CHECKING:
    from awaic._config.settings import Settings

_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Frames = Annotated[
    list[str] | None, typer.Argument(metavar="[FRAME]...", help="FITS files, folders, quoted globs, or @list.txt.")
]
Config = Annotated[Path | None, typer.Option("-c", "--config", metavar="FILE", help="Options, as `awaic init` writes.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Any option. May be repeated.")
]
Prf = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE|FWHM|stars",
        help='PRF files (a quoted glob, or repeat it); a FWHM such as "6 arcsec" or 2.5px; or "stars" to measure it.',
    ),
]
Hires = Annotated[bool, typer.Option("--hires", help="Also make the HiRes model, a sharper image.")]
PixelScale = Annotated[
    str | None, typer.Option(metavar="ANGLE", help='Such as "1.375 arcsec". Default: half the input\'s.')
]
Center = Annotated[str | None, typer.Option(metavar='"RA DEC"', help="In degrees, or sexagesimal.")]
Size = Annotated[str | None, typer.Option(metavar="SIZE", help='Such as 2048, 2048x1024 or "30 arcmin".')]
Split = Annotated[
    str | None, typer.Option(metavar="band|epoch|band,epoch", help="A co-add for each group, all on one grid.")
]
Follow = Annotated[
    Path | None, typer.Option(metavar="TABLE", help="Stack on a moving object, whose track has mjd, ra and dec.")
]
Memory = Annotated[str | None, typer.Option(metavar="SIZE", help='The memory limit. Default: "2 GB".')]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Default: the cores that are available.")]
SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Leave out files that cannot be used, instead of stopping.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run wrote.")]
Quiet = Annotated[bool, typer.Option("-q", "--quiet", help="Show only warnings and errors.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"awaic {__version__}")
        raise typer.Exit


@app.callback()
def _awaic(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Turn overlapping FITS frames into a calibrated co-add and, on request, a sharper model of the sky (HiRes)."""


@app.command()
def run(
    frames: Frames = None,
    config: Config = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="For the products. Default: awaic-out.")
    ] = None,
    assignments: Assignments = None,
    prf: Prf = None,
    hires: Hires = False,
    pixel_scale: PixelScale = None,
    center: Center = None,
    size: Size = None,
    split: Split = None,
    follow: Follow = None,
    memory: Memory = None,
    threads: Threads = None,
    skip_bad: SkipBad = False,
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from where a stopped run got to.")] = False,
    quiet: Quiet = False,
) -> None:
    """Co-add frames."""
    flags = {
        "input": {"frames": frames, "prf": prf, "skip_bad": skip_bad},
        "grid": {"pixel_scale": pixel_scale, "center": center, "size": size},
        "output": {"directory": output, "overwrite": overwrite, "split": split},
        "run": {"memory": memory, "threads": threads, "resume": resume},
    }
    _execute(_settings(config, assignments, flags, hires, follow), quiet)


@app.command()
def inspect(
    frames: Frames = None,
    config: Config = None,
    assignments: Assignments = None,
    prf: Prf = None,
    hires: Hires = False,
    pixel_scale: PixelScale = None,
    center: Center = None,
    size: Size = None,
    split: Split = None,
    follow: Follow = None,
    memory: Memory = None,
    threads: Threads = None,
    skip_bad: SkipBad = False,
) -> None:
    """Show what a run would use, without doing it."""
    from awaic._cli.inspection import show_plan

    flags = {
        "input": {"frames": frames, "prf": prf, "skip_bad": skip_bad},
        "grid": {"pixel_scale": pixel_scale, "center": center, "size": size},
        "output": {"split": split},
        "run": {"memory": memory, "threads": threads},
    }
    show_plan(_settings(config, assignments, flags, hires, follow))


@app.command()
def fetch(
    target: Annotated[str, typer.Argument(metavar="TARGET", help='A name such as M51, or "202.47 47.195".')],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="For the frames.")],
    size: Annotated[str, typer.Option(metavar="ANGLE", help="The side of the cutouts.")] = "10 arcmin",
    band: Annotated[list[str] | None, typer.Option(metavar="W1,W2", help="Default: all.")] = None,
    phase: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="4-band, 3-band, post-cryo or neowise. Default: all.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="Such as 2014-06-30, or an MJD.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="The last day.")] = None,
    max_frames: Annotated[int | None, typer.Option(metavar="N", help="In each band, spread over time.")] = None,
    archive: Annotated[str, typer.Option(metavar="NAME", help="An archive plugin.")] = "wise",
    archive_url: Annotated[str | None, typer.Option(metavar="URL", help="A mirror of the archive.")] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Of silence, before asking again.")] = 60,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say how much there is.")] = False,
    quiet: Quiet = False,
) -> None:
    """Download WISE frames of a target. Run again, it gets only what is missing."""
    keywords = {key: value for key, value in locals().items() if key != "quiet"}
    from awaic._cli.console import logging_to_console
    from awaic._fetch.api import fetch as download

    try:
        with logging_to_console(quiet):
            download(**keywords)
    except KeyboardInterrupt:
        raise AwaicError("interrupted. The same command goes on with the frames that are missing.") from None


@app.command()
def demo(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="For the products, with the frames in DIR/input.")
    ] = Path("awaic-demo"),
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a small WISE-like field, and run it."""
    from awaic._cli.demo import write_demo

    config = write_demo(output.expanduser(), overwrite)
    if not quiet:
        typer.echo(f"Simulated a field in {config.parent}. Now: awaic run -c {config}", err=True)
    _execute(_settings(config, None, {"output": {"overwrite": overwrite}}, False), quiet)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Default: stages.toml.")] = Path("stages.toml"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write the default pipeline as a commented stages.toml."""
    package = Path(__file__).parents[1]
    # The wheel holds a copy. In a checkout the one source is at the top.
    source = next(path for path in (package / "stages.toml", package.parent / "stages.toml") if path.exists())
    text = source.read_bytes()
    try:
        with file.open("wb" if overwrite else "xb") as target:
            target.write(text)
    except FileExistsError:
        raise InputError(f"{file} exists; --overwrite replaces it") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written ({error.strerror})") from error
    typer.echo(f"Wrote {file}. Name the frames in it, then: awaic run -c {file}")


@app.command()
def plugins(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A plugin or a section.")] = None,
) -> None:
    """List the plugins and their options."""
    from awaic._cli.catalogue import catalogue

    typer.echo(catalogue(name))


def _settings(
    config: Path | None, assignments: list[str] | None, flags: dict[str, Any], hires: bool, follow: Path | None = None
) -> "Settings":
    from awaic._config.settings import Settings, parse_assignment

    settings = Settings()
    if config:
        settings.read(config)
    layer: dict[str, dict[str, Any]] = {}
    for section, key, value in map(parse_assignment, assignments or ()):
        earlier = layer.setdefault(section, {}).get(key)
        layer[section][key] = earlier | value if isinstance(earlier, dict) and isinstance(value, dict) else value
    for section, keys in flags.items():
        layer.setdefault(section, {}).update(
            {k: v for k, v in keys.items() if v is not None and v is not False and v != []}
        )
    settings.update(layer)
    if follow:
        settings.follow(follow)
    if hires:
        settings.turn_on_hires()
    return settings


def _execute(settings: "Settings", quiet: bool) -> None:
    from awaic._cli.console import logging_to_console, summary
    from awaic._run.pipeline import Pipeline

    if "directory" not in settings.sections["output"]:
        settings.update({"output": {"directory": "awaic-out"}})
    try:
        with logging_to_console(quiet):
            result = Pipeline._from_settings(settings)._run_in_directory()
    except KeyboardInterrupt:
        raise AwaicError("interrupted. The same command with --resume goes on from the last checkpoint.") from None
    if not quiet:
        typer.echo(summary(result))


def program() -> None:
    """`main`, in a process that is all ours."""
    # Importing makes a million objects and no garbage. Searching them, as they come and at exit, takes half a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    forks.allowed = True
    _keep_freed_memory()
    try:
        main()
    except SystemExit as end:
        # Python would wait for a cancelled task that is still compiling.
        if end.code and any(thread.name.startswith("awaic_") for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(int(end.code))
        raise
    finally:
        gc.freeze()


def _keep_freed_memory() -> None:
    """glibc hands each freed image back to the system, which then has to clear its pages again for the next."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_MMAP_THRESHOLD, 16 << 20)
        set_option(_M_TRIM_THRESHOLD, 32 << 20)


def main() -> None:
    """Exit with 0 when done, 2 for bad usage or input, and 1 otherwise."""
    # Tiles are the unit of parallel work. Threads inside BLAS would only fight them, and reserve memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        # A name that the stream's encoding lacks is escaped.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # As `python -m` does, but last: "module:Class" finds a module in the current directory, and shadows nothing.
    sys.path.append(str(Path.cwd()))
    try:
        app(prog_name="awaic")
    except (AwaicError, OSError, MemoryError) as error:
        if os.environ.get("AWAIC_TRACEBACK"):
            raise
        from awaic._cli.console import printable

        typer.echo(f"awaic: error: {printable(_cause(error))}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the machine ran out of memory: set a lower --memory"
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}. Earlier products are whole, and --resume goes on from here."
    hint = "\nAWAIC_TRACEBACK=1 shows where." if error.__cause__ and not isinstance(error, InputError) else ""
    return f"{error}{hint}"
