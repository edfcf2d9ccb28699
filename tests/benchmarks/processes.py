"""Timing whole processes."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from workloads import Workload

# The peak that the kernel reports for a child is at least its parent's size, so a small process stands between.
_LAUNCHER = """
import os, resource, sys
if handles := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_NOFILE, (handles, handles))
quiet = [(os.POSIX_SPAWN_DUP2, 2, 1)]
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ, file_actions=quiet), 0)
print(usage.ru_maxrss * 1024)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: float
    stolen: float
    """The share of the time in which the host of a virtual machine withheld cores that had work."""
    steps: dict[str, float] = field(default_factory=dict)


def timed(command: Iterable, cwd: Path | None = None, handles: int = 0, **variables: str) -> Run:
    launch = [sys.executable, "-S", "-c", _LAUNCHER, str(handles), *map(str, command)]
    ticks, started = _ticks(), time.perf_counter()
    done = subprocess.run(launch, cwd=cwd, env=os.environ | variables, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if done.returncode:
        sys.exit(f"{' '.join(launch[5:10])} ... failed:\n{done.stderr[-3000:]}")
    working, stolen = (now - before for now, before in zip(_ticks(), ticks, strict=True))
    return Run(seconds, float(done.stdout), stolen / max(working + stolen, 1))


def _ticks() -> tuple[int, int]:
    user, nice, system, _, _, _, _, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system, stolen


def awaic(arguments: Iterable, scratch: Path, handles: int = 0, **variables: str) -> Run:
    """`awaic run`, into a new directory under `scratch`."""
    with tempfile.TemporaryDirectory(dir=scratch) as output:
        run = timed([sys.executable, "-m", "awaic", "run", *arguments, "-o", output], handles=handles, **variables)
        return replace(run, steps=json.loads(Path(output, "result.json").read_text())["timings"])


def on(workload: Workload, *settings: str, count: int | None = None) -> list:
    """The arguments for a workload's frames and grid, and for some options."""
    return [*workload.frames[:count], *flags(f"grid.header={workload.grid}", *settings)]


def flags(*settings: str) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def medians(cases: dict[str, tuple[Callable[[], Run], int]]) -> dict[str, Run]:
    """The median run of each case. The repeats go in rounds, so that a slow spell of the machine touches all alike."""
    runs: dict[str, list[Run]] = {name: [] for name in cases}
    for number in range(max(repeats for _, repeats in cases.values())):
        for name, (case, repeats) in cases.items():
            if number < repeats:
                runs[name].append(case())
                print(f"{name}: {runs[name][-1]}", file=sys.stderr, flush=True)
    middles = {name: statistics.median_low(run.seconds for run in each) for name, each in runs.items()}
    return {name: next(run for run in each if run.seconds == middles[name]) for name, each in runs.items()}


def keep_two_cores() -> str:
    """Hold this process and its children to two cores, and describe the machine."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    facts = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", facts)
    vectors = next((name for name in ("avx512f", "avx2") if name in facts), "")
    return f"Two cores of {model[1] if model else platform.machine()} {vectors}, Python {platform.python_version()}"


def print_table(columns: Iterable[str], rows: Iterable[Iterable]) -> None:
    names = list(columns)
    print("\n|", " | ".join(names), "|\n|" + "---|" * len(names))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
