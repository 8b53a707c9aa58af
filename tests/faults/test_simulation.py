"""Some seeds of the fault simulation. `python -m tests.faults.simulation --replay SEED` explains one."""

from collections import Counter

import pytest

from benchmarks.soak import Sample, is_flat
from box_agent.streams import ActiveStreams
from tests.faults.simulation import World
from tracker.control.admissions import Admissions
from tracker.control.box_reports import BoxReports
from tracker.control.dispatcher import Dispatcher
from tracker.control.players import PlayerHandler
from tracker.control.tickets import Tickets
from tracker.control.viewers import ViewerHandler
from tracker.core.copies import Copies
from tracker.plane.term import Term


@pytest.fixture(autouse=True)
def patient():
    """Time is virtual here, so the limits stay as they are in a replay."""


def test_the_quick_set():
    counts = Counter()
    for seed in range(150):
        try:
            counts.update(World(seed).run())
        except Exception as error:
            raise AssertionError(f"python -m tests.faults.simulation --replay {seed}") from error
    happenings = (
        "local",
        "served",
        "pulled",
        "moves",
        "interrupted",
        "resumes",
        "later_chunks",
        "on_demand",
        "relays",
        "terms",
        "served_after_waiting",
        "timed_out",
        "left",
        "asleep",
        "unreachable",
    )
    assert all(counts[name] > 10 for name in (*happenings, *(fault.__name__ for fault in World.FAULTS)))
    assert all(counts[fault.__name__] > 5 for fault in World.ELECTION_FAULTS)


@pytest.mark.parametrize("seed", range(8))
def test_a_seed_replays(seed):
    stories = [], []
    for story in stories:
        World(seed, story.append).run()
    assert stories[0] == stories[1] != []


def nothing(*_):
    return None


def close_but_keep_the_allowance(self, ticket, close=Tickets.close):
    ticket.allowance = None
    close(self, ticket)


def claim_without_counting(self, lease, now, alone=False, claim=ActiveStreams.claim):
    self.used = 0
    return claim(self, lease, now, alone)


def enter_any_term(self, term):
    self.term = term
    return True


def claim_in_any_term(self, lease, now, alone=False, claim=ActiveStreams.claim):
    return claim(self, lease._replace(term=self.term), now, alone)


@pytest.mark.parametrize(
    ("owner", "method", "bug", "caught_as"),
    [
        (BoxReports, "_reconcile", nothing, "slots have leaked at the tracker"),
        (ViewerHandler, "hang_up", nothing, "leaked|old link"),
        (Dispatcher, "_evict", nothing, "quota|wrong about|outlived"),
        (Tickets, "close", close_but_keep_the_allowance, "allowance"),
        (Copies, "filled", lambda *given: (), "a stream has no ticket"),
        (PlayerHandler, "tick", nothing, "slots have leaked at the tracker"),
        (Admissions, "wake", nothing, "outlasts its deadline"),
        (ActiveStreams, "claim", claim_without_counting, "overbooked"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, owner, method, bug, caught_as):
    monkeypatch.setattr(owner, method, bug)
    with pytest.raises(AssertionError, match=caught_as):
        for seed in range(150):
            World(seed).run()


@pytest.mark.parametrize(
    ("owner", "method", "bug", "caught_as"),
    [
        (ActiveStreams, "enter_term", enter_any_term, "older term"),
        (ActiveStreams, "claim", claim_in_any_term, "older term has booked uplink"),
        (Term, "is_over", lambda self: self.has_ended, "outlasts the lease"),
        (Term, "meet", nothing, "has not come back"),
    ],
)
def test_a_planted_fencing_bug_is_caught(monkeypatch, owner, method, bug, caught_as):
    monkeypatch.setattr(owner, method, bug)
    with pytest.raises(AssertionError, match=caught_as):
        for seed in range(1, 1000, 2):
            World(seed).run()


def test_the_soak_tells_a_leak_from_a_warm_up():
    assert is_flat([Sample(min(60, 40 + step), 30 + step % 7) for step in range(300)])
    assert not is_flat([Sample(60 + step / 50, 30) for step in range(300)])
    assert not is_flat([Sample(60, 30 + step // 5) for step in range(300)])
