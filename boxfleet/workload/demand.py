"""The catalogue and the base requests of a scenario: from a formula, a popularity table or a trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladders
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import DEFAULTS
from boxfleet.traces.formats.paths import show_paths
from boxfleet.traces.model import Trace
from boxfleet.units import show_seconds
from boxfleet.workload.real_titles import RealTitles
from boxfleet.workload.replay import TitleShapes, replayed
from boxfleet.workload.requests import Workload, zipf_shares
from boxfleet_wire.errors import InputError


@dataclass(frozen=True)
class Demand:
    """Titles and how much each is wanted. Only a trace brings its own requests."""

    names: Sequence[str]
    popularity: Floats
    durations: Floats
    sizes: Ints | None = None  # 0 where it is not known
    requests: Workload | None = None
    notes: list[str] = field(default_factory=list)
    ladders: Ladders | None = None


def demand_of(scenario: Scenario, table: Trace | None, real: RealTitles | None) -> Demand:
    if real is not None and not real:
        raise InputError("the catalogue has no titles")
    if table is None:
        demand = _by_formula(scenario, len(real) if real else scenario.titles)
    elif scenario.trace:
        demand = _by_trace(scenario, table)
    else:
        durations = np.full(table.titles, scenario.duration_s)
        if table.durations is not None:
            durations = np.where(table.durations > 0, table.durations, durations)
        demand = Demand(
            table.names, table.views / table.views.sum(), durations, table.sizes, None, table.notes()
        )
    if real:
        demand = _onto_real_titles(scenario, demand, real, by_name=table is not None)

    has_own_shares = table or scenario.classes
    overruled = {"titles": table or scenario.media, "zipf": has_own_shares, "zipf_shift": has_own_shares}
    for name, is_overruled in overruled.items():
        if is_overruled and getattr(scenario, name) != DEFAULTS[name]:
            demand.notes.append(f"The setting {name} is not used: the files or classes given decide that.")
    return demand


def time_scale(scenario: Scenario, real: RealTitles) -> float | None:
    """How many times as long as in truth the real titles play, so that on average they take `duration`.

    None if they all take just `duration`, as single files do where bit rates are of no account.
    """
    known = [title.duration for title in real if title.duration]
    if known and (scenario.uses_rates or any(title.ladder.segment_s for title in real)):
        return scenario.duration_s * len(known) / sum(known)
    return None


def _by_formula(scenario: Scenario, count: int) -> Demand:
    if not scenario.classes:
        shares = zipf_shares(count, scenario.zipf, scenario.zipf_shift)
    elif count == scenario.titles:
        shares = np.sort(np.repeat([kind.weight for kind in scenario.classes], scenario.class_sizes))[::-1]
        shares = shares / shares.sum()
    else:
        raise InputError(f"[[classes]] make {scenario.titles} titles, and the fleet's catalogue has {count}")
    return Demand(
        [f"title-{rank}" for rank in range(1, count + 1)], shares, np.full(count, scenario.duration_s)
    )


def _by_trace(scenario: Scenario, trace: Trace) -> Demand:
    notes = trace.notes()
    if trace.stretches is None and trace.durations is None:
        notes.append(
            f"The trace gives no play times: each viewing lasts {show_seconds(scenario.duration_s)}."
            if trace.holds is None
            else "A title is taken to be as long as its longest viewing."
        )
    trace = trace.lasting(scenario.duration_s)
    assert trace.times is not None and trace.ranks is not None
    assert trace.holds is not None and trace.durations is not None
    span = float(trace.times[-1])
    requests = Workload(trace.times, trace.ranks, trace.holds, None, span, trace.stretches, zones=trace.zones)
    shares = trace.views / trace.views.sum()
    return Demand(trace.names, shares, trace.durations, trace.sizes, requests, notes, trace.ladders)


def _onto_real_titles(scenario: Scenario, demand: Demand, real: RealTitles, *, by_name: bool) -> Demand:
    """The same demand, for the titles of a real catalogue."""
    names = [title.path for title in real]
    target = _match(demand.names, names) if by_name else np.arange(len(names))
    if by_rank := bool((target < 0).all()):
        target = np.arange(len(demand.names)) % len(names)
        demand.notes.append(
            f"None of the {len(target):,} titles asked for is named like any of the {len(names):,} files, "
            "so they are matched by rank"
            + (", going round the catalogue." if len(target) > len(names) else ".")
        )
    elif (missing := target < 0).any():
        example = demand.names[int(missing.argmax())]
        demand.notes.append(
            f"Titles that are not in the catalogue ({missing.sum():,}, such as {example!r}) "
            f"are left out, with {demand.popularity[missing].sum():.1%} of the requests."
        )
    found = target >= 0
    shares = np.bincount(target[found], demand.popularity[found], len(names))
    if not shares.sum():
        raise InputError("none of the catalogue's titles has any views in the popularity table")
    sizes = np.array([title.size for title in real], np.int64)
    durations, ladders = np.full(len(names), scenario.duration_s), Ladders.of(title.ladder for title in real)
    if scale := time_scale(scenario, real):
        durations = np.array([(title.duration or 0) * scale or scenario.duration_s for title in real])
        ladders = ladders.stretched(scale)
    requests = demand.requests
    if requests is not None:
        recorded = TitleShapes(demand.durations, demand.ladders or Ladders.of_files(np.ones(len(target))))
        requests = replayed(requests, recorded, TitleShapes(durations, ladders), target, same=not by_rank)
    return Demand(names, shares / shares.sum(), durations, sizes, requests, demand.notes, ladders)


def _match(asked: Sequence[str], paths: Sequence[str]) -> Ints:
    """For each name, the path that it ends with or the package that it lies in; -1 if there is none."""
    stems = {path.rpartition(".")[0]: index for index, path in enumerate(paths)}
    known = stems | {path.strip("/"): index for index, path in enumerate(paths)}
    known.pop("", None)

    def find(name: str) -> int:
        steps = name.strip("/").split("/")[-16:]
        spans = (steps[start:end] for end in range(len(steps), 0, -1) for start in range(end))
        return next((known[path] for span in spans if (path := "/".join(span)) in known), -1)

    return np.array([find(name) for name in asked], np.int64)


def paced(scenario: Scenario, demand: Demand, slots: float) -> Demand:
    """The trace, sped up or slowed down to the scenario's load."""
    requests = demand.requests
    assert requests is not None
    if not requests.span:
        if scenario.load or scenario.warmup:
            raise InputError(
                f"all requests of {show_paths(scenario.trace or '')} come at one moment, so it has no pace "
                "and no warm-up; check --time-column, or give --warmup 0 and no --load"
            )
        return replace(demand, requests=replace(requests, span=scenario.duration_s))
    own_load = float(requests.holds.sum()) / requests.span / slots
    if scenario.load is None:
        demand.notes.append(f"At its own pace the trace offers this fleet a mean load of {own_load:.3g}.")
        return demand
    stretch = own_load / scenario.load
    demand.notes.append(
        f"The trace's times are multiplied by {stretch:.3g} for a mean load of {scenario.load:g}."
    )
    return replace(
        demand, requests=replace(requests, times=requests.times * stretch, span=requests.span * stretch)
    )


def cut(scenario: Scenario, demand: Demand, *, keep_titles: bool) -> Demand:
    """The trace's first `length` title durations, and the titles asked for in them."""
    requests = demand.requests
    assert requests is not None
    if scenario.length is None:
        return demand
    span = scenario.length * scenario.duration_s
    if span >= requests.span:
        demand.notes.append(f"The trace ends after {show_seconds(requests.span)}, and the run with it.")
        return demand
    first = requests.take(requests.times < span)
    rows = len(first)
    views = np.bincount(first.titles, minlength=len(demand.names))
    kept = (
        np.arange(len(views)) if keep_titles else np.argsort(-views, kind="stable")[: np.count_nonzero(views)]
    )
    renumbered = np.zeros(len(views), np.int64)
    renumbered[kept] = np.arange(len(kept))
    demand.notes.append(f"Only the first {rows:,} of the trace's {len(requests):,} requests fit in the run.")
    return Demand(
        [demand.names[title] for title in kept.tolist()],
        views[kept] / max(rows, 1),
        demand.durations[kept],
        None if demand.sizes is None else demand.sizes[kept],
        replace(first, titles=renumbered[first.titles], span=span),
        demand.notes,
        demand.ladders and demand.ladders.take(kept),
    )
