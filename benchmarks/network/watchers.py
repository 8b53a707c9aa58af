"""Our adaptive player and hls.js, as a launcher's child on the viewers' host."""

import asyncio
import time
from collections.abc import Sequence
from typing import Final, NamedTuple

import aiohttp

from benchmarks.stock_players import HlsJs, chromium
from boxfleet.live.worker import Parent
from boxfleet.results.quality import measures_of
from boxfleet.scenario.settings import DEFAULT_BUFFERS_S
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.reader import read_catalogue
from boxfleet_wire.http.network import open_session
from client.load.schedule import Scheduled, Scoreboard, Stretch
from client.load.stock_player import Player, Site

# hls.js counts the start of its web worker as part of the first download. On a busy machine that takes over
# a second, so it would choose by the machine's speed and not by its line's.
_WITHOUT_WORKER: Final = "const hls = new Hls({ enableWorker: false });"


class Job(NamedTuple):
    our_servers: Sequence[str]
    their_servers: Sequence[str]
    film: str  # its folder
    hls_js: str
    chromium: str


class Seen(NamedTuple):
    mean_bit_s: float
    stalled_s: float


async def work(job: Job, parent: Parent) -> None:
    """Says when the players start, and then what each pair of them saw."""
    async with open_session() as session, chromium(job.chromium) as browser:
        catalogue = await read_catalogue(session, f"{job.our_servers[0]}/{CATALOGUE_FILE}")
        players = [HlsJs(await browser.new_page(), 0) for _ in job.their_servers]
        for player, server in zip(players, job.their_servers, strict=True):
            playlist = f"{server}/{job.film}/master.m3u8"
            await player.open(job.hls_js, playlist, held=False, setup=_WITHOUT_WORKER)
        parent.say("started")
        ours, theirs = await asyncio.gather(
            asyncio.gather(*(_ours(session, server, catalogue) for server in job.our_servers)),
            asyncio.gather(*map(_theirs, players)),
        )
    parent.say(list(zip(ours, theirs, strict=True)))
    await parent.hear()


async def _ours(session: aiohttp.ClientSession, server: str, catalogue: Catalogue) -> Seen:
    (title,) = catalogue
    now, sound = time.monotonic(), len(title.renditions) - 1
    board = Scoreboard(now, now, now, DEFAULT_BUFFERS_S["adaptive"])
    lanes = [Stretch(rank, rank, rank == sound, 0, 1, 0, title.duration) for rank in (sound - 1, sound)]
    viewing = Scheduled(0, 0, title.duration, 0, "", lanes, "", title.duration, range(sound))
    await Player(Site(session, lambda: f"{server}/", server, catalogue), board, viewing, title).watch()
    return Seen(measures_of(board.tally.quality)["mean_bit_s"] or 0, board.tally.quality.stalled_s)


async def _theirs(player: HlsJs) -> Seen:
    """Once it has the whole film it can stall no more."""
    seconds = await player.load_all()
    return Seen(8 * await player.bytes_kept() / seconds, await player.stalled_s())
