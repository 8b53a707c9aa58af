"""How often each part will be requested: its title's viewings, times the share of them that reach it.

Requests are learnt from in batches. Time is in title durations.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Forecast, Ints
from tracker.placement.adaptive.reach import WHOLE, Reach, cell_of
from tracker.placement.adaptive.stock import Stock
from tracker.placement.adaptive.tastes import Tastes
from tracker.policy import FleetView

_NO_TITLE = -1  # the key under which the reach is saved
_NOVELTY_VIEWINGS = 200  # that count as recent


class PartColumns:
    """What is known of each part, as arrays. A row is empty until `DemandModel.know` has filled it."""

    def __init__(self, rows: int, old: "PartColumns | None" = None) -> None:
        self.rows: int = rows
        # Unlike np.zeros, np.full takes its page faults now, and not in the course of some request.
        self.ints: Ints = np.full((3, rows), 0, np.int64)
        self.floats: Floats = np.full((6, rows), 0.0)
        if old is not None:
            self.ints[:, : old.rows], self.floats[:, : old.rows] = old.ints, old.floats
        self.titles, self.renditions, self.cells = self.ints
        self.sizes, self.title_sizes, self.durations, self.starts, self.stops, self.rates = self.floats

        # A memoryview reads one number several times faster than the array behind it.
        self.title: Any = self.titles.data
        self.cell: Any = self.cells.data
        self.size: Any = self.sizes.data
        self.title_size: Any = self.title_sizes.data


class DemandModel:
    def __init__(self, fleet: FleetView) -> None:
        self._fleet = fleet
        self.forecast = Forecast()
        self.reach = Reach()
        self.tastes = Tastes(fleet.zones()) if fleet.zones() else None
        self.parts = PartColumns(0)
        self.stock = Stock()  # of the whole fleet; it has a row for each of `parts`
        self.p2p = False
        self.stream_rate = math.inf  # of the last batch's average request, in bytes a second
        self.stream_length = 1.0  # and its play time
        self.duration = 0.0  # of the titles that are requested, on average, in seconds
        self.novelty = 0.0  # the share of recent viewings that were their title's first

        # The open batch.
        self.requested: list[int] = []
        self.begun: dict[int, int] = {}  # viewings, by title
        self.viewings = 0

        # Each title's share of viewings, and the last batch for which that figure holds.
        self.batches = 1
        self._good_until = 1
        self._shares, self._expiries = np.zeros(0), np.zeros(0, np.int64)
        self._grow_titles()

    def know(self, part: int) -> None:
        fleet, parts = self._fleet, self.parts
        if part >= parts.rows:
            parts = self.parts = PartColumns(max(part + 1, 2 * parts.rows, fleet.title_count()), parts)
            self.stock.grow(parts.rows)
        elif parts.size[part]:
            return
        title, rendition, duration = fleet.title(part), fleet.rendition(part), fleet.duration(part)
        if title >= len(self._shares):
            self._grow_titles()
        whole = fleet.title_duration(title)
        self.duration = self.duration or whole
        parts.title[part], parts.size[part], parts.durations[part] = title, fleet.size(part) or 1, duration
        parts.title_size[part] = parts.size[part] / fleet.share(part)
        parts.rates[part] = fleet.rate(part)
        if rendition or duration < whole:
            start = fleet.position(part) / whole
            stop = start + duration / whole
            parts.renditions[part], parts.starts[part], parts.stops[part] = rendition, start, stop
            parts.cell[part] = cell_of(rendition, start, stop)
            self.reach.know(title, rendition)

    def _grow_titles(self) -> None:
        titles = max(self._fleet.title_count(), 2 * len(self._shares))
        self._shares, self._expiries = np.zeros(titles), np.zeros(titles, np.int64)
        self._share: Any = self._shares.data
        self._expiry: Any = self._expiries.data
        self.forecast.grow(titles)
        if self.tastes:
            self.tastes.grow(titles)

    def rate(self, part: int, more_viewings: int = 0) -> float:
        """The part's requests in a title duration."""
        forecast, title, cell = self.forecast, self.parts.title[part], self.parts.cell[part]
        if self._expiry[title] < self.batches:
            self._share[title], self._expiry[title] = forecast.rough_share(title), self._good_until
        share = self._share[title] + (self.begun.get(title, 0) + more_viewings) * forecast.step
        rate: float = (
            share / (1 + self.viewings * forecast.step) * forecast.request_rate * self.reach.by_cell[cell]
        )
        return rate

    def rates(self, parts: Ints, batches: int) -> Floats:
        """As `rate`, and more exactly. What it finds of their titles is used for that many batches."""
        titles, places = np.unique(self.parts.titles[parts], return_inverse=True)
        shares = self._shares[titles] = self.forecast.shares(titles)
        self._expiries[titles] = self._good_until = self.batches + batches - 1
        reach = np.array(self.reach.by_cell)[self.parts.cells[parts]]
        rates: Floats = shares[places] * self.forecast.request_rate * reach
        return rates

    def is_new(self, title: int) -> bool:
        return title not in self.begun and not self.forecast.has_seen(title)

    def close_batch(self, seconds: float) -> float:
        """Returns how long the batch took, in title durations."""
        forecast, requested = self.forecast, np.array(self.requested)
        self.know(int(requested.max()))
        for part in requested[self.parts.sizes[requested] == 0].tolist():
            self.know(part)
        parts = self.parts
        chunks = requested[parts.cells[requested] != WHOLE]
        shares = np.where(
            parts.cells[requested] == WHOLE, 1, parts.stops[requested] - parts.starts[requested]
        )
        news = max(0.05, min(1.0, 0.2 / (forecast.clock + 1e-9)))
        self.duration += news * (float(parts.durations[requested].sum() / shares.sum()) - self.duration)
        elapsed = max(seconds / self.duration, 1e-6)
        self.stream_rate = float(parts.sizes[requested].sum() / parts.durations[requested].sum())
        self.stream_length = float(parts.durations[requested].mean()) / self.duration

        titles = np.fromiter(self.begun, np.int64)
        firsts = len(titles) - sum(map(forecast.has_seen, self.begun))
        self.novelty += (firsts - self.novelty * self.viewings) / (self.viewings + _NOVELTY_VIEWINGS)
        forecast.observe(titles, np.fromiter(self.begun.values(), float), elapsed, self._fleet.title_count())
        self._expiries[titles] = 0
        if len(chunks):
            self.reach.observe(
                self.begun, parts.renditions[chunks], parts.starts[chunks], parts.stops[chunks], elapsed
            )
        if self.tastes:
            self.tastes.close_batch(elapsed, forecast.memory())
        self.requested.clear()
        self.begun.clear()
        self.viewings = 0
        self.batches += 1
        return elapsed

    def learnt(self) -> dict[int, Any]:
        """With zones, each title's row ends in its counts by zone."""
        rows: dict[int, Any] = self.forecast.export()
        if self.tastes:
            rows = {title: [*row, self.tastes.export(title)] for title, row in rows.items()}
        reach = self.reach.export()
        return rows | ({_NO_TITLE: reach} if reach else {})

    def restore(self, learnt: Mapping[int, Any]) -> None:
        titles = self._fleet.title_count()
        if rows := {title: list(row) for title, row in learnt.items() if 0 <= title < titles}:
            by_zone = {title: row.pop() for title, row in rows.items() if row and isinstance(row[-1], dict)}
            self._grow_titles()
            self.forecast.restore(rows, titles)
            if self.tastes:
                self.tastes.restore(by_zone)
        if _NO_TITLE in learnt:
            self.reach.restore(learnt[_NO_TITLE])
