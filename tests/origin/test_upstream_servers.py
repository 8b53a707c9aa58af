"""Several servers behind one URL, and headers that say nothing about the bytes."""

import gzip
import itertools
import random

import pytest
from aiohttp import web

from boxfleet_wire import limits
from tests.origin.servers import asked_part
from tests.origin.support import copies, front_upstream, noise, play, show, start_fleet, watch
from tests.players.support import get
from tests.support.fleet import until


def ranged(request, data, headers):
    status, body, span = asked_part(request, data)
    return web.Response(status=status, body=body, headers=headers | span)


def balance(odd, turns):
    """Each server has the same files, under its own ETags."""

    async def before(request):
        data = odd.files.get(request.path.removeprefix("/videos/"))
        return data and ranged(request, data, {"ETag": f'"{next(turns)}-{hash(data)}"'})

    odd.before = before


def at_random(servers):
    draw = random.Random(servers)
    return iter(lambda: draw.randrange(servers), None)


TURNS = {"in turn": lambda: itertools.cycle("ab"), "two": lambda: at_random(2), "five": lambda: at_random(5)}


@pytest.mark.parametrize("turns", TURNS)
async def test_equal_files_play_and_a_change_is_noticed(fleet, odd, quick, monkeypatch, turns):
    monkeypatch.setattr(limits, "SPOOL_BYTES", 300_000)
    odd.files = show() | {"film.bin": noise(1_500_000)}
    balance(odd, TURNS[turns]())
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    seen = []
    for _ in range(5):
        assert await play(fleet) <= odd.files.items()
        for start in (1_000_000, 0):
            answer = await watch(fleet, "film.bin", headers={"Range": f"bytes={start}-"})
            assert answer.body == odd.files["film.bin"][start:]
        seen.append(copies(fleet))
    assert seen == seen[:1] * 5

    odd.files["film.bin"] = odd.files["film.bin"][:700_000] + b"?" + odd.files["film.bin"][700_001:]

    async def is_noticed():
        return (await watch(fleet, "film.bin")).body == odd.files["film.bin"]

    await until(is_noticed)


def serve_with(odd, data, headers):
    async def before(request):
        return ranged(request, data, headers) if request.path.endswith("film.bin") else None

    odd.before = before


@pytest.mark.parametrize("encoding", ["", "aws-chunked", "identity", "AWS-Chunked, ", "identity,aws-chunked"])
async def test_an_encoding_that_is_none_costs_no_whole_fetch(fleet, odd, encoding):
    film = noise(20_000_000)
    serve_with(odd, film, {"ETag": '"1"', "Content-Encoding": encoding})
    origin = await front_upstream(fleet, odd.url)
    answer = await get(fleet, f"{origin}/film.bin", headers={"Range": "bytes=15000000-15000999"})
    assert answer.body == film[15_000_000:15_001_000]
    assert fleet.origin._library._client.received_bytes < 1_000_000


async def test_a_compression_beside_such_a_word_is_still_undone(fleet, odd):
    film = noise(300_000)
    serve_with(odd, gzip.compress(film, mtime=0), {"Content-Encoding": "gzip,aws-chunked"})
    assert (await get(fleet, f"{await front_upstream(fleet, odd.url)}/film.bin")).body == film
