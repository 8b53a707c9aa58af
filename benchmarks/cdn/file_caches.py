"""The rival for single files, on loopback. nginx paces each file, so that a connection is as a box's slot."""

import asyncio
import os
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from benchmarks.cdn.haproxy import Tuning, haproxy_config
from benchmarks.cdn.nginx import nginx_config, one_cache
from benchmarks.ports import free_ports
from benchmarks.roles import Processes, program

_HASTE = 1.02  # makes up for late timers, so that a slot is not held for too long
_FILE_HEADER_BYTES = 1024  # room for what nginx puts before the body in a cache file
_MANAGER_SLEEP_S = 0.05
MANAGER_START_S = 11  # the cache manager's first sleep, with time to spare


@dataclass(frozen=True)
class Shape:
    boxes: int
    titles: int  # that a box stores
    title_bytes: int
    duration_s: float


class Rival:
    def __init__(self, processes: Processes, origin: str, shape: Shape, tuning: Tuning) -> None:
        self._origin, self._shape, self._tuning = origin.removeprefix("http://"), shape, tuning
        ports = free_ports(2 + shape.boxes)
        front, self._pacemaker, *self._caches = (f"127.0.0.1:{port}" for port in ports)
        self.url = f"http://{front}"
        self._folder = folder = processes.folder / f"rival-{ports[0]}"
        folder.mkdir()
        (folder / "nginx.conf").write_text(self._nginx())
        (folder / "haproxy.cfg").write_text(haproxy_config(front, self._caches, self._origin, tuning))
        nginx = processes.start(program("nginx", "nginx-light"), "-p", folder, "-c", "nginx.conf")
        haproxy = processes.start(program("haproxy", "haproxy"), "-W", "-db", "-f", folder / "haproxy.cfg")
        processes.wait_for_log(nginx, "start cache manager process")
        processes.wait_for_log(haproxy, "Loading success")

    def _nginx(self) -> str:
        shape, block = self._shape, os.statvfs(self._folder).f_bsize
        on_disk = -(-(shape.title_bytes + _FILE_HEADER_BYTES) // block) * block
        # nginx evicts until a cache is below max_size, so one more block lets a full box's files stay.
        caches = "".join(
            one_cache(f"cache{number}", address, shape.titles * on_disk + block)
            for number, address in enumerate(self._caches)
        )
        # It waits after each chunk that it sends, so a viewing holds its slot for the play time.
        rest = f"""\
  sendfile_max_chunk 4k;
  limit_rate {round(shape.title_bytes / shape.duration_s * _HASTE)};
{caches}
  proxy_cache_path pacemaker keys_zone=pacemaker:4m inactive=1s
    manager_files=1 manager_sleep={_MANAGER_SLEEP_S * 1000:.0f}ms;
  server {{ listen {self._pacemaker};
    location / {{ proxy_cache pacemaker; proxy_cache_min_uses 2; proxy_method HEAD;
      proxy_pass http://{self._pacemaker}/empty; }}
    location /empty {{ return 204; }} }}
"""
        return nginx_config(self._origin, self._tuning, rest)

    async def wind_up(self, session: aiohttp.ClientSession, seconds: float) -> None:
        """Make nginx enforce its cache sizes promptly for this long.

        Its cache manager sleeps for 10 s, which is nothing beside a film but several titles here. It does
        wake sooner while any cache has expired keys, so a dummy cache is given one key for each waking.
        """
        for key in range(round(seconds / _MANAGER_SLEEP_S)):
            async with session.head(f"http://{self._pacemaker}/{key}", raise_for_status=True):
                pass

    def titles_held(self) -> list[int]:
        """By each cache. A file still being written has a dot in its name."""
        folders = (Path(self._folder, f"cache{number}") for number in range(self._shape.boxes))
        return [sum("." not in name for name in os.listdir(folder)) for folder in folders]

    async def watch(self, session: aiohttp.ClientSession, path: str) -> float | None:
        """Fetch a title. Gives the time for which it held a slot, or None if it went to the origin."""
        clock = asyncio.get_running_loop().time
        began = clock()
        async with session.get(f"{self.url}/{path}", raise_for_status=True) as response:
            if len(await response.read()) != self._shape.title_bytes:
                raise ConnectionError(f"the rival cut {path} short")
            return None if response.history else clock() - began
