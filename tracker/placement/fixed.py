"""The paper's placements that are made once, before the first request."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from tracker.placement.room import those_that_fit
from tracker.placement.sampling import SAMPLERS
from tracker.placement.shares import hot_warm_cold_shares
from tracker.policy import Placement


class Uniform(Placement):
    """Shuffle the catalogue once, and deal it out to the boxes round and round."""

    def setup(self) -> None:
        self._catalogue: Sequence[int] = ()
        self._deck: list[int] = []
        self._dealt = 0

    def initial(self, box: int) -> list[int]:
        fleet = self.fleet
        if fleet.parts() is not self._catalogue:
            self._catalogue = fleet.parts()
            self._deck = self.random.sample(self._catalogue, len(self._catalogue))
        room = fleet.room(box)
        hand = []
        for _ in self._deck:
            part = self._deck[self._dealt % len(self._deck)]
            if fleet.footprint(box, part) <= room:
                hand.append(part)
                room -= fleet.footprint(box, part)
            elif fleet.footprint(box, part) <= fleet.room(box):
                break  # the next box starts with it
            self._dealt += 1
        return hand


class ByPopularity(Placement):
    """Keeps the requested parts and their popularity at hand, and turns storage in bytes into places."""

    needs_popularity = True

    def setup(self) -> None:
        self._catalogue: Sequence[int] = ()

    def initial(self, box: int) -> list[int]:
        fleet = self.fleet
        if fleet.parts() is not self._catalogue:
            self._read_catalogue()
        if not self.parts:
            return []
        if fleet.footprint(box, self._largest) <= 1:
            return those_that_fit(fleet, box, self.choose(box, fleet.room(box)))
        places = max(1, int(fleet.room(box) / self._mean_size + 1e-6))
        chosen = self.choose(box, places)
        if self._unequal:  # then they overfill the box or leave room, which more draws can use
            chosen = self.random.sample(chosen, len(chosen)) + self.draw(min(places, len(self.parts)) + 50)
        return those_that_fit(fleet, box, chosen)

    def _read_catalogue(self) -> None:
        fleet = self.fleet
        self._catalogue = fleet.parts()
        self.parts = [part for part in self._catalogue if fleet.popularity(part) > 0]
        self.weights = [fleet.popularity(part) for part in self.parts]
        self._cumulative = list(accumulate(self.weights))
        if self.parts:
            sizes = [fleet.size(part) for part in self.parts]
            self._mean_size = max(1.0, float(np.average(sizes, weights=self.weights)))
            self._largest = max(self.parts, key=fleet.size)
            self._unequal = min(sizes) < max(sizes)
        self.catalogue_changed()

    def draw(self, count: int) -> list[int]:
        return self.random.choices(self.parts, cum_weights=self._cumulative, k=count)

    def catalogue_changed(self) -> None:
        pass

    def choose(self, box: int, places: int) -> list[int]:
        raise NotImplementedError


class Proportional(ByPopularity):
    """Give each box a set of titles with probability proportional to the product of their popularities."""

    @dataclass(frozen=True)
    class Options:
        sampler: Literal["exact", "retry", "bernoulli"] = "exact"

    def catalogue_changed(self) -> None:
        self._rng = np.random.default_rng(self.random.getrandbits(64))
        self._stock: dict[int, list[list[int]]] = {}  # sets drawn ahead, by size
        self._batch: dict[int, int] = {}

    def choose(self, box: int, places: int) -> list[int]:
        if places >= len(self.parts):
            return self.parts
        if not self._stock.get(places):
            count = self._batch[places] = min(4 * self._batch.get(places, 4), 16_384)
            sets = SAMPLERS[self.options.sampler](self.weights, places, count, self._rng)
            self._stock[places] = sets.tolist()
        return [self.parts[index] for index in self._stock[places].pop()]


class Independent(ByPopularity):
    """Fill each place in a box with an independent draw by popularity. A repeat wastes its place."""

    def choose(self, box: int, places: int) -> list[int]:
        # So many draws leave hardly a title out, and a vast disk must not mean endless draws.
        return self.draw(min(places, 100 * len(self.parts)))


class HotWarmCold(ByPopularity):
    """Theorem 2: the hottest titles on every box, and one place a box shared out among the warm ones."""

    @dataclass(frozen=True)
    class Options:
        load: Annotated[float, Meta(gt=0)]
        boxes: Annotated[int, Meta(ge=1)]  # how many are expected

    def catalogue_changed(self) -> None:
        self._plans: dict[int, tuple[list[int], list[int]]] = {}

    def choose(self, box: int, places: int) -> list[int]:
        if places not in self._plans:
            self._plans[places] = self._plan(places)
        hot, warm = self._plans[places]
        return hot + ([warm[box % len(warm)]] if warm else [])

    def _plan(self, places: int) -> tuple[list[int], list[int]]:
        """The hot parts, and a warm one for each box."""
        ranked = np.argsort(-np.array(self.weights), kind="stable")
        parts = np.array(self.parts)[ranked]
        if not 0 < places < len(parts):
            return parts[:places].tolist(), []
        shares = hot_warm_cold_shares(np.array(self.weights)[ranked], places, self.options.load)[places - 1 :]
        middles = (np.arange(self.options.boxes) + 0.5) / self.options.boxes
        warm = parts[places - 1 :][np.searchsorted(np.cumsum(shares), middles)].tolist()
        self.random.shuffle(warm)  # so that boxes of each size get their share of every title
        return parts[: places - 1].tolist(), warm
