"""What the launcher tells each kind of child, and what they answer."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from client.load import Request

HOST = "127.0.0.1"


class OriginJob(NamedTuple):
    media: Path | None
    sizes: list[int]  # of synthetic titles, when there is no folder
    durations: list[float]
    seed: int
    parts: int
    port: int = 0


class OriginFigures(NamedTuple):
    url: str
    port: int
    sent_bytes: int
    titles: list[tuple[str, int]]  # each one's path and size


class TrackerJob(NamedTuple):
    scenario: dict[str, Any]
    seed: int
    popularity: list[float] | None  # None: from the scenario's Zipf law or table
    strict: bool
    settings: dict[str, Any]  # the rest of TrackerSettings


class TrackerFigures(NamedTuple):
    url: str
    port: int
    settled: bool


class BoxJob(NamedTuple):
    name: str
    cache_dir: Path
    slots: int
    storage_titles: int | None
    storage_bytes: int | None


class BoxesJob(NamedTuple):
    tracker: str
    join_secret: str
    boxes: list[BoxJob]


class LoadJob(NamedTuple):
    tracker: str
    admin_token: str | None
    tls_ca: Path | None
    paths: list[str]  # of the titles, by the number that requests use
    requests: "list[Request]"
    span_s: float
    warmup_s: float
    buffer_s: float


class LoadProgress(NamedTuple):
    started: int
    watching: int
    requests: int  # after the warm-up
    lost: int
    done: bool
