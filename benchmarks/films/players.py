"""Stock HLS players: they speak plain HTTP, follow redirects, check every byte, and give up at a failure."""

import asyncio
import random
import re
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from typing import Final, NamedTuple
from urllib.parse import urljoin

from benchmarks.films.film import PICTURES, SEGMENT_S, SOUNDS, Film
from benchmarks.films.http_client import Answer, Client, Failure, addresses

BUFFERED: Final = 2  # segments that a player fetches at once, and then keeps ahead by
_URI: Final = re.compile(r'^[^#\n].*|(?<=URI=")[^"]+', re.MULTILINE)


class Viewing(NamedTuple):
    film: Film
    picture: int
    sound: int
    segments: range
    segment_s: float = SEGMENT_S  # 0 for a player that does not wait

    @classmethod
    def by_chance(cls, player: int, film: Film, segments: range, segment_s: float = SEGMENT_S) -> "Viewing":
        chance = random.Random(player)
        return cls(film, chance.choice(PICTURES), chance.choice(SOUNDS), segments, segment_s)


@dataclass
class Tally:
    """What a number of players have seen. Times are those of `time.monotonic`."""

    failures: Counter[str] = field(default_factory=Counter)  # of renditions, by cause
    wrong: int = 0  # files with a wrong byte
    late: int = 0  # segments that came after they were due to play
    last_start_at: float = 0.0  # when the last rendition to begin had its first segment
    served_by: Counter[str] = field(default_factory=Counter)  # segments, by the server's URL
    redirects: list[tuple[float, float]] = field(default_factory=list)  # when each came, and what it took

    @property
    def segments(self) -> int:
        return self.served_by.total()

    def require_faultless(self) -> None:
        if self.failures or self.wrong:
            raise Failure(f"players met {dict(self.failures)} and {self.wrong} wrong files")


class Player:
    def __init__(self, viewing: Viewing, tally: Tally) -> None:
        self._viewing, self._tally, self._address = viewing, tally, next(addresses)

    async def watch(self, base_url: str) -> None:
        """The film's path follows `base_url`. Picture and sound are fetched side by side."""
        viewing = self._viewing
        with closing(Client(self._address)) as first, closing(Client(self._address)) as second:
            try:
                url = f"{base_url}/{viewing.film.master_path}"
                master = (await self._fetch(first, url, viewing.film.master()))[-1]
            except Failure as failure:
                self._tally.failures[str(failure)] += 1
                return
            await asyncio.gather(
                self._play(first, master, viewing.picture), self._play(second, master, viewing.sound)
            )

    async def _fetch(self, client: Client, url: str, expected: bytes) -> list[Answer]:
        answers = await client.follow(url)
        if answers[-1].body != expected:
            self._tally.wrong += 1
            raise Failure("wrong bytes")
        return answers

    async def _segment_urls(self, client: Client, master: Answer, rendition: int) -> list[str]:
        viewing = self._viewing
        uri = next(each for each in _URI.findall(master.body.decode()) if each.startswith(f"{rendition}/"))
        playlist = (await self._fetch(client, urljoin(master.url, uri), viewing.film.playlist(rendition)))[-1]
        entries = playlist.body.decode().split("#EXTINF", viewing.segments.stop + 1)[1:]
        folder = urljoin(playlist.url, ".")
        return [folder + entries[index].splitlines()[1] for index in viewing.segments]

    async def _play(self, client: Client, master: Answer, rendition: int) -> None:
        viewing, tally = self._viewing, self._tally
        try:
            urls = await self._segment_urls(client, master, rendition)
            began = time.monotonic()
            for step, (index, url) in enumerate(zip(viewing.segments, urls, strict=True)):
                asked_at = began + (step + 1 - BUFFERED) * viewing.segment_s
                await asyncio.sleep(max(0.0, asked_at - time.monotonic()))
                first, *rest = answers = await self._fetch(
                    client, url, viewing.film.segment(rendition, index)
                )
                now = time.monotonic()
                if step == 0:
                    began = tally.last_start_at = now
                elif viewing.segment_s:
                    tally.late += now > began + step * viewing.segment_s
                if rest:
                    tally.redirects.append((now, first.took_s))
                tally.served_by["/".join(answers[-1].url.split("/", 3)[:3])] += 1
        except Failure as failure:
            tally.failures[str(failure)] += 1


async def watch_all(base_url: str, viewings: list[Viewing], ramp_s: float = 0.0) -> Tally:
    """The players arrive evenly over the ramp."""
    tally = Tally()

    async def arrive(place: int, viewing: Viewing) -> None:
        await asyncio.sleep(ramp_s * place / len(viewings))
        await Player(viewing, tally).watch(base_url)

    await asyncio.gather(*(arrive(*each) for each in enumerate(viewings)))
    return tally
