"""What a media folder of films costs to index, and how soon a film that is added to it appears.

The files are real, but tiny: each has one piece. `boxfleet index --watch` and `boxfleet origin` start
together, so both find the folder with no catalogue in it.
"""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Final

import msgspec

from benchmarks.films.figures import Figure, report
from benchmarks.films.film import RENDITIONS, SEGMENTS, Film, small_bytes
from benchmarks.films.fleet import Fleet
from benchmarks.harness import Needs, peak_memory_mb, state_needs
from benchmarks.roles import BOXFLEET
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.catalogue.listing import Head, LogPage, annex_path

_ADDED: Final = 2
_BLOCK_GB: Final = 4096e-9


def _write(root: Path, film: Film) -> None:
    for rendition in RENDITIONS:
        (playlist := root / film.playlist_path(rendition)).parent.mkdir(parents=True)
        playlist.write_bytes(film.playlist(rendition))
        for path in (film.segment_path(rendition, index) for index in range(film.segments)):
            with open(f"{root}/{path}", "wb") as file:
                file.write(small_bytes(path))
    (root / film.master_path).write_bytes(film.master())


def _is_indexed(media: Path, film: Film) -> bool:
    try:
        head = msgspec.json.decode((media / CATALOGUE_FILE).read_bytes(), type=Head)
        pages = [
            msgspec.json.decode((media / annex_path(each)).read_bytes(), type=LogPage) for each in head.pages
        ]
    except FileNotFoundError:
        return False
    entries = [*head.titles, *(listed for page in pages for listed in page.titles)]
    return any(listed.path == film.path for listed in entries)


def _seconds_until(fleet: Fleet, began: float, checks: dict[str, Callable[[], bool]]) -> dict[str, float]:
    """When each of the checks first passed."""
    took_s: dict[str, float] = {}

    def have_all_passed() -> bool:
        for name in checks.keys() - took_s.keys():
            if checks[name]():
                took_s[name] = time.monotonic() - began
        return len(took_s) == len(checks)

    fleet.wait_until(" and ".join(checks), have_all_passed, poll_s=0.1)
    return took_s


def _figures(count: int) -> list[Figure]:
    films = [Film(number) for number in range(count + _ADDED)]
    with Fleet() as fleet:
        media, aside = fleet.folder / "media", fleet.folder / "aside"
        with ProcessPoolExecutor() as pool:
            list(pool.map(_write, [media] * count + [aside] * _ADDED, films))
        began = time.monotonic()
        index = fleet.start(*BOXFLEET, "index", media, "--watch")
        origin = fleet.launch(*BOXFLEET, "origin", media)
        pids = {"index": index.pid, "origin": origin.pid}

        def until_listed(film: Film, began: float) -> dict[str, float]:
            checks = {
                "index": lambda: _is_indexed(media, film),
                "origin": lambda: origin.has(film.master_path),
            }
            return _seconds_until(fleet, began, checks)

        first_s, added_s = until_listed(films[count - 1], began), []
        for film in films[count:]:
            (aside / film.path).rename(media / film.path)
            added_s.append(until_listed(film, time.monotonic()))
        return [
            figure
            for name, pid in pids.items()
            for figure in (
                Figure(f"`boxfleet {name}`: the whole folder", first_s[name], "s"),
                Figure(f"`boxfleet {name}`: peak memory", peak_memory_mb(pid), "MB", most=300),
                Figure(
                    f"`boxfleet {name}`: an added film", max(each[name] for each in added_s), "s", most=10
                ),
            )
        ]


def measure(films: int) -> bool:
    state_needs("folder", Needs(1, disk_gb=round(0.5 + films * len(RENDITIONS) * SEGMENTS * _BLOCK_GB, 1)))
    counts = max(1, films // 10), films
    tenth, full = (f"{count:,} films" for count in counts)
    return report("a media folder", (tenth, full), *map(_figures, counts))
