"""A made-up workload, played against real nginx, comes back from its access log.

The players send the workload's clock for nginx to log, so that a busy machine does not change the result.
"""

import asyncio
import statistics
from dataclasses import replace

import aiohttp
import pytest

from boxfleet import Scenario
from boxfleet.simulator import simulate_run
from boxfleet.workload.prepare import prepare
from boxfleet.workload.reads import last_request_s, reads_of
from tests.origin.servers import web_server
from tests.support.fleet import until

LOG_FORMAT = '$remote_addr [$http_x_clock] "$request" $status $body_bytes_sent "$http_user_agent"'
FLEET = {"boxes": 8, "uplink": "200kbit", "storage": "2MB", "warmup": 0}
WORKLOAD = {
    "titles": 30,
    "duration": "80s",
    "length": 16,
    "renditions": [{"rate": "20kbit", "share": 0.4}, {"rate": "60kbit", "share": 0.6}],
    "retention": [[0, 1], [0.1, 0.65], [1, 0.25]],
    "switching": 0.5,
}


def requests_of(prepared):
    """By viewing, its player's requests: when, the path and the file's size."""
    ladders, reads = prepared.ladders, reads_of(prepared)
    viewings = {}
    for viewing, row, start, stop, zero in zip(*vars(reads).values(), strict=True):
        title = ladders.titles[row]
        segment_s, folder = ladders.segment_s[title], f"/vod/{prepared.names[title]}"
        asked = viewings.setdefault(viewing, [(zero + start, f"{folder}/top.m3u8", 200)])
        asked.append((zero + start, f"{folder}/r{ladders.places[row]}/list.m3u8", 900))
        for number in range(round(start / segment_s), round(stop / segment_s)):
            if (at := zero + number * segment_s) <= last_request_s(prepared):
                path = f"{folder}/r{ladders.places[row]}/part{number}.ts"
                asked.append((at, path, round(ladders.rates[row] * segment_s)))
    return viewings


async def play(folder, viewings):
    for path, size in {request[1:] for asked in viewings.values() for request in asked}:
        (file := folder / f"media{path}").parent.mkdir(parents=True, exist_ok=True)
        with file.open("wb") as opened:
            opened.truncate(size)
    log = folder / "sent.log"

    async def watch(viewing, asked):
        query = {"CMCD": f'sid="viewer-{viewing}"'}
        for at, path, size in asked:
            clock = {"X-Clock": str(int(1_750_000_000 + at))}
            async with session.get(url + path, params=query, headers=clock) as response:
                assert len(await response.read()) == size

    with web_server("nginx", folder / "media", folder, LOG_FORMAT) as server:
        url = server.settings["url"].rstrip("/")
        async with aiohttp.ClientSession() as session:
            await asyncio.gather(*(watch(*each) for each in viewings.items()))
        await until(lambda: log.read_text().count("\n") == sum(map(len, viewings.values())))
    return log


def simulated(prepared):
    """Viewings, bytes watched and origin load. The policy's own draws move the last by 0.01, hence a mean."""
    tallies = [simulate_run(replace(prepared, seed=seed)) for seed in range(3)]
    loads = [(each.origin_stream_bytes + each.origin_fill_bytes) / each.viewer_bytes for each in tallies]
    return tallies[0].viewings, tallies[0].viewer_bytes, statistics.mean(loads)


async def test_viewings_bytes_and_origin_load_come_back(tmp_path):
    truth = prepare(Scenario.from_dict(FLEET | WORKLOAD))
    log = await play(tmp_path, requests_of(truth))
    replay = prepare(Scenario(**FLEET, trace=log, log_format=LOG_FORMAT, time_column="http_x_clock"))
    viewings, watched, origin_load = simulated(truth)
    assert viewings > 500 and 0.1 < origin_load < 0.8
    assert simulated(replay) == (
        pytest.approx(viewings, rel=0.02),
        pytest.approx(watched, rel=0.03),
        pytest.approx(origin_load, abs=0.02),
    )
