"""How a tracker is set up."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from boxfleet_wire import limits
from boxfleet_wire.catalogue import Catalogue
from tracker.core import Core


@dataclass(frozen=True)
class TrackerSettings:
    origin: str
    make_core: Callable[[Catalogue], Core]  # called once, with the first catalogue
    placement: str
    admission: str
    host: str = "127.0.0.1"
    port: int = 0
    slot_rate: float | None = None  # None: the catalogue's highest bit rate
    play_s: float | None = None  # None: each title's own duration
    expected_boxes: int = 0
    state_dir: Path | None = None
    player_url: str | None = None  # a gateway for the dashboard's player, where browsers cannot reach boxes
    viewer_rate: float = limits.REQUESTS_PER_ADDRESS_S
    viewer_streams: int = limits.VIEWINGS_PER_ADDRESS
    join_secret: str | None = field(default=None, repr=False)
    admin_token: str | None = field(default=None, repr=False)
    viewer_secret: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
