"""The result of a run, live or simulated, and how it is made from the tallies."""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import msgspec

from boxfleet.policies.loading import knows_chunks
from boxfleet.results.admissions import by_class, loss_of, sum_of, waits_of
from boxfleet.results.breakdown import by_position, by_rendition, rendition_labels
from boxfleet.results.intervals import half_width
from boxfleet.results.origin_rate import Steps, mean_rates, p95_of, steps_of
from boxfleet.results.quality import MEASURES, by_box, mean_of, measures_of, samples_of
from boxfleet.results.whole_titles import whole_title_notes
from boxfleet.results.zones import COSTS, by_zone, costs_of
from boxfleet.scenario import Scenario
from boxfleet_wire.errors import InputError
from client.load.tally import Delays, Tally

if TYPE_CHECKING:
    from boxfleet.workload.prepare import Prepared

SCHEMA = 1
COUNTS = ("requests", "local", "served", "pulled", "rejected", "interrupted", "failed", "corrupt", "moves")
_LISTED_TITLES = 100


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """Counts are of events after the warm-up, summed over runs. Ratios are means over runs."""

    schema: int = SCHEMA
    scenario: Scenario
    requests: int
    local: int
    served: int
    pulled: int
    rejected: int
    interrupted: int
    failed: int
    corrupt: int
    moves: int
    loss: float
    bytes: dict[str, int]
    origin_load: float
    floor: float | None
    ci95: dict[str, float] | None
    titles: int
    rejections: dict[str, int]
    slot_use: float
    title_loss: list[dict[str, Any]]
    notes: list[str]
    live: dict[str, Any] | None = None
    viewings: int | None = None
    origin_floor: float | None = None
    by_rendition: list[dict[str, Any]] = field(default_factory=list)
    by_position: list[dict[str, Any]] = field(default_factory=list)
    by_class: dict[str, dict[str, Any]] = field(default_factory=dict)
    waits: dict[str, Any] | None = None
    counters: dict[str, int | float] = field(default_factory=dict)
    by_run: list[dict[str, Any]] = field(default_factory=list)
    quality: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(MEASURES))
    origin_p95_bit_s: float | None = None
    origin_rate: dict[str, Any] | None = None
    crossing: float = 0.0
    cost: float = 0.0
    cost_floor: float | None = None
    by_zone: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.by_zone:  # so also in a result from a release that knew no cost
            object.__setattr__(self, "cost", self.origin_load)
            object.__setattr__(self, "cost_floor", self.origin_floor)

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        document = {each.name: getattr(self, each.name) for each in fields(self)}
        document["scenario"] = self.scenario.to_dict()
        if self.live is None:
            del document["live"]
        return document

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Result":
        """Reads back what `to_dict` gave."""
        if not isinstance(document, Mapping) or document.get("schema") != SCHEMA:
            raise InputError(f"not a boxfleet result of schema {SCHEMA}")
        try:
            return msgspec.convert(document, cls)
        except msgspec.ValidationError as error:
            raise InputError(f"not a boxfleet result: {error}") from None

    def __repr__(self) -> str:
        measures = ("loss", *(COSTS if self.by_zone else ["origin_load"]))
        shown = ", ".join(f"{name}={getattr(self, name):.4f}" for name in measures)
        return f"Result(requests={self.requests}, {shown})"


def make_result(
    scenario: Scenario,
    tallies: Sequence[Tally],
    prepared: "Prepared",
    *,
    live: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """One tally a run, and `prepared` of run 0."""
    from boxfleet.theory.cost import cost_floor
    from boxfleet.theory.floors import loss_floor, origin_floor

    # A deployed fleet reports this itself, since its policies may not exist on this host.
    chunked = live["fleet"]["chunked"] if live and "fleet" in live else knows_chunks(scenario)
    if not chunked:
        notes = [*whole_title_notes(prepared), *notes]
    total = sum_of(tallies)
    offered_s = prepared.slots * (prepared.workload.span - prepared.warmup_s)
    floor = loss_floor(prepared)
    return Result(
        scenario=scenario,
        **_from_tallies(scenario, tallies, total, steps_of(prepared)),
        floor=None if floor is None else float(floor),
        origin_floor=origin_floor(prepared),
        cost_floor=cost_floor(prepared) if scenario.zones else None,
        by_rendition=by_rendition(total, rendition_labels(prepared.ladders)),
        titles=len(prepared.names),
        slot_use=total.slot_seconds / (offered_s * len(tallies)),
        title_loss=_title_loss(total, prepared.names),
        notes=list(dict.fromkeys([*prepared.notes, *notes])),
        live=None if live is None else {**_playback(total), **live},
    )


def failure_of(result: Result) -> str | None:
    """Why an experiment does not count as having worked, if so."""
    live = result.live or {}
    if errors := max(live.get("policy_errors", 0), result.rejections.get("policy_error", 0)):
        last = live.get("policy_error") or "the tracker's log has the error"
        return f"a policy failed {errors:,} times in the tracker; the last: {last}"
    if result.failed or result.corrupt:
        return f"{result.failed:,} viewers got missing or wrong bytes"
    return None


def merge_results(results: Sequence[Result]) -> Result:
    """One result from those of several load generators that played through one fleet at the same time."""
    if not results:
        raise InputError("there are no results to merge")
    first = results[0].scenario.to_dict()
    for result in results:
        for name, value in result.scenario.to_dict().items():
            if name != "seed" and value != first[name]:
                raise InputError(
                    f"these results are of different scenarios: {name} is {first[name]} and {value}"
                )
    lives = [result.live or {} for result in results]
    try:
        shares = [msgspec.convert(live["tallies"], list[Tally], str_keys=True) for live in lives]
        tallies = [sum_of(run) for run in zip(*shares, strict=True)]
    except (KeyError, ValueError, msgspec.ValidationError):
        raise InputError("only what 'boxfleet load --json' prints can be merged") from None

    total = sum_of(tallies)
    live = lives[0] | _playback(total) | {"tallies": msgspec.to_builtins(tallies, str_keys=True)}
    live.pop("origin_count", None)
    for key, combine in (("on_time", all), ("throughput_bytes_s", sum), ("elapsed_s", max), ("lag_s", max)):
        if all(key in share for share in lives):
            live[key] = combine(share[key] for share in lives)
    worst = max(lives, key=lambda share: share.get("policy_errors", 0))
    live |= {key: worst[key] for key in ("policy_errors", "policy_error") if key in worst}
    # Shares of one seed make up one workload. Other seeds add to the load that the floors are for.
    one_workload = len({result.scenario.seed for result in results}) == 1
    return replace(
        results[0],
        **_from_tallies(results[0].scenario, tallies, total, _shared_steps(results)),
        floor=results[0].floor if one_workload else None,
        origin_floor=results[0].origin_floor if one_workload else None,
        cost_floor=results[0].cost_floor if one_workload else None,
        by_rendition=by_rendition(total, max((result.by_rendition for result in results), key=len)),
        slot_use=sum(result.slot_use for result in results),
        title_loss=_merged_title_loss(results),
        notes=list(dict.fromkeys(note for result in results for note in result.notes)),
        live=live,
    )


def _shared_steps(results: Sequence[Result]) -> Steps | None:
    """None if one of them is from a release that kept no rate."""
    rates = [result.origin_rate for result in results]
    return Steps(len(rates[0]["bit_s"]), rates[0]["step_s"]) if rates[0] and all(rates) else None


def _from_tallies(
    scenario: Scenario, tallies: Sequence[Tally], total: Tally, steps: Steps | None
) -> dict[str, Any]:
    """The fields of a result that follow from the tallies alone."""
    by_run = [
        {
            "loss": loss_of(run),
            **costs_of(run, scenario.crossing_cost),
            "origin_p95_bit_s": steps and p95_of(run, steps),
            **measures_of(run.quality),
        }
        for run in tallies
    ]
    intervals = {name: half_width(samples_of(by_run, name)) for name in by_run[0]}
    return {
        **{name: getattr(total, name) for name in COUNTS},
        "viewings": total.viewings,
        "loss": mean_of(by_run, "loss") or 0.0,
        "bytes": {
            "viewers": total.viewer_bytes,
            "origin_streams": total.origin_stream_bytes,
            "origin_fills": total.origin_fill_bytes,
            "box_fills": total.box_fill_bytes,
            "preload": total.preload_bytes,
            "crossing": total.crossing_bytes,
        },
        **{name: mean_of(by_run, name) or 0.0 for name in COSTS},
        "ci95": intervals if len(samples_of(by_run, "origin_load")) > 1 else None,
        "rejections": dict(sorted(total.rejections.items())),
        "by_position": by_position(total),
        "by_class": by_class(tallies, scenario.viewer_classes),
        "by_zone": by_zone(scenario, tallies),
        "waits": waits_of(total),
        "counters": dict(sorted(total.counters.items())),
        "by_run": by_run,
        "quality": {name: mean_of(by_run, name) for name in MEASURES},
        "origin_p95_bit_s": mean_of(by_run, "origin_p95_bit_s"),
        "origin_rate": steps and {"step_s": steps.seconds, "bit_s": mean_rates(tallies, steps)},
    }


def _title_loss(total: Tally, names: Sequence[str]) -> list[dict[str, Any]]:
    busiest = heapq.nsmallest(
        _LISTED_TITLES, total.title_requests.items(), key=lambda item: (-item[1], item[0])
    )
    return [
        {"title": names[title], "requests": requests, "loss": total.title_losses.get(title, 0) / requests}
        for title, requests in busiest
        if requests
    ]


def _merged_title_loss(results: Sequence[Result]) -> list[dict[str, Any]]:
    rows = [row for result in results for row in result.title_loss]
    names = list(dict.fromkeys(row["title"] for row in rows))
    shares = [
        Tally(
            title_requests={names.index(row["title"]): row["requests"]},
            title_losses={names.index(row["title"]): round(row["loss"] * row["requests"])},
        )
        for row in rows
    ]
    return _title_loss(sum_of(shares), names)


def _playback(total: Tally) -> dict[str, Any]:
    def spread(delays: Delays) -> dict[str, float | None]:
        return {"median": delays.quantile(0.5), "p99": delays.quantile(0.99)}

    return {
        "start_delay_s": spread(total.start_delay),
        "handover_gap_s": spread(total.handover_gap),
        "lateness_s": spread(total.lateness),
        "overrun_s": spread(total.overrun),
        "by_box": by_box(total),
        "segments": total.segments,
        "late_share": total.late_segments / total.segments if total.segments else None,
        "stalls": total.stalls,
        "stalls_after_moves": total.stalls_after_moves,
        "bad_pieces": total.bad_pieces,
    }
