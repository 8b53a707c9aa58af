import dataclasses

import msgpack
import numpy as np
import pytest

from boxfleet import Scenario, simulate
from boxfleet.prepare import prepare
from boxfleet.simulator import simulate_run
from boxfleet.simulator.run import Run
from tests.core.fleets import instructions, make_core, watch
from tracker.core import Evict
from tracker.placement.adaptive.forecast import Forecast
from tracker.placement.adaptive.losses import LossTable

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
    prepared = dataclasses.replace(prepared, sizes=sizes)
    assert origin_load(prepared, "adaptive") < origin_load(prepared, "lru") - 0.03


def test_it_pulls_less_when_viewers_leave_early():
    prepared = prepare(FLEET.replace(titles=1000, length=40, load=1.5))
    workload = dataclasses.replace(prepared.workload, holds=prepared.workload.holds / 8)
    prepared = dataclasses.replace(prepared, workload=workload)
    assert origin_load(prepared, "adaptive") < 1 < origin_load(prepared, "lru")


def test_the_unit_of_time_does_not_matter():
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
    for step in range(40):
        if stream := watch(new, 2, 5000 + step / 2):
            new.release(stream, 5000 + step / 2)
    assert [step for step in instructions(new) if isinstance(step, Evict)] == [Evict(0, 1)]


def test_a_preheated_title_is_kept_although_nobody_has_asked_for_it():
    run = Run(prepare(FLEET.replace(zipf=1.2, titles=2000, length=20)))
    run.play(10)
    assert run.core.preheat(1999, 3, 10) == 3
    run.play(40)
    assert len(run.core.holders(1999)) == 3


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
    table, one = LossTable(2, 1.0), np.ones(1, dtype=int)
    assert table.lost(np.array([2.0]), one) == pytest.approx(0.4, abs=0.02)
    assert (
        table.averted_one(2.0, 2) == table.averted(np.array([2.0]), 2 * one) == pytest.approx(0.305, abs=0.01)
    )
