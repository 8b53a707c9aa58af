"""What a run, live or simulated, comes to."""

import heapq
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import msgspec

from boxfleet.scenario import Scenario
from boxfleet_wire.errors import InputError
from boxfleet_wire.tally import Delays, Tally

if TYPE_CHECKING:
    from boxfleet.prepare import Prepared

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

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        document = {field.name: getattr(self, field.name) for field in fields(self)}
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
        return f"Result(requests={self.requests}, loss={self.loss:.4f}, origin_load={self.origin_load:.4f})"


def make_result(
    scenario: Scenario,
    tallies: Sequence[Tally],
    prepared: "Prepared",
    *,
    live: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """One tally a run, and `prepared` of run 0."""
    from boxfleet.theory.floors import loss_floor

    total = _sum(tallies)
    offered_s = sum(box.slots for box in prepared.boxes) * (prepared.workload.span - prepared.warmup_s)
    floor = loss_floor(prepared)
    return Result(
        scenario=scenario,
        **_figures(tallies, total),
        floor=None if floor is None else float(floor),
        titles=len(prepared.names),
        slot_use=total.slot_seconds / (offered_s * len(tallies)),
        title_loss=_title_loss(total, prepared.names),
        notes=list(dict.fromkeys([*prepared.notes, *notes])),
        live=None if live is None else {**_playback(total), **live},
    )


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
        tallies = [_sum(run) for run in zip(*shares, strict=True)]
    except (KeyError, ValueError, msgspec.ValidationError):
        raise InputError("only what 'boxfleet load --json' prints can be merged") from None

    total = _sum(tallies)
    live = lives[0] | _playback(total) | {"tallies": msgspec.to_builtins(tallies, str_keys=True)}
    live.pop("origin_count", None)
    for key, combine in (("on_time", all), ("throughput_bytes_s", sum), ("elapsed_s", max)):
        if all(key in share for share in lives):
            live[key] = combine(share[key] for share in lives)
    return replace(
        results[0],
        **_figures(tallies, total),
        # Shares of one seed make up one workload. Other seeds add to the load that the floor is for.
        floor=results[0].floor if len({result.scenario.seed for result in results}) == 1 else None,
        slot_use=sum(result.slot_use for result in results),
        title_loss=_merged_title_loss(results),
        notes=list(dict.fromkeys(note for result in results for note in result.notes)),
        live=live,
    )


def _sum(tallies: Sequence[Tally]) -> Tally:
    total = Tally()
    for tally in tallies:
        total.add(tally)
    return total


def _figures(tallies: Sequence[Tally], total: Tally) -> dict[str, Any]:
    """The fields of a result that follow from the tallies alone."""
    losses = [(run.pulled + run.rejected + run.interrupted) / run.requests for run in tallies if run.requests]
    loads = [
        (run.origin_stream_bytes + run.origin_fill_bytes) / run.viewer_bytes
        for run in tallies
        if run.viewer_bytes
    ]
    return {
        **{name: getattr(total, name) for name in COUNTS},
        "loss": statistics.fmean(losses or [0]),
        "bytes": {
            "viewers": total.viewer_bytes,
            "origin_streams": total.origin_stream_bytes,
            "origin_fills": total.origin_fill_bytes,
            "box_fills": total.box_fill_bytes,
            "preload": total.preload_bytes,
        },
        "origin_load": statistics.fmean(loads or [0]),
        "ci95": {"loss": half_width(losses), "origin_load": half_width(loads)} if len(loads) > 1 else None,
        "rejections": dict(sorted(total.rejections.items())),
    }


def half_width(samples: Sequence[float]) -> float:
    """Half the 95% confidence interval of the mean, by Student's t."""
    if len(samples) < 2:
        return 0.0
    return _student_t(len(samples) - 1) * statistics.stdev(samples) / math.sqrt(len(samples))


def _student_t(freedom: int) -> float:
    """The 97.5% point: tabled where Fisher's series in 1/freedom is not yet good to four digits."""
    if freedom <= 5:
        return (12.7062, 4.3027, 3.1824, 2.7764, 2.5706)[freedom - 1]
    return sum(
        term / freedom**power for power, term in enumerate((1.959964, 2.372272, 2.8225, 2.5558, 1.5895))
    )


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
    return _title_loss(_sum(shares), names)


def _playback(total: Tally) -> dict[str, Any]:
    def spread(delays: Delays) -> dict[str, float | None]:
        return {"median": delays.quantile(0.5), "p99": delays.quantile(0.99)}

    return {
        "start_delay_s": spread(total.start_delay),
        "handover_gap_s": spread(total.handover_gap),
        "lateness_s": spread(total.lateness),
        "overrun_s": spread(total.overrun),
        "stalls": total.stalls,
        "stalls_after_moves": total.stalls_after_moves,
        "bad_pieces": total.bad_pieces,
    }
