"""What the launcher tells each kind of child, and what they answer."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from boxfleet.scenario import Scenario
    from client.load.schedule import Scheduled, Scoreboard
    from origin_server.upstream.settings import UpstreamSettings

HOST = "127.0.0.1"
LAGS = "lags"  # asks any child how late its event loop has been since it was last asked
SETTLE_S = 30.0  # how long the fills that are running at the end of a run may take


class OriginJob(NamedTuple):
    media: Path | None = None
    sizes: Sequence[int] = ()  # of synthetic titles, when there is no folder
    durations: Sequence[float] = ()
    seed: int = 0
    stripes: int = 1
    ladders: Sequence[tuple[Sequence[float], Sequence[float], float]] = ()  # video, audio and segment_s
    host: str = HOST
    port: int = 0
    upstream: "UpstreamSettings | None" = None


class OriginStatus(NamedTuple):
    port: int
    sent_bytes: int
    titles: list[tuple[str, int]]  # each one's path and size
    least_rate: float  # bytes a second, of any viewing
    example: str | None  # a path to play


class TrackerJob(NamedTuple):
    scenario: "Scenario"
    seed: int
    popularity: list[float] | None  # None: from the scenario's Zipf law or table
    strict: bool
    settings: dict[str, Any]  # the rest of TrackerSettings


class TrackerStatus(NamedTuple):
    port: int
    settled: bool


class Target(NamedTuple):
    """The fleet that a load plays through."""

    tracker: str
    admin_token: str | None
    tls_ca: Path | None


class LoadJob(NamedTuple):
    target: Target
    paths: list[str]  # of the titles, by the number that requests use
    requests: "list[Scheduled]"
    board: "Scoreboard"  # with times from the run's start
    has_players: bool  # whether it has stock players, whose fills and moves only the tracker can count
    counted_share: float = 1.0  # the share of the tracker's counts that belongs to this load
    gateway: str | None = None  # where players watch, in place of the tracker
    has_zones: bool = False


class LoadProgress(NamedTuple):
    started: int
    watching: int
    requests: int  # after the warm-up
    lost: int
    done: bool
