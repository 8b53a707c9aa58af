"""Boxes are let in without starving viewers, however slow the event loop's rounds are."""

import asyncio
from types import SimpleNamespace

import pytest

from tracker.shell import joins


@pytest.mark.parametrize(("piece_s", "rests"), [(0.001, False), (0.03, True)])
async def test_a_long_join_is_followed_by_many_rounds_of_the_loop(monkeypatch, piece_s, rests):
    now, rounds = 0.0, 0
    monkeypatch.setattr(joins, "time", SimpleNamespace(monotonic=lambda: now))

    async def slow_rounds():
        nonlocal now, rounds
        while True:
            now, rounds = now + 1.0, rounds + 1
            await asyncio.sleep(0)

    turns, others = joins.Turns(), asyncio.create_task(slow_rounds())
    async with turns.turn():
        now += piece_s
    async with turns.turn():
        others.cancel()
    assert (rounds >= 30) if rests else (rounds == 0)
