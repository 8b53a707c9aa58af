"""A playlist that asks for too much is refused by name, and harms no other title."""

import tracemalloc

import pytest

from boxfleet_wire import limits
from tests.origin.excessive import EXCESSIVE
from tests.origin.support import finished_playlist, index, lay_out, play, show, start_fleet, watch
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE

SEGMENTS = {"bad/0.ts": 200_000, "bad/1.ts": 200_000}


@pytest.mark.parametrize("name", EXCESSIVE)
def test_in_a_folder(tmp_path, name):
    data, cause = EXCESSIVE[name]
    alone = index(tmp_path, show())[0].by_path["show"]
    tracemalloc.start()
    try:
        catalogue, warnings = index(tmp_path, SEGMENTS | {f"bad/{name}": data})
        assert tracemalloc.get_traced_memory()[1] < 200 * limits.MIB
    finally:
        tracemalloc.stop()
    assert any(each.startswith(f"bad/{name}: left out") and cause in each for each in warnings), warnings
    assert catalogue.by_path["show"] == alone and catalogue.find(f"bad/{name}") is None


async def test_upstream(fleet, odd):
    odd.files = show() | {f"bad/{name}": data for name, (data, _) in EXCESSIVE.items()}
    await start_fleet(fleet, url=odd.url)
    assert await play(fleet) <= odd.files.items()
    pace = fleet.control.titles.slot_rate
    for name, (_, cause) in EXCESSIVE.items():
        answer = await watch(fleet, f"bad/{name}")
        assert answer.status == 502 and name.encode() in answer.body and cause.encode() in answer.body
    assert await play(fleet) <= odd.files.items()
    assert fleet.control.titles.slot_rate == pace


@pytest.mark.parametrize("seconds", ["0.000001", "0.05"])
async def test_an_absurd_bit_rate_lifts_no_pacing(fleet, quick, seconds):
    lay_out(fleet.media, show())
    await fleet.start(scenario=ADAPTIVE)
    titles = fleet.control.titles
    pace = titles.slot_rate
    playlist = finished_playlist("0.ts").replace(b"INF:2", f"INF:{seconds}".encode())
    lay_out(fleet.folder, {"bad/v.m3u8": playlist, "bad/0.ts": 5_000_000})
    (fleet.folder / "bad").rename(fleet.media / "bad")
    await until(lambda: titles.catalogue.find("bad/0.ts"))
    assert titles.slot_rate == pace
