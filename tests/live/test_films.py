"""The short form of `python -m benchmarks.films`: 60 films of full length, and no claim about time."""

import signal
from collections import Counter

import pytest
from msgspec.structs import replace

from benchmarks.films import outlines
from benchmarks.films.chunks import CHUNKS_PER_FILM, SEGMENTS_PER_CHUNK, Chunks
from benchmarks.films.film import PLAYED_SEGMENTS, Film, contents
from benchmarks.films.fleet import Fleet, fleet_state
from benchmarks.films.players import Viewing, watch_all
from benchmarks.films.watching import Roles
from benchmarks.harness import read_kb
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.files import DIGEST_BYTES

FILMS = [Film(number) for number in range(60)]
LISTED = 2000  # more than the tracker fetches at its start
MOST_KB_A_FILM = 1000  # that the tracker reads; a film's digests alone are 8,600 kB


def viewings(reach):
    """One for each film, of so many segments on either side of its first chunk's end."""
    segments = range(SEGMENTS_PER_CHUNK - reach, SEGMENTS_PER_CHUNK + reach)
    return [Viewing.by_chance(film.number, film, segments, segment_s=0) for film in FILMS]


def test_a_made_up_film_is_described_truly_and_has_the_counts_of_a_real_one():
    film = FILMS[1]
    title, quick = outlines.outline(film), Chunks(film)
    chunks = Chunking(title, by_rendition=True).chunks
    assert (len(title.files), len(chunks)) == (12_608, CHUNKS_PER_FILM)
    assert sum(chunk.pieces for chunk in chunks) > 260_000
    for place, chunk in enumerate(chunks):
        assert (quick[place].id, replace(quick[place], extents=chunk.extents)) == (chunk.id, chunk)
    other = Chunks(FILMS[2])
    assert not {chunk.id for chunk in chunks} & {other[place].id for place in range(CHUNKS_PER_FILM)}
    for file in map(title.series[4].file, (0, PLAYED_SEGMENTS, film.segments - 1)):
        (annex, start), real = file.listed_in, outlines.described(file.path, contents(file.path))
        assert file.id == real.id
        assert outlines.digests_in(annex)[start : start + file.pieces * DIGEST_BYTES] == real.digests


async def test_the_players_notice_wrong_bytes_and_missing_files():
    with Fleet() as fleet:
        of_shorter_films = fleet.web_server(segments=100)
        wrong = await watch_all(of_shorter_films.url, viewings(1)[:1])
        missing = await watch_all(f"{of_shorter_films.url}/elsewhere", viewings(1)[:1])
    assert (wrong.wrong, wrong.segments) == (2, 0)
    assert missing.failures == {"HTTP 404": 1}


def watch_faultlessly(roles, reach):
    tally = roles.watch(viewings(reach))
    assert (tally.failures, tally.wrong) == (Counter(), 0)
    assert tally.segments == 4 * reach * len(FILMS)
    assert roles.box_share(tally) > 0.9
    return tally


@pytest.mark.parametrize("source", ["catalogue", "upstream"])
def test_films_are_watched_at_once_and_outlast_the_tracker(source, tmp_path):
    prepared = tmp_path if source == "catalogue" else None
    if prepared:
        outlines.prepare(prepared, FILMS)
    with Fleet() as fleet:
        roles = Roles.start(fleet, prepared, LISTED, boxes=1)
        (box,), before_kb = roles.boxes, read_kb(roles.tracker.pid)
        tally = watch_faultlessly(roles, reach=5)
        assert read_kb(roles.tracker.pid) - before_kb < MOST_KB_A_FILM * len(FILMS)
        if prepared:
            assert roles.origin.json("boxfleet.d/counts") == {film.path: 1 for film in FILMS}
        else:
            assert set(roles.web_server.json("counts")["playlists_sent"].values()) == {1}
            assert roles.upstream_requests() <= 2 * tally.segments

        fleet.wait_until("the fills to end", lambda: not box.metric("box_fills"))
        copies, fetched = box.metric("box_copies"), box.metric("box_fill_bytes_total")
        fleet.stop(roles.tracker.process, signal.SIGKILL)
        roles = roles._replace(tracker=fleet.tracker(roles.origin, roles.tracker.port))
        fleet.wait_until("the box to be back", lambda: fleet_state(roles.tracker)["boxes_up"])
        assert fleet_state(roles.tracker)["copies"] == copies
        watch_faultlessly(roles, reach=1)
        assert (box.metric("box_copies"), box.metric("box_fill_bytes_total")) == (copies, fetched)
        fleet.check()
