"""The usual CDN recipe: HAProxy hashes each URI onto nginx caches, and the origin takes the overflow."""

from collections.abc import Sequence
from typing import NamedTuple


class Tuning(NamedTuple):
    balance_factor: int  # the most that a cache may carry, in percent of the mean
    min_uses: int  # a file is stored at this many requests
    connections: int  # that a cache serves at once

    def __str__(self) -> str:
        return f"factor {self.balance_factor}, min_uses {self.min_uses}, maxconn {self.connections}"


def haproxy_config(front: str, caches: Sequence[str], origin: str, tuning: Tuning) -> str:
    """Each is an address with its port. A request whose cache is full is redirected to the origin.

    Playlists are passed on to the origin, so that they take no cache's connection, as at the tracker.
    """
    servers = "".join(
        f"  server cache{number} {cache} maxconn {tuning.connections}\n"
        for number, cache in enumerate(caches)
    )
    return f"""\
global
  nbthread 1
  maxconn 2000
defaults
  mode http
  timeout connect 5s
  timeout client 120s
  timeout server 120s
  timeout queue 1ms
frontend viewers
  bind {front}
  http-request set-var(txn.path) path
  http-after-response set-header Location http://{origin}%[var(txn.path)] if {{ status 503 }}
  http-after-response set-status 307 if {{ status 503 }}
  use_backend playlists if {{ path_end .m3u8 }}
  default_backend caches
backend playlists
  server origin {origin}
backend caches
  balance uri
  hash-type consistent
  hash-balance-factor {tuning.balance_factor}
  http-reuse always
{servers}"""
