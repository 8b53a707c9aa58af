"""What the API takes and gives. These check the requests, and make up the OpenAPI document."""

from typing import Annotated, Final, Literal

from msgspec import Meta, Struct

from boxfleet_wire import limits

PAGE_ROWS: Final = 1000
NAMES_IN_A_ROW: Final = 12

State = Literal["up", "draining", "down"]
TitlePath = Annotated[
    str, Meta(max_length=limits.PATH_CHARS, description="A title's path, or that of any file in it.")
]
BoxName = Annotated[str, Meta(max_length=limits.NAME_CHARS, description="A box's name or id.")]
Search = Annotated[str, Meta(max_length=limits.PATH_CHARS, description="Part of a name, in any case.")]
Time = Annotated[float, Meta(description="Seconds since 1970.")]
Estimate = Annotated[int, Meta(description="An estimate: each viewing is taken to be as long as was asked.")]


class Paging(Struct, forbid_unknown_fields=True):
    offset: Annotated[int, Meta(ge=0, le=2**31)] = 0
    limit: Annotated[int, Meta(ge=1, le=PAGE_ROWS)] = 100


class BoxQuery(Paging):
    title: TitlePath | None = None
    state: State | None = None
    search: Search = ""
    sort: Literal["joined", "busiest"] = "joined"


class TitleQuery(Paging):
    title: TitlePath | None = None
    box: BoxName | None = None
    search: Search = ""
    sort: Literal["catalogue", "demand", "rejections"] = "catalogue"


class StreamQuery(Paging):
    title: TitlePath | None = None
    box: BoxName | None = None


class HistoryQuery(Paging):
    since: Time = 0.0


class Preheat(Struct, forbid_unknown_fields=True):
    title: TitlePath
    copies: Annotated[int, Meta(ge=1, le=1_000_000, description="How many it should have in all.")]


class BoxChoice(Struct, forbid_unknown_fields=True):
    box: BoxName


class Counts(Struct, kw_only=True):
    """Requests since the tracker started: `local` + `served` + `pulled` + `rejected`."""

    requests: int
    local: int
    served: int
    pulled: int
    rejected: int
    rejections: Annotated[dict[str, int], Meta(description="By cause.")]


class Bytes(Struct):
    """Video does not pass through the tracker. Only fills are measured, by the boxes."""

    viewers_estimate: Estimate
    origin_streams_estimate: Estimate
    origin_fills: int
    box_fills: int


class Fleet(Counts):
    """The fleet now, and its counts since the tracker started."""

    placement: str
    admission: str
    segments: int
    slot_rate: Annotated[float, Meta(description="Bytes a second.")]
    signed_urls: bool
    player_url: str | None
    uptime_s: float
    settled: Annotated[bool, Meta(description="Every box is in, and no fill from the origin is under way.")]
    origin_up: bool
    titles: int
    boxes_up: Annotated[int, Meta(description="Draining ones included.")]
    boxes_draining: int
    boxes_down: int
    slots: int
    slots_used: Annotated[float, Meta(description="A stream of one of K parts takes 1/K of a slot.")]
    interrupted: int
    moves: int
    policy_errors: int
    loss: Annotated[float | None, Meta(description="(pulled + rejected + interrupted) / requests")]
    origin_load_estimate: float | None
    bytes: Bytes


class Box(Struct):
    id: str
    name: str
    url: str
    state: State
    slots: int
    slots_used: float
    storage_titles: int | None
    storage_bytes: int | None
    copies: Annotated[int, Meta(description="Of titles, or of their parts.")]
    fills: int
    titles: Annotated[list[str], Meta(description="The first few; /titles?box= lists all.")]


class Title(Counts):
    path: str
    id: str
    watch: Annotated[str, Meta(description="What a player opens, relative to the tracker or a gateway.")]
    content_type: str
    size: int
    duration_s: float | None
    demand: Annotated[float, Meta(description="Recent requests; each counts half as much a minute later.")]
    copies: Annotated[int, Meta(description="On boxes that take streams; of its rarest part.")]
    holders: Annotated[list[str], Meta(description="The first few; /boxes?title= lists all.")]


class Stream(Struct):
    title: str
    part: int
    box: str
    kind: Literal["player", "viewer", "fill"]
    movable: bool


class Move(Struct):
    time: Time
    title: str
    source: str
    target: Annotated[str | None, Meta(description="Null for the origin: the stream was interrupted.")]


class Sample(Struct):
    """Running totals at one moment, and the slots then in use."""

    time: Time
    requests: int
    losses: int
    viewer_bytes_estimate: Estimate
    origin_bytes_estimate: Estimate
    slots_used: float


class Page(Struct):
    total: Annotated[int, Meta(description="Rows on all pages.")]


class Boxes(Page):
    boxes: list[Box]


class Titles(Page):
    titles: list[Title]


class Streams(Page):
    streams: list[Stream]


class Moves(Page):
    moves: list[Move]


class History(Page):
    history: list[Sample]


class Error(Struct):
    error: str
