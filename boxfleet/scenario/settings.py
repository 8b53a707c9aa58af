"""Every setting, with how it is read and the help of its flag."""

from collections.abc import Mapping
from typing import Annotated, Any, cast

import msgspec
from msgspec.structs import force_setattr

from boxfleet.log_formats import LOG_FORMATS
from boxfleet.scenario import tables, values
from boxfleet.scenario.tables import MOST_BOXES, MOST_LOAD, MOST_SLOTS, MOST_TITLES
from boxfleet.scenario.values import Setting, Table, choice, number, whole
from boxfleet.units import parse_seconds

ROLES = ("placement", "admission")  # of a policy
PLACEMENTS = ("adaptive", "demand-driven", "proportional", "uniform", "independent", "hot-warm-cold", "lru")
ADMISSIONS = ("auto", "bounded", "exact", "heuristic", "idlest", "counter", "hash-ring", "trunk-reservation")
TRACE_FORMATS: tuple[str, ...] = ("csv", "tsv", "text", "jsonl", "w3c", "cloudfront", "oracle-general")
TRACE_FORMATS += tuple(format.name for format in LOG_FORMATS)
UPLOADS = ("slots", "uplink")
# A fleet that is already running has its own, whatever a scenario says.
OF_THE_FLEET = (
    *("boxes", "slots", "uplink", "storage", "box_groups", "segments"),
    *("titles", "media", "title_size", "chunk"),
)

DEFAULT_BOXES = 16
DEFAULT_SLOTS = 4
DEFAULT_LOAD = 0.8
DEFAULT_LENGTH = 15.0
DEFAULT_DURATION_S = 2.0
DEFAULT_TRACE_DURATION_S = 1200.0
DEFAULT_BUFFERS_S = {"fixed": 2.0, "adaptive": 30.0}  # by player


class Settings(Table, frozen=True, kw_only=True):
    """The values of a scenario, each checked alone. `Scenario` also checks them against each other."""

    boxes: Annotated[
        int, Setting(whole(1, MOST_BOXES), "N", f"Boxes in the fleet. Default: {DEFAULT_BOXES}.")
    ] = cast(int, msgspec.UNSET)
    storage: Annotated[
        int | str, Setting(values.storage, "N|SIZE", "What a box stores: titles, or bytes like 50GB.")
    ] = 8
    slots: Annotated[
        int | None,
        Setting(whole(1, MOST_SLOTS), "N", f"Streams that a box uploads at once. Default: {DEFAULT_SLOTS}."),
    ] = None
    uplink: Annotated[
        int | None,
        Setting(values.rate, "RATE", "What a box uploads, like 20Mbit, in place of --slots."),
    ] = None
    mode: Annotated[
        str, Setting(choice("dsn", "p2p"), "dsn|p2p", "dsn: outside viewers. p2p: the boxes are the viewers.")
    ] = "dsn"
    segments: Annotated[
        int, Setting(whole(1, 256), "N", "Stripes of a title, placed apart and streamed in parallel.")
    ] = 1
    crossing_cost: Annotated[
        float,
        Setting(number(0, 1000), "X", "With zones: what a byte between two of them costs, in origin bytes."),
    ] = 0.5

    titles: Annotated[int, Setting(whole(1, MOST_TITLES), "N", "Titles in the catalogue.")] = 100
    title_size: Annotated[
        int | None,
        Setting(values.size, "SIZE", "Bytes of a made-up title. Default: light enough to run live."),
    ] = None
    duration: Annotated[
        float | None, Setting(values.seconds, "TIME", "A title's play time. Default: 2s; 20m with a trace.")
    ] = None
    chunk: Annotated[
        float | None,
        Setting(
            values.seconds,
            "TIME",
            "The stretch of a rendition that is placed as one. Default: a twentieth of the title, up to 1m.",
        ),
    ] = None
    media: Annotated[str | None, Setting(values.path, "DIR", "Real files to serve.")] = None

    load: Annotated[
        float | None,
        Setting(
            number(0, MOST_LOAD, above=True),
            "X",
            f"Demand over what the fleet can upload. Default: {DEFAULT_LOAD}; a trace keeps its own pace.",
        ),
    ] = None
    zipf: Annotated[float, Setting(number(0, 20), "X", "Skew of popularity; 0 is even.")] = 0.8
    zipf_shift: Annotated[float, Setting(number(0, 1e9), "X", "Added to each rank: flattens the head.")] = 0.0
    drift: Annotated[
        float, Setting(number(0, 1000), "X", "Swaps of two titles' ranks, per title per title duration.")
    ] = 0.0
    holding: Annotated[
        str, Setting(choice("fixed", "exponential"), "NAME", "Viewing time: fixed or exponential.")
    ] = "fixed"
    viewer_classes: Annotated[
        dict[str, float],
        Setting(values.class_shares, "NAME=SHARE,...", "Kinds of viewer, like premium=20%,free=80%."),
    ] = {}  # noqa: RUF012
    player: Annotated[
        str,
        Setting(
            choice("fixed", "adaptive"),
            "fixed|adaptive",
            "fixed plays the rendition that it drew. adaptive goes by its throughput, up to that one.",
        ),
    ] = "fixed"
    buffer: Annotated[
        float | None,
        Setting(
            values.seconds_up_to(86_400, "10s"),
            "TIME",
            "How far ahead a player fetches. Default: 2s; 30s for an adaptive one.",
        ),
    ] = None
    downlink: Annotated[
        int | None, Setting(values.rate, "RATE", "Each viewer's own line, like 5Mbit. Default: no limit.")
    ] = None
    trace: Annotated[
        str | tuple[str, ...] | None,
        Setting(
            values.paths, "FILE", "Real requests: a file, a folder, or - for standard input; repeatable."
        ),
    ] = None
    popularity: Annotated[
        str | tuple[str, ...] | None,
        Setting(values.paths, "FILE", "A table of titles and views; repeatable."),
    ] = None

    placement: Annotated[
        str,
        Setting(
            values.policy(PLACEMENTS),
            "NAME",
            f"Which box stores what: {', '.join(PLACEMENTS)} or file.py:Class.",
        ),
    ] = "adaptive"
    admission: Annotated[
        str,
        Setting(
            values.policy(ADMISSIONS),
            "NAME",
            f"Which box serves a request: {', '.join(ADMISSIONS)} or file.py:Class. "
            "auto is bounded under the adaptive placement. It is exact under any other, "
            "or with --max-moves or another option of the admission.",
        ),
    ] = "auto"
    max_moves: Annotated[
        int | None, Setting(whole(0, 10**9), "N", "Most streams moved to admit one request.")
    ] = None
    push_probability: Annotated[
        float, Setting(number(0, 1), "X", "demand-driven: the chance that a request pushes its title.")
    ] = 1.0
    counter_boxes: Annotated[
        int | None, Setting(whole(1, MOST_BOXES), "N", "counter: holders that a request is counted on.")
    ] = None
    sampler: Annotated[
        str,
        Setting(choice("exact", "retry", "bernoulli"), "NAME", "proportional: exact, retry or bernoulli."),
    ] = "exact"
    placement_options: Annotated[
        dict[str, Any], Setting(values.options, "KEY=VALUE", "An option of the placement; repeatable.")
    ] = {}  # noqa: RUF012
    admission_options: Annotated[
        dict[str, Any], Setting(values.options, "KEY=VALUE", "An option of the admission; repeatable.")
    ] = {}  # noqa: RUF012

    length: Annotated[
        float | None,
        Setting(
            number(0, 1e9, above=True),
            "X",
            f"The run, in title durations. Default: {DEFAULT_LENGTH:g}, or the whole trace.",
        ),
    ] = None
    warmup: Annotated[
        float, Setting(number(0, 1, below=True), "SHARE", "Share of the run left out of the result.")
    ] = 0.2
    runs: Annotated[int, Setting(whole(1, 100_000), "N", "Repeats; two give a confidence interval.")] = 1
    seed: Annotated[int, Setting(whole(0, 2**63 - 1), "N", "The same seed gives the same requests.")] = 0
    speedup: Annotated[
        float | None,
        Setting(number(0, 1e9, above=True), "X", "Live only: seconds of workload played in a real second."),
    ] = None

    trace_format: Annotated[
        str | None, Setting(choice(*TRACE_FORMATS), "NAME", f"One of {', '.join(TRACE_FORMATS)}.")
    ] = None
    log_format: Annotated[
        str | None,
        Setting(values.text, "TEXT", "The lines of any other log, as nginx's log_format has them."),
    ] = None
    sheet: Annotated[str | None, Setting(values.text, "NAME", "Of a workbook. Default: the first.")] = None
    time_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of request times.")] = None
    title_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of titles.")] = None
    size_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of sizes, or none.")] = None
    duration_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "Column of play times, or none.")
    ] = None
    runtime_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "Column of the titles' lengths, or none.")
    ] = None
    views_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "Column of views, in a popularity table.")
    ] = None
    address_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "With zones: column of viewers' addresses, or none.")
    ] = None
    encoding: Annotated[str | None, Setting(values.text, "NAME", "Text encoding, like cp1252.")] = None
    delimiter: Annotated[
        str | None, Setting(values.text, "CHAR", "Between columns: a character, comma, tab or space.")
    ] = None
    decimal: Annotated[
        str | None, Setting(choice("point", "comma"), "point|comma", "The decimal mark, as in 1.234.")
    ] = None
    date_order: Annotated[
        str | None, Setting(choice("dmy", "mdy", "ymd"), "dmy|mdy|ymd", "How to read 01/02/2024.")
    ] = None
    time_unit: Annotated[
        str | None,
        Setting(choice("s", "ms", "us", "ns", "days"), "UNIT", "Of bare times: s, ms, us, ns, days."),
    ] = None
    duration_unit: Annotated[
        str | None,
        Setting(
            choice("s", "ms", "us", "min", "h"), "UNIT", "Of bare play times and lengths: s, ms, us, min, h."
        ),
    ] = None
    viewing_gap: Annotated[
        float | None,
        Setting(values.seconds, "TIME", "Access logs: the pause that ends a viewing. Default: 30m."),
    ] = None
    segment_duration: Annotated[
        float | None, Setting(values.seconds, "TIME", "Access logs: the play time of an HLS or DASH segment.")
    ] = None
    drop_from_path: Annotated[
        str | None,
        Setting(
            values.text, "N|REGEX", "Access logs: a token to leave out, as its folder's number or a pattern."
        ),
    ] = None
    keep_query: Annotated[
        str | None, Setting(values.text, "KEY[,KEY]", "Access logs: the query's key that names the title.")
    ] = None
    page_assets: Annotated[
        str | None,
        Setting(
            choice("skip", "keep"), "skip|keep", "Access logs: scripts, images and pages. Default: skip."
        ),
    ] = None
    max_broken: Annotated[
        float | None, Setting(number(0, 1), "SHARE", "Share of broken rows to put up with. Default: 0.1.")
    ] = None

    box_groups: Annotated[tuple[tables.BoxGroup, ...], Setting(values.tables(tables.BoxGroup))] = ()
    zones: Annotated[tuple[tables.Zone, ...], Setting(values.tables(tables.Zone))] = ()
    renditions: Annotated[
        tuple[tables.RenditionShare, ...], Setting(values.tables(tables.RenditionShare))
    ] = ()
    retention: Annotated[tuple[tuple[float, float], ...], Setting(values.retention)] = ()
    switching: Annotated[float, Setting(number(0, 1))] = 0.0
    classes: Annotated[tuple[tables.TitleClass, ...], Setting(values.tables(tables.TitleClass))] = ()
    flash_crowds: Annotated[tuple[tables.FlashCrowd, ...], Setting(values.tables(tables.FlashCrowd))] = ()
    daily_cycle: Annotated[tables.DailyCycle | None, Setting(values.table(tables.DailyCycle))] = None
    faults: Annotated[tuple[tables.Fault, ...], Setting(values.tables(tables.Fault))] = ()
    churn: Annotated[tables.Churn | None, Setting(values.table(tables.Churn))] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if cast(object, self.boxes) is msgspec.UNSET:
            force_setattr(self, "boxes", sum(group.count for group in self.box_groups) or DEFAULT_BOXES)
        if self.slots is None and self.uplink is None:
            force_setattr(self, "slots", DEFAULT_SLOTS)
        if self.classes:
            force_setattr(self, "titles", sum(self.class_sizes))

    @property
    def duration_s(self) -> float:
        """`duration`, or its default."""
        return self.duration or (DEFAULT_TRACE_DURATION_S if self.trace else DEFAULT_DURATION_S)

    @property
    def buffer_s(self) -> float:
        """`buffer`, or its default."""
        return DEFAULT_BUFFERS_S[self.player] if self.buffer is None else self.buffer

    @property
    def admission_in_use(self) -> str:
        """What `auto` stands for."""
        if self.admission != "auto":
            return self.admission
        is_default = self.placement == "adaptive" and self.max_moves is None and not self.admission_options
        return "bounded" if is_default else "exact"

    @property
    def has_uplinks(self) -> bool:
        if not self.box_groups:
            return bool(self.uplink)
        return any(group.uplink or (self.uplink and not group.slots) for group in self.box_groups)

    @property
    def uses_rates(self) -> bool:
        """Whether it speaks of true bit rates and play times, and not only of slots and titles."""
        return bool(self.has_uplinks or self.chunk or self.renditions or self.switching)

    @property
    def class_sizes(self) -> list[int]:
        return [max(1, round(kind.titles_per_box * self.boxes)) for kind in self.classes]

    def seconds(self, moment: float | str) -> float:
        """A time from one of the tables, in seconds."""
        return parse_seconds(moment) if isinstance(moment, str) else moment * self.duration_s

    def to_dict(self) -> dict[str, Any]:
        """Every setting as JSON-safe values, which `Scenario.from_dict` reads back."""
        return dict(msgspec.json.decode(msgspec.json.encode(self)))


def overlay(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` on top of `settings`. Slots and an uplink say the same thing, so one replaces the other."""
    replaced = UPLOADS if any(changes.get(name) is not None for name in UPLOADS) else ()
    return {**{name: value for name, value in settings.items() if name not in replaced}, **changes}


SETTINGS: Mapping[str, Setting] = values.settings_of(Settings)
DEFAULTS: Mapping[str, Any] = values.defaults_of(Settings)
_NAMES = list(SETTINGS)
# The settings that say how to read a user's file.
READING = tuple(_NAMES[_NAMES.index("trace_format") : _NAMES.index("box_groups")])
