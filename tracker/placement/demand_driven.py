from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from tracker.placement.fixed import Uniform
from tracker.placement.room import make_room
from tracker.policy import Copy


class DemandDriven(Uniform):
    """The paper's cache update: push each requested title to a random box, in place of a random title.

    It starts from the uniform placement and tends to the proportional one.
    """

    @dataclass(frozen=True)
    class Options:
        push_probability: Annotated[float, Meta(ge=0, le=1)] = 1.0

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        fleet, random = self.fleet, self.random
        if random.random() >= self.options.push_probability or not fleet.boxes():
            return ()
        target = random.choice(fleet.boxes())
        if part in fleet.holdings(target):
            return ()
        held = list(fleet.holdings(target))
        shuffled = (held.pop(random.randrange(left)) for left in range(len(held), 0, -1))
        victims = make_room(fleet, target, part, shuffled)
        return () if victims is None else (Copy(target, part, victims),)
