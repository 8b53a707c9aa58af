"""A thousand scripted HLS viewers, while a fifth of the boxes die under them."""

import asyncio
import random

import aiohttp

from boxfleet.serving.process import raise_descriptor_limit
from boxfleet_wire import limits
from boxfleet_wire.http.network import open_session
from tests.players.support import watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, Player, write_ladder

VIEWERS, BOXES, SEGMENTS = 1000, 10, 3
ATTEMPTS = BOXES // 5 + 1  # at a segment: no dead box may be tried twice


async def test_no_viewer_fails_or_gets_a_wrong_byte(fleet, monkeypatch):
    raise_descriptor_limit()
    # One loop runs everybody here, so a turn of it may take seconds.
    for name in "PING_S", "MISSED_BEATS", "ANSWER_S", "REQUEST_HEAD_S", "CONNECT_S", "SLOT_WAIT_S":
        monkeypatch.setattr(limits, name, 120)
    await fleet.session.close()
    fleet.session = open_session()
    shows = [write_ladder(fleet.media / str(show), (100, 300), SEGMENTS, segment_s=20) for show in range(5)]
    streams = 2 * VIEWERS  # all have one address, and each holds two for a moment when it switches
    await fleet.start(
        BOXES, uplink=10**6, scenario=ADAPTIVE | {"chunk": "40s"}, viewer_streams=streams, viewer_rate=1e6
    )
    doomed, draw = fleet.boxes[: BOXES // 5], random.Random(0)
    senders, cut = [], []

    async def fetch(player, name):
        errors = []
        while len(errors) < ATTEMPTS:
            try:
                response = await player.get(name, raise_for_status=True)
            except aiohttp.ClientError as error:
                errors.append(error)
                cut.append(name)
            else:
                senders.append(response.box)
                return response.body
        raise AssertionError(errors)

    async def watch(show, rates):
        player = await Player(fleet).open(watch_url(fleet.url, f"{show}/master.m3u8"))
        names = [f"{rate}/{number}.ts" for number, rate in enumerate(rates)]
        return [await fetch(player, name) for name in names] == [shows[show][name] for name in names]

    async def kill():
        """Each box dies with responses under way."""
        await until(lambda: len(senders) >= VIEWERS // 2, 120)
        for box in doomed:
            box.gauge.uplink.turn = lambda *_: asyncio.Future()
        for box in doomed:
            await until(lambda box=box: box.uploads.streams.held, 120)
            await fleet.stop(box)

    viewings = (watch(draw.randrange(5), draw.choices((100, 300), k=SEGMENTS)) for _ in range(VIEWERS))
    _, *is_right = await asyncio.gather(kill(), *viewings)
    assert is_right == [True] * VIEWERS
    assert cut and senders.count(None) < len(senders) / 2
    assert fleet.control.statistics.viewings == VIEWERS
