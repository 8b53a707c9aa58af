"""The quick set of the seeded fault simulation. `python -m benchmarks.faults --replay SEED` explains one."""

from collections import Counter

import pytest

from benchmarks.faults import World
from benchmarks.soak import Sample, is_flat
from box_agent.slots import Slots
from tracker.core import Core
from tracker.desk import BoxDesk, Fleet, ViewerDesk


def test_the_quick_set():
    counts = Counter()
    for seed in range(100):
        try:
            counts.update(World(seed).run())
        except Exception as error:
            raise AssertionError(f"python -m benchmarks.faults --replay {seed}") from error
    happenings = "local", "served", "pulled", "moves", "interrupted", "resumes"
    assert all(counts[name] > 10 for name in (*happenings, *(fault.__name__ for fault in World.FAULTS)))


@pytest.mark.parametrize("seed", range(8))
def test_a_seed_replays(seed):
    stories = [], []
    for story in stories:
        World(seed, story.append).run()
    assert stories[0] == stories[1] != []


def nothing(*_):
    return None


def forget_but_not_the_allowance(self, ticket, forget=Fleet.forget):
    ticket.allowance = None
    forget(self, ticket)


def claim_without_counting(self, lease, now, alone=False, claim=Slots.claim):
    self.capacity += 1
    slot = claim(self, lease, now, alone)
    self.capacity -= 1
    return slot


@pytest.mark.parametrize(
    ("owner", "method", "bug", "caught_as"),
    [
        (BoxDesk, "_reconcile", nothing, "slots have leaked at the tracker"),
        (ViewerDesk, "hang_up", nothing, "leaked|old link"),
        (Fleet, "_evict", nothing, "quota|wrong about|outlived"),
        (Fleet, "forget", forget_but_not_the_allowance, "allowance"),
        (Core, "filled", nothing, "a stream has no ticket"),
        (Slots, "claim", claim_without_counting, "overbooked"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, owner, method, bug, caught_as):
    monkeypatch.setattr(owner, method, bug)
    with pytest.raises(AssertionError, match=caught_as):
        for seed in range(150):
            World(seed).run()


def test_the_soak_tells_a_leak_from_a_warm_up():
    assert is_flat([Sample(min(60, 40 + step), 30 + step % 7) for step in range(300)])
    assert not is_flat([Sample(60 + step / 50, 30) for step in range(300)])
    assert not is_flat([Sample(60, 30 + step // 5) for step in range(300)])
