"""Time and peak memory of reading large traces: `python -m benchmarks.traces [ROWS] [FORMAT ...]`.

Each file is made here, read by `boxfleet trace` in a process of its own, and removed. Reading a tenth of
the rows as well shows whether the time is linear.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Row

START = 1_700_000_000
BLOCK = 100_000


def _csv(times, titles):
    return "".join(
        f"{at},video-{title},{1000 + title},1200\n" for at, title in zip(times, titles, strict=True)
    )


def _jsonl(times, titles):
    dates = np.datetime_as_string(np.array(times, "datetime64[s]")).tolist()
    return "".join(
        f'{{"time":"{at}Z","title":"video-{title}"}}\n' for at, title in zip(dates, titles, strict=True)
    )


def _combined(times, titles):
    dates = {at: time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(at)) for at in set(times)}
    return "".join(
        f'10.0.{row % 251}.{row % 241} - - [{dates[at]}] "GET /v/{title}.mp4?s={row} HTTP/1.1" '
        f'{206 if row % 2 else 200} {1000 + title} "-" "player/1.0"\n'
        for row, (at, title) in enumerate(zip(times, titles, strict=True))
    )


# name: (header, how rows are written, how many titles there can be for each row)
FORMATS = {
    "csv": ("time,title,size,duration\n", _csv, 0.1),
    "csv-all-titles-differ": ("time,title,size,duration\n", _csv, None),
    "jsonl": ("", _jsonl, 0.1),
    "combined": ("", _combined, 0.1),
}


def write(path: Path, format: str, rows: int) -> None:
    """Rows are a little out of order, as a log's are."""
    header, lines, titles_per_row = FORMATS[format]
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(header)
        for first in range(0, rows, BLOCK):
            numbers = np.arange(first, min(first + BLOCK, rows))
            times = START + numbers // 20 + rng.integers(30, size=len(numbers))
            titles = rng.random(len(numbers)) ** 3 * rows * titles_per_row if titles_per_row else numbers
            file.write(lines(times.tolist(), titles.astype(int).tolist()))


def read(format: str, rows: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "trace"), format, rows)
        command = [sys.executable, "-m", "boxfleet", "trace", str(path), "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            facts = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
    assert facts["rows"] == rows and not any(skip["broken"] for skip in facts["skips"])
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(rows: int = 10_000_000, formats=tuple(FORMATS)):
    for format in formats:
        (tenth_s, _), (whole_s, megabytes) = read(format, rows // 10), read(format, rows)
        yield Row(f"{format}, {rows:,} rows: memory", megabytes, None, "MB", "", "under 1000")
        yield Row(
            f"{format}, {rows:,} rows: time",
            whole_s,
            10 * tenth_s,
            "CPU s",
            "10 x a tenth of them",
            "about 1x",
        )


if __name__ == "__main__":
    for row in measure(int(sys.argv[1]) if sys.argv[1:] else 10_000_000, sys.argv[2:] or FORMATS):
        against = f", {row.ours / row.rival:.2f} of {row.against}" if row.rival else ""
        print(f"{row.what}: {row.ours:.0f} {row.unit}{against}", flush=True)
