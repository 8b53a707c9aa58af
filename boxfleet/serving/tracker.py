"""A tracker's settings, made from a scenario's policies and the flags of its command."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from boxfleet.policies.loading import (
    build_core,
    check_policies,
    file_digests,
    given_options,
    load_policy,
    option_names,
)
from boxfleet.policies.offered import EXPERIMENT_SETTINGS, POLICY_SETTINGS, offered_name
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import DEFAULTS, ROLES
from boxfleet.workload.demand import demand_of
from boxfleet.workload.real_titles import RealTitle
from boxfleet.workload.sources import read_sources
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import InputError
from tracker.control.titles import Pacing
from tracker.core import Core
from tracker.plane.settings import TrackerSettings
from tracker.policy import Placement


def tracker_settings(
    scenario: Scenario, seed: int, popularity: Sequence[float] | None, strict: bool, **settings: Any
) -> TrackerSettings:
    """`settings` are fields of TrackerSettings, those of its Pacing, `allow_experiments` and `policy_dir`."""
    policy_dir = settings.pop("policy_dir", None)
    choice = _Choice(scenario, policy_dir) if settings.pop("allow_experiments", False) else None
    paced = {name: settings.pop(name) for name in Pacing._fields if name in settings}

    def make_core(catalogue: Catalogue) -> Core:
        shares: dict[bytes, float] = {}  # the core has one title for all paths with the same content
        if load_policy(scenario.placement, Placement).needs_popularity:
            stored = [title for title in catalogue if title.has_media]
            by_path = _assumed(scenario, stored) if popularity is None else popularity
            for title, share in zip(stored, by_path, strict=False):
                content = Chunking(title, by_rendition=False).chunks[0].id
                shares[content] = shares.get(content, 0.0) + share
        return build_core(scenario, seed=seed, popularity=list(shares.values()) or None, strict=strict)

    return TrackerSettings(
        make_core=make_core,
        placement=scenario.placement,
        admission=scenario.admission_in_use,
        pacing=Pacing(chunk_s=scenario.chunk)._replace(**paced),
        placement_options=given_options(scenario, "placement"),
        admission_options=given_options(scenario, "admission"),
        policy_files=file_digests(scenario),
        choice=choice,
        **settings,
    )


@dataclass(frozen=True)
class _Choice:
    own: Scenario
    folder: Path | None

    def options_of(self, role: str, name: str) -> list[str]:
        return option_names(role, offered_name(role, name, self.own, self.folder))

    def apply(self, own: TrackerSettings, asked: Mapping[str, Any]) -> TrackerSettings:
        if others := [name for name in asked if name not in EXPERIMENT_SETTINGS]:
            raise InputError(f"an experiment cannot set {others[0]!r}, only {', '.join(EXPERIMENT_SETTINGS)}")
        named = self.own.replace(**{name: DEFAULTS[name] for name in POLICY_SETTINGS} | dict(asked))
        scenario = named.replace(
            **{role: offered_name(role, getattr(named, role), self.own, self.folder) for role in ROLES}
        )
        check_policies(scenario)
        new = tracker_settings(scenario, scenario.seed, None, False, origin=own.origin)
        return replace(
            own,
            make_core=new.make_core,
            placement=named.placement,
            admission=named.admission if ":" in named.admission else new.admission,
            placement_options=new.placement_options,
            admission_options=new.admission_options,
            policy_files=new.policy_files,
        )


def _assumed(scenario: Scenario, catalogue: Sequence[Title]) -> list[float]:
    """The scenario's popularity table, or else its Zipf law over the catalogue's order."""
    table = read_sources(scenario, with_media=False).table
    titles = [RealTitle(title.path, title.size) for title in catalogue]
    return list(demand_of(scenario, table, titles).popularity.tolist())
