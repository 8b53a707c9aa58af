import dataclasses
from random import Random

import msgpack
import numpy as np
import pytest

from boxfleet import Scenario, simulate
from boxfleet.ladders import Ladders
from boxfleet.simulator import simulate_run
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare
from tests.core.fleets import core_with, make_core, watch
from tracker.core import Capacity, Evict, Fill, StreamRequest
from tracker.placement.adaptive.forecast import Forecast
from tracker.placement.adaptive.losses import LossTable
from tracker.placement.adaptive.reach import Reach, cell_of

FLEET = Scenario(boxes=20, titles=200, storage=8, length=50, warmup=0.4)
GROUPS = [{"count": 12, "slots": 1, "storage": 12}, {"count": 4, "slots": 12, "storage": 4}]


def origin_load(prepared, placement):
    tally = simulate_run(
        dataclasses.replace(prepared, scenario=prepared.scenario.replace(placement=placement))
    )
    return (tally.origin_stream_bytes + tally.origin_fill_bytes) / tally.viewer_bytes


@pytest.mark.parametrize(
    ("settings", "lead"),
    [
        ({"titles": 2000}, 0.05),
        ({"drift": 0.05, "runs": 4}, -0.005),
        ({"load": 1.4, "length": 25}, 0.02),
        ({"flash_crowds": [{"at": 25, "length": 5, "load": 0.4}], "load": 0.5, "runs": 3}, 0.0),
        ({"box_groups": GROUPS}, 0.02),
        ({"mode": "p2p", "load": 2, "length": 20}, 0.08),
        ({"boxes": 1, "length": 200}, 0.05),
    ],
)
def test_it_keeps_its_lead_over_lru_and_interrupts_nobody(settings, lead):
    adaptive, lru = (simulate(FLEET, placement=name, **settings) for name in ("adaptive", "lru"))
    assert adaptive.origin_load < lru.origin_load - lead
    assert adaptive.interrupted == 0


@pytest.mark.parametrize("storage", [8, "800KB"])
def test_and_with_titles_of_unequal_size(storage):
    prepared = prepare(FLEET.replace(storage=storage, title_size=100_000))
    sizes = np.random.default_rng(0).choice([20_000, 60_000, 220_000], len(prepared.sizes))
    prepared = dataclasses.replace(
        prepared, sizes=sizes, ladders=Ladders.of_files(sizes / prepared.durations)
    )
    assert origin_load(prepared, "adaptive") < origin_load(prepared, "lru") - 0.03


def test_it_pulls_less_when_viewers_leave_early():
    prepared = prepare(FLEET.replace(titles=1000, length=40, load=1.5))
    workload = dataclasses.replace(prepared.workload, holds=prepared.workload.holds / 8)
    prepared = dataclasses.replace(prepared, workload=workload)
    assert origin_load(prepared, "adaptive") < 1 < origin_load(prepared, "lru")


def test_it_does_not_try_every_new_title_while_a_long_tail_is_being_discovered():
    result = simulate(FLEET, titles=1000, storage=10, length=32, runs=8)
    assert result.pulled < 0.2 * result.requests
    assert result.origin_load < 0.475  # with a trial of each, 0.49


def test_the_unit_of_time_does_not_matter(monkeypatch):
    monkeypatch.setattr("boxfleet_wire.limits.READ_AHEAD_S", 0)  # the boxes' one constant in seconds
    quick, slow = (simulate(FLEET, length=15, duration=seconds, title_size=1024) for seconds in (1, 1024))
    assert (quick.served, quick.bytes) == (slow.served, slow.bytes)


def test_a_rising_title_spreads_box_to_box():
    crowd = [{"at": 10, "length": 5, "load": 0.4}]
    run = Run(prepare(FLEET.replace(load=0.3, length=15, flash_crowds=crowd)))
    run.play(run.prepared.workload.span)
    assert len(run.core.holders(199)) >= 8 and run.tally().box_fill_bytes > 0


def test_what_it_learnt_survives_a_restart_on_another_clock():
    def core():
        return make_core([[0, 1]], 4, placement="adaptive")

    old = core()
    for step in range(200):
        old.release(watch(old, 0 if step % 20 else 1, step / 2), step / 2)
    saved = msgpack.unpackb(msgpack.packb(old.learnt(100)), strict_map_key=False)

    new = core()
    new.restore(saved, 5000)
    instructions = []
    for step in range(40):
        decision = new.request(StreamRequest(2, 5001 + step / 2), 5000 + step / 2)
        instructions += decision.instructions
        for stream in decision.streams:
            new.release(stream, 5000 + step / 2)
    assert [step for step in instructions if isinstance(step, Evict)] == [Evict(0, 1)]


def test_a_preheated_title_is_kept_although_nobody_has_asked_for_it():
    run = Run(prepare(FLEET.replace(zipf=1.2, titles=2000, length=20)))
    run.play(10)
    run.core.preheat(run.core.parts_of(1999), 3, 10)
    assert run.core.copies_of(run.core.parts_of(1999)) == 3
    run.play(40)
    assert len(run.core.holders(1999)) == 3


def crowd_fleet(capacity, chunks, warm):
    """Thirty boxes, and titles of this many chunks. Warm boxes are full of titles that are in demand."""
    core, random, now = core_with("adaptive"), Random(0), 0.0
    for title in range(201):
        if chunks == 1:
            core.add_title(600_000, 600.0)
            continue
        core.add_ladder(600.0)
        for place in range(chunks):
            core.add_chunk(title, 0, place * 600 / chunks, 600 / chunks, 600_000 // chunks, 1 / chunks)
    for _ in range(30):
        core.add_box(capacity, 0)
    for _ in range(30 if warm else 0):
        now = play(core, [int(200 * random.random() ** 2) for _ in range(20)], now)[1]
    return core, now


def play(core, titles, now):
    """Pinned viewers start together. Returns how many parts the origin sent, and when they ended."""
    sent, chunks = 0, len(core.parts_of(0))
    for place in range(chunks):
        ends = now + 600 / chunks
        asked = [
            core.request(StreamRequest(core.parts_of(title)[place], ends, False, place > 0), now)
            for title in titles
        ]
        core.check()
        fills = [step for decision in asked for step in decision.instructions if isinstance(step, Fill)]
        sent += sum(not decision.streams for decision in asked) + sum(fill.source is None for fill in fills)
        for fill in fills:
            core.filled(fill.box, fill.part, ends)
        for decision in asked:
            for stream in decision.streams:
                core.release(stream, ends)
        now = ends
    return sent, now


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("chunks", [1, 5])
@pytest.mark.parametrize("upload", [{"slots": 4}, {"uplink": 5500}])
def test_a_crowd_on_a_cold_title_costs_the_origin_one_copy(upload, chunks, warm):
    core, now = crowd_fleet(Capacity(**upload, storage_titles=3), chunks, warm)
    assert play(core, [200] * 50, now)[0] <= 1.2 * chunks


@pytest.mark.parametrize("chunks", [1, 5])
def test_and_two_copies_if_the_first_box_has_no_room_to_relay(chunks):
    core, now = crowd_fleet(Capacity(slots=4, storage_titles=3), chunks, warm=True)
    first, fleet = core.parts_of(200)[0], core.placement.fleet
    core.request(StreamRequest(first, now + 600, False, False), now)
    (box,) = core.holders(first)
    others = [part for part in fleet.holdings(box) if part != first and len(fleet.holders(part)) == 1]
    while fleet.free_slots(box):
        core.request(StreamRequest(others[0], now + 600, False, True), now)
    assert play(core, [200] * 50, now)[0] <= 1.2 * chunks  # besides the first viewer's


LADDER = Scenario(
    boxes=10,
    uplink="20Mbit",
    storage="1GB",
    titles=40,
    duration="10m",
    chunk="1m",
    load=0.7,
    length=16,
    renditions=[
        {"rate": "1Mbit", "share": 0.05},
        {"rate": "3Mbit", "share": 0.9},
        {"rate": "5Mbit", "share": 0.05},
    ],
    retention=[[0, 1], [0.2, 0.4], [1, 0.1]],
)


def test_it_keeps_the_openings_of_the_rendition_that_is_watched():
    run = Run(prepare(LADDER.replace(titles=200)))
    run.play(run.span)
    fleet = run.core.placement.fleet
    held = [part for box in fleet.boxes() for part in fleet.holdings(box)]
    assert np.mean([fleet.rate(part) == 375_000 for part in held]) > 0.9
    places = np.bincount([int(fleet.position(part) // 60) for part in held], minlength=10)
    assert places[0] > 3 * places[9] > 0


def test_the_reach_is_learnt_without_bias_from_viewings_that_are_still_young():
    reach, places = Reach(), np.arange(8) / 8
    reach.know(0, 0)
    reach.know(1, 1)  # a rendition that only this rare title has
    for step in range(12):  # everybody watches to the end
        starts = places[: step + 1].repeat(11)
        renditions = np.tile([0] * 10 + [1], len(starts) // 11)
        reach.observe({0: 10, 1: 1}, renditions, starts, starts + 1 / 8, 1 / 8)
    learnt = [reach.by_cell[cell_of(rendition, at, at + 1 / 8)] for rendition in (0, 1) for at in places]
    assert learnt == pytest.approx([1] * 16, abs=0.25)

    restored = Reach()
    restored.restore(msgpack.unpackb(msgpack.packb(reach.export())))
    assert restored.by_cell == reach.by_cell


def forecast_after(popularities):
    forecast, rng = Forecast(), np.random.default_rng(0)
    forecast.grow(200)
    for shares in popularities:
        parts, requests = np.unique(rng.choice(200, 100, p=shares), return_counts=True)
        forecast.observe(parts, requests.astype(float), 1.0, 200)
    return forecast


def test_the_forecast_remembers_longer_when_popularity_holds_still():
    shares = 1 / np.arange(1, 201) / (1 / np.arange(1, 201)).sum()
    steady = forecast_after([shares] * 300)
    moving = forecast_after(np.roll(shares, 7 * (step // 4)) for step in range(300))
    assert steady.memory() > 60 and moving.memory() < 4
    assert steady.shares(np.arange(3)) == pytest.approx(shares[:3], rel=0.1)
    assert steady.rough_share(50) == pytest.approx(steady.shares(np.array([50]))[0], rel=0.02)


def test_with_every_slot_open_the_loss_table_is_erlangs():
    table, one = LossTable(1.0), np.ones(1, dtype=int)
    assert table.lost(np.array([2.0]), 2 * one) == pytest.approx(0.4, abs=0.02)
    assert (
        table.averted_one(2.0, 4, 2)
        == table.averted(np.array([2.0]), 4 * one, 2 * one)
        == pytest.approx(0.305, abs=0.01)
    )
