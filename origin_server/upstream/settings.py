"""What an operator says about an upstream."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from boxfleet_wire import limits


@dataclass(frozen=True)
class UpstreamSettings:
    url: str
    header: str | None = field(default=None, repr=False)
    endpoint: str | None = None
    allowed_hosts: Sequence[str] = ()
    recheck_s: float = limits.RECHECK_S
    state_dir: Path | None = None
    tls_ca: Path | None = None
