"""Every setting, with how it is read and the help of its flag."""

from collections.abc import Mapping
from typing import Annotated, Any, cast

import msgspec
from msgspec.structs import force_setattr

from boxfleet.scenario import rules, tables, values
from boxfleet.scenario.tables import MOST_BOXES, MOST_LOAD, MOST_SLOTS, MOST_TITLES
from boxfleet.scenario.values import Setting, Table, choice, number, whole
from boxfleet_wire.units import parse_seconds

DEFAULT_BOXES = 16
DEFAULT_LOAD = 0.8
DEFAULT_LENGTH = 15.0
DEFAULT_DURATION_S = 2.0
DEFAULT_TRACE_DURATION_S = 1200.0


class Scenario(Table, frozen=True, kw_only=True):
    """One experiment: the fleet, the workload and the policies. Checked when it is made.

    Fields are the command line's flags with underscores, and take the same spellings:
    `Scenario(boxes=40, storage="50GB", duration="20m")`.
    """

    boxes: Annotated[
        int, Setting(whole(1, MOST_BOXES), "N", f"Boxes in the fleet. Default: {DEFAULT_BOXES}.")
    ] = cast(int, msgspec.UNSET)
    storage: Annotated[
        int | str, Setting(values.storage, "N|SIZE", "What a box stores: titles, or bytes like 50GB.")
    ] = 8
    slots: Annotated[int, Setting(whole(1, MOST_SLOTS), "N", "Streams that a box uploads at once.")] = 4
    mode: Annotated[
        str, Setting(choice("dsn", "p2p"), "dsn|p2p", "dsn: outside viewers. p2p: the boxes are the viewers.")
    ] = "dsn"
    segments: Annotated[
        int, Setting(whole(1, 256), "N", "Parts of a title, placed apart and streamed in parallel.")
    ] = 1

    titles: Annotated[int, Setting(whole(1, MOST_TITLES), "N", "Titles in the catalogue.")] = 100
    title_size: Annotated[
        int | None,
        Setting(values.size, "SIZE", "Bytes of a made-up title. Default: light enough to run live."),
    ] = None
    duration: Annotated[
        float | None, Setting(values.seconds, "TIME", "A title's play time. Default: 2s; 20m with a trace.")
    ] = None
    media: Annotated[str | None, Setting(values.path, "DIR", "Real files to serve.")] = None

    load: Annotated[
        float | None,
        Setting(
            number(0, MOST_LOAD, above=True),
            "X",
            f"Offered streams over all slots. Default: {DEFAULT_LOAD}; a trace keeps its own pace.",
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
    trace: Annotated[str | None, Setting(values.path, "FILE", "Real requests; - is standard input.")] = None
    popularity: Annotated[str | None, Setting(values.path, "FILE", "A table of titles and views.")] = None

    placement: Annotated[
        str,
        Setting(
            values.policy(rules.PLACEMENTS),
            "NAME",
            f"Which box stores what: {', '.join(rules.PLACEMENTS)} or file.py:Class.",
        ),
    ] = "adaptive"
    admission: Annotated[
        str,
        Setting(
            values.policy(rules.ADMISSIONS),
            "NAME",
            f"Which box serves a request: {', '.join(rules.ADMISSIONS)} or file.py:Class.",
        ),
    ] = "exact"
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
        str | None,
        Setting(
            choice("csv", "tsv", "jsonl", "combined", "cloudfront", "text", "oracle-general"),
            "NAME",
            "csv, tsv, jsonl, combined, cloudfront, text or oracle-general.",
        ),
    ] = None
    time_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of request times.")] = None
    title_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of titles.")] = None
    size_column: Annotated[str | None, Setting(values.text, "NAME|N", "Column of sizes, or none.")] = None
    duration_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "Column of play times, or none.")
    ] = None
    views_column: Annotated[
        str | None, Setting(values.text, "NAME|N", "Column of views, in a popularity table.")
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
    viewing_gap: Annotated[
        float | None,
        Setting(values.seconds, "TIME", "Access logs: the pause that ends a viewing. Default: 30m."),
    ] = None
    max_broken: Annotated[
        float | None, Setting(number(0, 1), "SHARE", "Share of broken rows to put up with. Default: 0.1.")
    ] = None

    box_groups: Annotated[tuple[tables.BoxGroup, ...], Setting(values.tables(tables.BoxGroup))] = ()
    classes: Annotated[tuple[tables.TitleClass, ...], Setting(values.tables(tables.TitleClass))] = ()
    flash_crowds: Annotated[tuple[tables.FlashCrowd, ...], Setting(values.tables(tables.FlashCrowd))] = ()
    daily_cycle: Annotated[tables.DailyCycle | None, Setting(values.table(tables.DailyCycle))] = None
    faults: Annotated[tuple[tables.Fault, ...], Setting(values.tables(tables.Fault))] = ()
    churn: Annotated[tables.Churn | None, Setting(values.table(tables.Churn))] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if cast(object, self.boxes) is msgspec.UNSET:
            force_setattr(self, "boxes", sum(group.count for group in self.box_groups) or DEFAULT_BOXES)
        if self.classes:
            force_setattr(self, "titles", sum(self.class_sizes))
        rules.check(self)

    @property
    def duration_s(self) -> float:
        """`duration`, or its default."""
        return self.duration or (DEFAULT_TRACE_DURATION_S if self.trace else DEFAULT_DURATION_S)

    @property
    def class_sizes(self) -> list[int]:
        return [max(1, round(kind.titles_per_box * self.boxes)) for kind in self.classes]

    def seconds(self, moment: float | str) -> float:
        """A time from one of the tables, in seconds."""
        return parse_seconds(moment) if isinstance(moment, str) else moment * self.duration_s

    def to_dict(self) -> dict[str, Any]:
        """Every setting as JSON-safe values, which `Scenario.from_dict` reads back."""
        return dict(msgspec.json.decode(msgspec.json.encode(self)))

    def replace(self, **changes: Any) -> "Scenario":
        """A checked copy with other values."""
        changes = values.known_keys(changes, SETTINGS)
        kept = msgspec.structs.asdict(self)
        if changes.get("box_groups"):
            del kept["boxes"]
        return Scenario(**(kept | changes))

    def __repr__(self) -> str:
        changed = {key: value for key, value in self.to_dict().items() if value not in (DEFAULTS[key], [])}
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in changed.items())})"


SETTINGS: Mapping[str, Setting] = values.settings_of(Scenario)
DEFAULTS: Mapping[str, Any] = values.defaults_of(Scenario)
_NAMES = list(SETTINGS)
READING = tuple(
    _NAMES[_NAMES.index("trace_format") : _NAMES.index("box_groups")]
)  # how to read a user's file
