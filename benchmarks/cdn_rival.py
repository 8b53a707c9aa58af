"""The usual CDN recipe: HAProxy hashes each URI onto nginx caches, and the origin takes the overflow."""

import asyncio
import os
from bisect import bisect_right
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import aiohttp

from benchmarks.ports import free_ports
from benchmarks.roles import Processes, program

_HASTE = 1.02  # makes up for late timers, so that a slot is not held for too long
_FILE_HEADER_BYTES = 1024  # room for what nginx puts before the body in a cache file
_MANAGER_SLEEP_S = 0.05
MANAGER_START_S = 11  # the cache manager's first sleep, with time to spare


class Tuning(NamedTuple):
    balance_factor: int  # the most that a cache may carry, in percent of the mean
    min_uses: int  # a title is stored at this many requests

    def __str__(self) -> str:
        return f"factor {self.balance_factor}, min_uses {self.min_uses}"


@dataclass(frozen=True)
class Shape:
    boxes: int
    slots: int
    storage_bytes: int
    file_bytes: Mapping[str, int]  # by a pattern that the file's path matches
    duration_s: float  # of a file


class Rival:
    def __init__(self, processes: Processes, origin: str, shape: Shape, tuning: Tuning) -> None:
        self._origin, self._shape, self._tuning = origin, shape, tuning
        self._front, self._pacemaker, self._playlists, *self._ports = free_ports(3 + shape.boxes)
        self.url = f"http://127.0.0.1:{self._front}"
        self._folder = folder = processes.folder / f"rival-{self._front}"
        folder.mkdir()
        (folder / "nginx.conf").write_text(self._nginx())
        (folder / "haproxy.cfg").write_text(self._haproxy())
        nginx = processes.start(program("nginx", "nginx-light"), "-p", folder, "-c", "nginx.conf")
        haproxy = processes.start(program("haproxy", "haproxy"), "-W", "-db", "-f", folder / "haproxy.cfg")
        processes.wait_for_log(nginx, "start cache manager process")
        processes.wait_for_log(haproxy, "Loading success")

    def _haproxy(self) -> str:
        """A request whose cache has no free slot does not wait: it is redirected to the origin.

        Playlists have a cache of their own and take no slot, as at the tracker.
        """
        servers = "".join(
            f"  server cache{number} 127.0.0.1:{port} maxconn {self._shape.slots}\n"
            for number, port in enumerate(self._ports)
        )
        return f"""\
global
  nbthread 1
  maxconn 2000
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  timeout queue 1ms
frontend viewers
  bind 127.0.0.1:{self._front}
  http-request set-var(txn.path) path
  http-after-response set-header Location {self._origin}%[var(txn.path)] if {{ status 503 }}
  http-after-response set-status 307 if {{ status 503 }}
  use_backend playlists if {{ path_end .m3u8 }}
  default_backend caches
backend playlists
  http-reuse always
  server playlists 127.0.0.1:{self._playlists}
backend caches
  balance uri
  hash-type consistent
  hash-balance-factor {self._tuning.balance_factor}
  http-reuse always
{servers}"""

    def _nginx(self) -> str:
        shape, block = self._shape, os.statvfs(self._folder).f_bsize
        sizes = shape.file_bytes.values()
        on_disk = sum(-(-(size + _FILE_HEADER_BYTES) // block) * block for size in sizes)
        rates = " ".join(
            f"~{path} {round(size / shape.duration_s * _HASTE)};" for path, size in shape.file_bytes.items()
        )
        # nginx evicts until a cache is below max_size, so one more block lets a full box's files stay.
        caches = "".join(
            f"  proxy_cache_path cache{number} keys_zone=cache{number}:1m inactive=1d use_temp_path=off\n"
            f"    max_size={shape.storage_bytes * on_disk // sum(sizes) + block};\n"
            f"  server {{ listen 127.0.0.1:{port};\n"
            f"    location / {{ proxy_cache cache{number}; proxy_pass http://origin; }} }}\n"
            for number, port in enumerate(self._ports)
        )
        # It waits after each chunk that it sends, so a viewing holds its slot for the play time.
        return f"""\
daemon off;
{"user root;" if os.geteuid() == 0 else ""}
pid nginx.pid;
error_log stderr notice;
events {{ worker_connections 2000; }}
http {{
  access_log off;
  {" ".join(f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))}
  sendfile on;
  sendfile_max_chunk 4k;
  map $uri $play_rate {{ ~m3u8$ 0; {rates} }}
  limit_rate $play_rate;
  upstream origin {{ server {self._origin.removeprefix("http://")}; keepalive 32; keepalive_timeout 5s; }}
  proxy_http_version 1.1;
  proxy_set_header Connection "";
  proxy_cache_key $uri;
  proxy_cache_valid 200 1d;
  proxy_ignore_headers Cache-Control Expires;
  proxy_cache_lock on;
  proxy_cache_min_uses {self._tuning.min_uses};
{caches}
  proxy_cache_path playlists keys_zone=playlists:1m inactive=1d use_temp_path=off;
  server {{ listen 127.0.0.1:{self._playlists};
    location / {{ proxy_cache playlists; proxy_cache_min_uses 1; proxy_pass http://origin; }} }}
  proxy_cache_path pacemaker keys_zone=pacemaker:4m inactive=1s
    manager_files=1 manager_sleep={_MANAGER_SLEEP_S * 1000:.0f}ms;
  server {{ listen 127.0.0.1:{self._pacemaker};
    location / {{ proxy_cache pacemaker; proxy_cache_min_uses 2; proxy_method HEAD;
      proxy_pass http://127.0.0.1:{self._pacemaker}/empty; }}
    location /empty {{ return 204; }} }}
}}
"""

    async def wind_up(self, session: aiohttp.ClientSession, seconds: float) -> None:
        """Make nginx enforce its cache sizes promptly for this long.

        Its cache manager sleeps for 10 s, which is nothing beside a film but several titles here. It does
        wake sooner while any cache has expired keys, so a dummy cache is given one key for each waking.
        """
        for key in range(round(seconds / _MANAGER_SLEEP_S)):
            async with session.head(f"http://127.0.0.1:{self._pacemaker}/{key}", raise_for_status=True):
                pass

    def titles_held(self) -> list[int]:
        """By each cache. A file still being written has a dot in its name."""
        folders = (Path(self._folder, f"cache{number}") for number in range(self._shape.boxes))
        return [sum("." not in name for name in os.listdir(folder)) for folder in folders]

    def bytes_held(self) -> list[int]:
        """By each cache, without nginx's headers."""
        sizes = sorted(self._shape.file_bytes.values())
        held = []
        for number in range(self._shape.boxes):
            held.append(0)
            for file in os.scandir(self._folder / f"cache{number}"):
                with suppress(FileNotFoundError):
                    if "." not in file.name:
                        held[-1] += sizes[bisect_right(sizes, file.stat().st_size) - 1]
        return held

    async def watch(self, session: aiohttp.ClientSession, path: str) -> float | None:
        """Fetch a title. Gives the time for which it held a slot, or None if it went to the origin."""
        clock = asyncio.get_running_loop().time
        began = clock()
        async with session.get(f"{self.url}/{path}", raise_for_status=True) as response:
            if len(await response.read()) not in self._shape.file_bytes.values():
                raise ConnectionError(f"the rival cut {path} short")
            return None if response.history else clock() - began
