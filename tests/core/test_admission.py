"""Rejecting, waiting, classes and counters, in the core and against queueing theory."""

import statistics

import pytest

from boxfleet import Admission, InputError, Placement, Reject, Result, Scenario, Wait, simulate
from boxfleet.policies.loading import build_core
from boxfleet.results.intervals import half_width
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare
from boxfleet_wire import limits, outcomes
from tests.core.fleets import adopt, ask, core_with, populate, request, watch
from tests.core.pool import POOL, PREMIUM, QUEUE, QUEUEING, RESERVING, SLOTS, stationary
from tracker.core import ORIGIN, Capacity


class Patient(Admission):
    def setup(self):
        self.heard = []

    def admit(self, part, now):
        found = self.fleet.idlest_holder(part)
        return Wait(10, self.request.viewer_class == "premium") if found is None else found

    def after_decision(self, request, outcome, now):
        self.heard.append((request.viewer_class, outcome, request.waited))


class Refusing(Admission):
    def admit(self, part, now):
        self.increment("refused")
        return Reject()


def hold(core, viewer_class, now=0.0):
    decision = request(core, 0, now, now + 1, viewer_class=viewer_class)
    assert decision.outcome == outcomes.WAITING and not decision.streams
    return decision.waiter


def test_a_rejected_request_is_not_pulled_and_counters_start_after_the_warm_up():
    result = simulate(placement="lru", admission=f"{__name__}:Refusing")
    assert result.rejections == {"declined": result.requests} and result.counters == {
        "refused": result.requests
    }
    assert (result.bytes["origin_fills"], result.origin_load) == (0, 1)


@pytest.mark.parametrize("segments", [1, 2])
def test_room_goes_by_priority_then_age_and_never_to_a_viewer_who_left(segments):
    core = populate(core_with(admission=Patient, segments=segments), [range(segments)])
    streams = request(core, 0, 0, 1).streams
    first, gone, second, premium = (hold(core, name) for name in ("a", "premium", "b", "premium"))
    assert core.leave(gone, 1).outcome == outcomes.LEFT and list(core.wake(1)) == []
    for now, expected in ((2, premium), (3, first)):
        for stream in streams:
            core.release(stream, now)
        ((waiter, decision),) = core.wake(now)
        streams = decision.streams
        assert waiter is expected and [stream.ends for stream in streams] == [now + 1] * segments
    assert core.next_deadline() == 10 and [waiter for waiter, _ in core.wake(10)] == [second]
    assert core.admission.heard == [
        ("", "served", 0),
        ("premium", "left", 1),
        ("premium", "served", 2),
        ("a", "served", 3),
        ("b", "timed_out", 10),
    ]
    core.check()


def test_the_core_bounds_the_wait_and_the_queue(monkeypatch):
    class Endless(Admission):
        def admit(self, part, now):
            return Wait()

    monkeypatch.setattr(limits, "WAITING_REQUESTS", 2)
    core = populate(core_with(admission=Endless), [[0]])
    hold(core, ""), hold(core, "")
    assert ask(core, 0)[0] == outcomes.QUEUE_FULL and list(core.wake(limits.WAIT_S - 1)) == []
    assert [decision.outcome for _, decision in core.wake(limits.WAIT_S)] == [outcomes.TIMED_OUT] * 2


def test_a_title_that_is_retired_ends_the_wait_for_it():
    core = populate(core_with("lru", Patient), [[0]])
    stream = watch(core, 0)
    hold(core, "")
    core.retire_part(0, 0)
    core.release(stream, 1)
    assert [decision.outcome for _, decision in core.wake(1)] == [outcomes.NO_COPY]


def test_a_stream_is_rescued_as_its_own_class():
    core = populate(
        build_core(
            RESERVING.replace(admission_options={"reserve": 0.5}), seed=0, popularity=None, strict=True
        ),
        [[0]],
        6,
    )
    free, premium = watch(core, 0, viewer_class="free"), watch(core, 0, viewer_class="premium")
    core.add_box(Capacity(2, None, 1), 0, [0])
    adopt(core, 0, 1)
    core.box_down(0, 0)
    assert (free.box, premium.box) == (ORIGIN, 1)


def test_a_released_policy_may_use_the_new_names_for_its_own_ends():
    class Old(Admission):
        def setup(self):
            self.request = self.increment = 0

        def after_decision(self, box):
            return box

        def admit(self, part, now):
            self.request += 1
            return self.after_decision(self.fleet.idlest_holder(part))

    class OldPlacement(Placement):
        after_decision = "a note"

    core = populate(core_with(OldPlacement, Old), [[0]])
    assert ask(core, 0)[:2] == (outcomes.SERVED, [0]) and core.admission.request == 1


def agrees(samples, expected):
    """Within the 95% interval, which must itself be narrow."""
    return abs(statistics.fmean(samples) - expected) <= half_width(samples) < 0.15 * expected


def test_trunk_reservation_agrees_with_the_birth_death_formula():
    chances = stationary([SLOTS] * 8 + [SLOTS * PREMIUM] * 2)
    classes = simulate(RESERVING, length=1000, warmup=0.02, runs=8).by_class
    for name, expected in (("premium", chances[-1]), ("free", chances[8:].sum())):
        assert abs(classes[name]["loss"] - expected) <= classes[name]["ci95"]["loss"] < 0.15 * expected


def test_a_queue_agrees_with_the_formulas_of_a_finite_queue():
    """M/M/10/14. Priorities change who waits longest, and none of these three figures."""
    chances = stationary([SLOTS] * (SLOTS + 4))
    runs = [simulate(QUEUEING, length=400, warmup=0.02, seed=seed) for seed in range(8)]
    queued = sum(place * chance for place, chance in enumerate(chances[SLOTS:]))
    assert agrees([run.loss for run in runs], chances[-1])
    assert agrees([run.waits["share"] for run in runs], chances[SLOTS:-1].sum())
    assert agrees([run.waits["share"] * run.waits["mean_s"] for run in runs], queued / SLOTS)  # Little's law
    for run in runs:
        assert run.by_class["premium"]["waits"]["mean_s"] < 0.7 * run.by_class["free"]["waits"]["mean_s"]
        assert run.counters == {"served_after_waiting": pytest.approx(run.waits["requests"], abs=4)}
    assert Result.from_dict(runs[0].to_dict()) == runs[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"segments": 2, "mode": "p2p", "load": 1.6},
        {"faults": [{"kind": "restart-tracker", "at": 4}], "churn": {"rate": 0.1}},
        {"renditions": [{"rate": "1kB/s", "share": 0.5}, {"rate": "2kB/s", "share": 0.5}], "switching": 0.5},
    ],
)
def test_a_wait_puts_off_the_rest_of_the_viewing_and_loses_no_request(settings):
    base = {"boxes": 4, "titles": 6, "duration": 80, "chunk": 20, "load": 1.3, "length": 10, "warmup": 0}
    scenario = Scenario(**base | settings, placement="adaptive")
    plain, run = simulate(scenario), Run(prepare(scenario.replace(admission=QUEUE)))
    run.play(run.span)
    tally = run.tally()
    run.play(2 * run.span)
    run.core.check()
    assert (tally.requests, tally.viewer_bytes) == (plain.requests, plain.bytes["viewers"])
    assert tally.rejections["timed_out"] and tally.waits.quantile(1) == pytest.approx(5, rel=0.02)
    assert not any(stream.tag is not None for box in range(4) for stream in run.core.streams_on(box))
    assert tally.slot_seconds <= 16 * run.span


def test_classes_change_no_request_and_add_up():
    plain, classed = simulate(placement="lru"), simulate(placement="lru", viewer_classes="a=25%, b=0.75")
    assert classed.loss == plain.loss and list(classed.by_class) == ["a", "b"]
    for count in ("requests", "served", "pulled", "rejected", "interrupted"):
        assert sum(entry[count] for entry in classed.by_class.values()) == getattr(plain, count)
    assert classed.by_class["a"]["requests"] / plain.requests == pytest.approx(0.25, abs=0.06)


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        ("premium,free", "give each class its share"),
        ([{"name": "premium", "share": 1}], "give each class its share"),
        ("a=0.5,b=0.2", "add up to 0.7"),
        ("a=20,b=80", "the share of a"),
        ("a=0.5,a=0.5", "given twice"),
        ({"my class": 1}, "name must be"),
    ],
)
def test_bad_classes_are_named(classes, message):
    with pytest.raises(InputError, match=message):
        POOL.replace(viewer_classes=classes)
