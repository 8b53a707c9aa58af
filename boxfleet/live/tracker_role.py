"""The tracker, as a launcher's child, and how any live tracker gets its core from a scenario."""

from collections.abc import Sequence
from typing import Any

from boxfleet.live.jobs import TrackerFigures, TrackerJob
from boxfleet.live.worker import Parent
from boxfleet.policies import build_core, load_policy
from boxfleet.scenario import Scenario
from boxfleet.scenario.demand import demand_of
from boxfleet.scenario.sources import read_sources
from boxfleet_wire.catalogue import Catalogue
from boxfleet_wire.network import open_session
from tracker.core import Core
from tracker.policy import Placement
from tracker.shell.server import Tracker
from tracker.shell.settings import TrackerSettings


def tracker_settings(
    scenario: Scenario, seed: int, popularity: Sequence[float] | None, strict: bool, **settings: Any
) -> TrackerSettings:
    def make_core(catalogue: Catalogue) -> Core:
        shares: dict[bytes, float] = {}  # the core has one title for all paths with the same content
        if load_policy(scenario.placement, Placement).needs_popularity:
            by_path = _assumed(scenario, catalogue) if popularity is None else popularity
            for title, share in zip(catalogue, by_path, strict=False):
                shares[title.id] = shares.get(title.id, 0.0) + share
        return build_core(scenario, seed=seed, popularity=list(shares.values()) or None, strict=strict)

    return TrackerSettings(
        make_core=make_core, placement=scenario.placement, admission=scenario.admission, **settings
    )


def _assumed(scenario: Scenario, catalogue: Catalogue) -> list[float]:
    """The scenario's popularity table, or else its Zipf law over the catalogue's order."""
    table = read_sources(scenario, with_media=False).table
    titles = [(title.path, title.size) for title in catalogue]
    return list(demand_of(scenario, table, titles, scenario.boxes * scenario.slots).popularity.tolist())


async def work(job: TrackerJob, parent: Parent) -> None:
    scenario = Scenario.from_dict(job.scenario)
    async with open_session() as session:
        tracker = Tracker(
            tracker_settings(scenario, job.seed, job.popularity, job.strict, **job.settings), session
        )
        listener = tracker.listener
        await parent.serve(
            tracker.run(),
            tracker.ready.wait,
            lambda: TrackerFigures(listener.url, listener.port, tracker.office.boxes.settled),
        )
