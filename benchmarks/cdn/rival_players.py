"""boxfleet's own players at the rival, as a launcher's child on the viewers' host."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

import aiohttp

from benchmarks.cdn.origin_counter import sent_by
from boxfleet.live.worker import Parent
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.catalogue.reader import read_catalogue
from boxfleet_wire.http.network import open_session
from client.load.generator import Generator
from client.load.schedule import Scheduled, Scoreboard
from client.load.stock_player import Site


class Job(NamedTuple):
    front: str
    origin: str
    paths: Sequence[str]
    viewings: Sequence[Scheduled]
    board: Scoreboard


async def work(job: Job, parent: Parent) -> None:
    """Says the tally at the end. What the origin sent beyond the overflow is counted as fills."""
    async with open_session() as session:
        catalogue = await read_catalogue(session, f"{job.origin}/{CATALOGUE_FILE}")
        board = job.board.starting_at(time.monotonic() + 1)
        site = Site(session, lambda: f"{job.front}/", job.origin, catalogue)
        generator = Generator(site, None, [catalogue.by_path[path] for path in job.paths], board)
        parent.forget_lags()
        sent, _ = await asyncio.gather(
            _sent_in_steps(session, job.origin, board), generator.play(job.viewings)
        )
    tally, step_s = board.tally, (board.ends - board.opens) / board.steps
    tally.origin_fill_bytes = round(sum(sent)) - tally.origin_stream_bytes
    tally.origin_bit_s = {step: 8 * size / step_s for step, size in enumerate(sent)}
    parent.say(tally)
    await parent.hear()


async def _sent_in_steps(session: aiohttp.ClientSession, origin: str, board: Scoreboard) -> list[float]:
    counts = []
    for step in range(board.steps + 1):
        await asyncio.sleep(board.opens + (board.ends - board.opens) * step / board.steps - time.monotonic())
        counts.append(await sent_by(session, origin))
    return [counts[step + 1] - counts[step] for step in range(board.steps)]
