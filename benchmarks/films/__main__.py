"""Feature films at their real size: python -m benchmarks.films [PART ...]

Each part is measured at the given size and at a tenth of it. The exit status is 1 if an aim is missed.
"""

import argparse
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks.films import box, folder, opening, rejoining, watching

PARTS = ("watching", "opening", "box", "rejoining", "folder")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.films", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--films", type=int, default=1000, help="watching: films, each with two players")
    parser.add_argument("--arrivals", type=float, default=8, help="watching: players that arrive a second")
    parser.add_argument("--together", type=float, default=40, help="watching: seconds once all have arrived")
    parser.add_argument(
        "--most-rate", type=float, default=100, help="watching: segments a second, from all players"
    )
    parser.add_argument("--openings", type=int, default=9, help="opening: films that the median is of")
    parser.add_argument("--chunks", type=int, default=100_000, help="box: what it holds")
    parser.add_argument("--boxes", type=int, default=200, help="rejoining: the size of the fleet")
    parser.add_argument("--copies", type=int, default=25_000, help="rejoining: what each box holds")
    parser.add_argument("--linger", type=float, default=20, help="rejoining: seconds once all are back")
    parser.add_argument("--folder-films", type=int, default=50, help="folder: the films in it")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    return given


def main() -> int:
    given = _arguments()
    pace = watching.Pace(given.arrivals, given.together, given.most_rate)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="boxfleet-bench-") as scratch:
        prepared = Path(scratch)  # for the films' outlines, which the parts share
        parts = {
            "watching": lambda: watching.measure(prepared, given.films, pace),
            "opening": lambda: opening.measure(prepared, given.openings),
            "box": lambda: box.measure(prepared, given.chunks),
            "rejoining": lambda: rejoining.measure(prepared, given.boxes, given.copies, given.linger),
            "folder": lambda: folder.measure(given.folder_films),
        }
        met = [parts[name]() for name in given.parts or PARTS]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
