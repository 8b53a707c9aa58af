"""Refuses a run that cannot fit in memory before any of it is built."""

import contextlib
import os
from pathlib import Path

from boxfleet.units import show_bytes
from boxfleet_wire.errors import InputError

# Rough costs in bytes, on the low side: only what surely cannot fit is refused.
_COSTS = {
    "requests": (64, "--length, --load or --boxes"),
    "chunk_requests": (120, "--length, --load or --boxes, or raise --chunk"),
    "chunks": (100, "--titles, or raise --chunk"),
    "titles": (400, "--titles or --segments"),
    "boxes": (600, "--boxes"),
    "copies": (120, "--boxes, --storage or --segments"),
    "streams": (200, "--boxes, --slots or --segments"),
    "swaps": (200, "--drift or --length"),
    "faults": (400, "the rate of [churn] or --length"),
}


def memory_bytes() -> int:
    """The machine's memory, or the container's share of it."""
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def check_fits(**counts: float) -> None:
    needs = {name: count * _COSTS[name][0] for name, count in counts.items()}
    if (needed := sum(needs.values())) > (available := memory_bytes()):
        largest = max(needs, key=needs.__getitem__)
        raise InputError(
            f"this run has about {counts[largest]:,.0f} {largest.replace('_', ' ')} and needs over "
            f"{show_bytes(needed)} of memory, but there is {show_bytes(available)}; "
            f"lower {_COSTS[largest][1]}"
        )
