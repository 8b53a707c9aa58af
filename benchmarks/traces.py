"""Time and peak memory of reading large traces.

    python -m benchmarks.traces [--rows N] [--against CHECKOUT] [FORMAT ...]

Each file is made here, read by `boxfleet trace` in a process of its own, and removed. Reading a tenth of
the rows as well shows whether the time is linear. With --against, another checkout also reads that tenth.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Needs, Row, state_needs

START = 1_700_000_000
BLOCK = 100_000
AGENT = "AppleCoreMedia/1.0.0.21E236 (iPhone; U; CPU OS 17_4_1 like Mac OS X; en_us)"


def _csv(times, titles):
    return "".join(
        f"{at},video-{title},{1000 + title},1200\n" for at, title in zip(times, titles, strict=True)
    )


def _jsonl(times, titles):
    dates = np.datetime_as_string(np.array(times, "datetime64[s]")).tolist()
    return "".join(
        f'{{"time":"{at}Z","title":"video-{title}"}}\n' for at, title in zip(dates, titles, strict=True)
    )


def _log_dates(times):
    return {at: time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(at)) for at in times}


def _combined(times, titles):
    dates = _log_dates(set(times))
    return "".join(
        f'10.0.{row % 251}.{row % 241} - - [{dates[at]}] "GET /v/{title}.mp4?s={row} HTTP/1.1" '
        f'{206 if row % 2 else 200} {1000 + title} "-" "player/1.0"\n'
        for row, (at, title) in enumerate(zip(times, titles, strict=True))
    )


def _hls(rows: int):
    """A viewing every five seconds, of 10,000 titles of 400 segments, with switches and early leavers."""
    rng, clock = np.random.default_rng(0), START
    while rows > 0:
        requests = []
        while len(requests) < min(rows, BLOCK):
            clock += 5
            client = "10." + ".".join(map(str, rng.integers(256, size=3)))
            title, rung = f"/vod/film-{int(10_000 * rng.random() ** 4)}", rng.integers(3)
            requests.append((clock, client, f"{title}/master.m3u8", 500))
            for segment, luck in enumerate(rng.random(min(400, rng.geometric(1 / 60))).tolist()):
                rung = (rung + 1) % 3 if luck < 0.01 else rung
                path = f"{title}/{360 * (rung + 1)}p/seg_{segment:05}.ts"
                requests.append((clock + 6 * segment, client, path, int(600_000 * (rung + 1) * (0.8 + luck))))
        requests = sorted(requests[:rows])
        dates = _log_dates({request[0] for request in requests})
        yield "".join(
            f'{client} - - [{dates[at]}] "GET {path} HTTP/1.1" 200 {size} "-" "{AGENT}"\n'
            for at, client, path, size in requests
        )
        rows -= len(requests)


def _requests(header: str, lines, titles_per_row: float | None):
    def blocks(rows: int):
        """Rows are a little out of order, as a log's are."""
        rng = np.random.default_rng(0)
        yield header
        for first in range(0, rows, BLOCK):
            numbers = np.arange(first, min(first + BLOCK, rows))
            times = START + numbers // 20 + rng.integers(30, size=len(numbers))
            titles = rng.random(len(numbers)) ** 3 * rows * titles_per_row if titles_per_row else numbers
            yield lines(times.tolist(), titles.astype(int).tolist())

    return blocks


# By name, what gives the text of a file of so many rows.
FORMATS = {
    "hls": _hls,
    "csv": _requests("time,title,size,duration\n", _csv, 0.1),
    "csv-all-titles-differ": _requests("time,title,size,duration\n", _csv, None),
    "jsonl": _requests("", _jsonl, 0.1),
    "combined": _requests("", _combined, 0.1),
}


def read(format: str, rows: int, checkout: str | None = None) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "trace")).open("w") as file:
            file.writelines(FORMATS[format](rows))
        command = [sys.executable, "-m", "boxfleet", "trace", str(path), "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=checkout) as process:
            facts = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
    assert facts["rows"] == rows and not any(skip["broken"] for skip in facts["skips"])
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(rows: int = 10_000_000, formats=("hls", "csv"), against: str | None = None):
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
        if against:
            theirs_s = read(format, rows // 10, against)[0]
            yield Row(
                f"{format}, {rows // 10:,} rows: time", tenth_s, theirs_s, "CPU s", against, "at most 1x"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=["hls", "csv"], help=", ".join(FORMATS))
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--against", metavar="CHECKOUT")
    given = parser.parse_args()
    state_needs("traces", Needs(memory_gb=1.5, disk_gb=round(0.1 + given.rows * 250 / 1e9, 1)))
    for row in measure(given.rows, given.formats, given.against):
        against = f", {row.ours / row.rival:.2f} of {row.against}" if row.rival else ""
        print(f"{row.what}: {row.ours:.0f} {row.unit}{against}", flush=True)
