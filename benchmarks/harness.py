"""Measuring things side by side, so that a change in the machine's speed touches all of them alike."""

import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    ours: float
    rival: float | None
    unit: str
    against: str
    target: str


class Needs(NamedTuple):
    """What a benchmark takes of the machine at its peak."""

    memory_gb: float
    disk_gb: float = 0.1  # in the temporary folder
    descriptors: int = 64  # open files and sockets, in one process


def state_needs(name: str, needs: Needs) -> None:
    """Say what a benchmark needs, and stop if this machine has less."""
    memory, disk, descriptors = needs
    print(
        f"{name} needs {memory:g} GB of memory, {disk:g} GB of disk and {descriptors:,} file descriptors",
        file=sys.stderr,
    )
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= most < descriptors:
        sys.exit(f"this machine allows {most:,} file descriptors; raise the hard limit (ulimit -Hn)")
    if 0 <= allowed < descriptors:
        resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, most))
    if (free := shutil.disk_usage(tempfile.gettempdir()).free / 1e9) < disk:
        sys.exit(f"{tempfile.gettempdir()} has {free:.1f} GB free; set TMPDIR to a folder with more")
    if (available := _available_memory_gb()) < memory:
        sys.exit(f"this machine has {available:.1f} GB of memory available")


def _available_memory_gb() -> float:
    """Only Linux says; elsewhere the benchmark goes ahead."""
    info = Path("/proc/meminfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("MemAvailable:"):
            return int(line.split()[1]) * 1024 / 1e9
    return float("inf")


def peak_memory_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def cpu_ms(pid: int) -> float:
    """What a process has taken so far, in all the threads that it has had."""
    process_clock = (~pid << 3) | 2  # as clock_getcpuclockid makes it on Linux
    return 1000 * time.clock_gettime(process_clock)


def read_kb(pid: int) -> float:
    """What a process has read so far, from files and sockets."""
    return int(Path(f"/proc/{pid}/io").read_text().split()[1]) / 1e3


def alternate(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """Run the measures in turn, `rounds` times over, and give each one's median."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]
