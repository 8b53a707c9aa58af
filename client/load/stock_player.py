"""A viewer that behaves as a stock HLS or DASH player does: plain HTTP, a playlist, then its segments."""

import asyncio
import functools
import hashlib
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Final, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

import aiohttp

from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.files import DIGEST_BYTES, File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.playlists import Playlist, read_playlist
from boxfleet_wire.catalogue.playlists.model import Entry, Track, Variant
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import CLASS_HEADER, OUTCOME_HEADER, WAITED_HEADER
from boxfleet_wire.http.network import NETWORK_ERRORS, explain, server_of, until_silent
from boxfleet_wire.protocol.lease import is_crossing
from boxfleet_wire.viewing.signing import ZONE_HEADER, zone_pass
from client.load.adaptation import Adaptation
from client.load.playback import Playback
from client.load.schedule import Scheduled, Scoreboard, Stretch, all_of, segments_in
from client.load.tally import LATE_S, Tally
from client.reading.stripe_reader import Corrupt, Undelivered

_MOST_REDIRECTS: Final = 10
_RETRY_PAUSES_S: Final = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 4.0, 4.0, 4.0, 4.0)


class Site(NamedTuple):
    """Where players watch."""

    session: aiohttp.ClientSession
    watch_url: Callable[[], str]  # a title's path follows it. It changes with the active tracker
    origin: str
    catalogue: Catalogue  # only to check the bytes by
    admin_token: str | None = None

    def pass_for(self, viewing: Scheduled) -> str:
        """What puts it in its zone; empty if its address is to decide."""
        if viewing.zone is None or self.admin_token is None:
            return ""
        return zone_pass(self.admin_token, viewing.zone)


class _Fetched(NamedTuple):
    data: bytes
    url: str  # after any redirects
    body_s: float  # from the headers to the last byte
    outcome: int | None  # if the request began a chunk
    waited_s: float  # in the admission's queue


class Player:
    """Fetches one segment after another in each lane, whenever its buffer has room."""

    def __init__(self, site: Site, board: Scoreboard, viewing: Scheduled, title: Title) -> None:
        self._site, self._board, self._viewing, self._title = site, board, viewing, title
        self._watch_url, self._zone_pass = site.watch_url(), site.pass_for(viewing)
        self._begins = board.zero + viewing.at_s
        self._lanes = sorted({stretch.audio for stretch in viewing.stretches})
        self._playback = Playback(board, self._begins, self._lanes, viewing.title_s)
        self._adaptation: Adaptation | None = None
        self._tracks: dict[int, tuple[Track, str]] = {}  # by rendition, with its playlist's URL
        self._has_bytes = False

    async def watch(self) -> None:
        """Raises Undelivered if a file cannot be had."""
        front = await self._get(self._watch_url + quote(self._title.front_path))
        self._front, self._front_url = _parsed(front.data, self._title.front_path), front.url
        self._root = unquote(urlsplit(front.url).path).removesuffix(self._title.front_path)
        if self._viewing.kinds and (listed := _offered(self._front, "video")):
            ranks = sorted(range(len(listed)), key=lambda place: listed[place].rate or 0)
            rates = [listed[place].rate or 0 for place in ranks]
            self._adaptation = Adaptation(rates, ranks.index(0), self._board.speedup)
        await all_of(map(self._play, self._lanes))

    async def _play(self, lane: bool) -> None:
        board, viewing, outcome, on_box = self._board, self._viewing, int(outcomes.SERVED), False
        try:
            async for url, entry, segment in self._segments(lane):
                asked = time.monotonic()
                fetched = await self._get(url, entry, segment.hold_s)
                if (file := self._file_at(url)) is not None and not _matches(file, entry, fetched.data):
                    raise Corrupt("a player got a segment that differs from the catalogue's")
                if self._adaptation is not None and not lane:
                    self._adaptation.downloaded(len(fetched.data), fetched.body_s)
                tally = board.tally_at(asked)
                if fetched.outcome is not None:
                    outcome, on_box = fetched.outcome, fetched.outcome < outcomes.NO_COPY
                    tally.count_request(viewing.title, outcome, viewing.viewer_class, fetched.waited_s)
                if on_box and viewing.viewer_class and self._is_from_origin(fetched):
                    on_box = False  # the tracker counts the fleet's interruptions, but not by class
                    tally.with_class(viewing.viewer_class)[-1].interrupted += 1
                self._count(tally, segment, fetched, outcome)
        finally:
            self._playback.end(lane, time.monotonic())

    async def _segments(self, lane: bool) -> AsyncIterator[tuple[str, Entry, Stretch]]:
        """Each segment with its URL, at the moment when it is to be asked for."""
        ahead = deque(stretch for stretch in self._viewing.stretches if stretch.audio == lane)
        while ahead:
            wanted = ahead.popleft()
            self._playback.skip_to(lane, wanted.delay_s, time.monotonic())
            stretch = self._adapted(wanted)
            track, base = await self._track(stretch)
            for index, segment in segments_in([entry.duration for entry in track.entries], stretch):
                if segment.start > wanted.start and self._adapted(wanted) != stretch:
                    ahead.appendleft(wanted.from_segment(segment))
                    break
                while pause_s := self._playback.pause_s(segment, time.monotonic()):
                    await asyncio.sleep(pause_s)
                if time.monotonic() > self._board.closes:
                    return
                if (entry := track.entries[index]).url:
                    yield urljoin(base, entry.url), entry, segment
                else:  # a gap
                    self._playback.skip_to(lane, segment.delay_s + segment.hold_s, time.monotonic())

    def _adapted(self, wanted: Stretch) -> Stretch:
        """To an adaptive player, the stretch's own rendition is the most that its screen wants."""
        if self._adaptation is None or wanted.audio:
            return wanted
        rendition = self._adaptation.choose(wanted.rendition)
        return wanted._replace(rendition=rendition, kind=self._viewing.kinds[rendition])

    def _is_from_origin(self, fetched: _Fetched) -> bool:
        return fetched.url.startswith(f"{self._site.origin}/")

    def _count(self, tally: Tally, segment: Stretch, fetched: _Fetched, outcome: int) -> None:
        board, now, size = self._board, time.monotonic(), len(fetched.data)
        where, box, zone = (segment.kind, segment.start, segment.stop), "", self._viewing.zone
        turn = self._playback.playhead.turn_of(segment.delay_s)
        tally.count_watched(*where, size, outcome)
        if self._is_from_origin(fetched):
            board.tally.taken_from_origin_bytes += size
            board.count_origin(size, now - fetched.body_s, now)
            tally.origin_stream_bytes += size
            tally.from_origin.count(*where, size)
            tally.count_in_zone(zone, size, origin=size)
        else:
            box = server_of(fetched.url)
            tally.count_in_zone(zone, size, crossing=size if zone and is_crossing(fetched.url) else 0)
            board.count_slot(turn, turn + segment.hold_s, size / max(segment.hold_s, 1e-9))
        if not self._has_bytes:
            self._has_bytes = True
            tally.start_delay.record(now - self._begins)
        late_s = now - turn - segment.hold_s - fetched.waited_s
        tally.overrun.record(late_s)
        tally.segments += 1
        tally.late_segments += late_s > LATE_S
        self._playback.arrived(segment, size, box, now)

    async def _track(self, stretch: Stretch) -> tuple[Track, str]:
        """A rendition's segments. The first time, this fetches its playlist, keys and init segments."""
        if stretch.rendition not in self._tracks:
            choice, playlist, url = _choose(self._front, stretch), self._front, self._front_url
            if isinstance(choice, Variant):
                fetched = await self._get(urljoin(url, choice.url))
                playlist, url = _parsed(fetched.data, choice.url), fetched.url
                if not playlist.tracks:
                    raise Undelivered(f"the playlist {choice.url!r} lists no segments")
                choice = playlist.tracks[0]
            for entry in [*(Entry(key) for key in playlist.keys), *choice.inits]:
                if self._file_at(address := urljoin(url, entry.url)) is not None:
                    await self._get(address, entry)
            self._tracks[stretch.rendition] = choice, url
        return self._tracks[stretch.rendition]

    async def _get(self, url: str, entry: Entry | None = None, play_s: float = 0.0) -> _Fetched:
        """Follows redirects, and after a failure asks again at the first URL."""
        site, headers, hops = self._site, {}, list[Mapping[str, str]]()
        if entry is not None and entry.stop is not None:
            headers["Range"] = f"bytes={entry.start}-{entry.stop - 1}"
        is_ours = url.startswith(self._watch_url)
        if self._viewing.viewer_class and is_ours:
            headers[CLASS_HEADER] = self._viewing.viewer_class
        if self._zone_pass and is_ours:
            headers[ZONE_HEADER] = self._zone_pass
        pauses_s = iter(_RETRY_PAUSES_S)
        while True:
            # As if a load balancer stood before the trackers.
            asked = site.watch_url() + url.removeprefix(self._watch_url) if is_ours else url
            try:
                data, found, body_s = await self._follow(asked, headers, play_s, hops)
                found = found.replace(site.watch_url(), self._watch_url, 1)
                return _Fetched(data, found, body_s, *_decision_in(hops))
            except NETWORK_ERRORS as error:
                if (pause_s := next(pauses_s, None)) is None:
                    raise Undelivered(f"a player gave up after many tries: {explain(error)}") from None
                await asyncio.sleep(pause_s)

    async def _follow(
        self, url: str, headers: dict[str, str], play_s: float, hops: list[Mapping[str, str]]
    ) -> tuple[bytes, str, float]:
        """The body, its URL and its time. A redirect's headers go into `hops`, even if it leads nowhere."""
        site, timeout = self._site, until_silent(limits.SILENCE_S + play_s + self._board.patience_s)
        for _ in range(_MOST_REDIRECTS):
            is_trusted = site.admin_token and url.startswith(site.watch_url())
            sent = headers | {"Authorization": f"Bearer {site.admin_token}"} if is_trusted else headers
            async with site.session.get(
                url, headers=sent, timeout=timeout, allow_redirects=False
            ) as response:
                response.raise_for_status()
                if response.status < 300:
                    began = time.monotonic()
                    return await response.read(), str(response.url), time.monotonic() - began
                hops.append(response.headers)
                url = urljoin(url, response.headers.get("Location", ""))
        raise ConnectionError("too many redirects")

    def _file_at(self, url: str) -> File | None:
        found = self._site.catalogue.find(unquote(urlsplit(url).path).removeprefix(self._root))
        return None if found is None else found.file


def _decision_in(hops: Sequence[Mapping[str, str]]) -> tuple[int | None, float]:
    """The outcome of a request that began a chunk, and how long it waited."""
    for hop in hops:
        if hop.get(OUTCOME_HEADER) in outcomes.NAMES:
            return outcomes.NAMES.index(hop[OUTCOME_HEADER]), float(hop.get(WAITED_HEADER, 0))
    return None, 0.0


@functools.lru_cache(4096)
def _parsed(data: bytes, url: str) -> Playlist:
    playlist = read_playlist(data, urlsplit(url).path)
    if playlist is None or playlist.fault:
        raise Undelivered(f"a player cannot read the playlist {url!r}")
    return playlist


def _offered(front: Playlist, kind: str) -> list[Variant | Track]:
    """In the playlist's order. A picture that is listed with each of several sounds is given once."""
    offered: list[Variant | Track] = [*front.variants, *front.tracks]
    own = (each for each in offered if each.kind == kind)
    return list({each.url if isinstance(each, Variant) else id(each): each for each in own}.values())


def _choose(front: Playlist, stretch: Stretch) -> Variant | Track:
    choices = sorted(_offered(front, "video"), key=lambda each: each.rate or 0) + _offered(front, "audio")
    if not choices:
        raise Undelivered("a playlist offers neither picture nor sound")
    return choices[min(stretch.rendition, len(choices) - 1)]


def _matches(file: File, entry: Entry, data: bytes) -> bool:
    """Checks the length, and each piece that lies wholly in the segment."""
    if file.listed_in is not None and len(data) == file.size:
        return file.matches(data)
    if not file.is_measured:  # it is of an upstream, and nobody has seen it yet
        return True
    stop, step = file.size if entry.stop is None else entry.stop, file.piece_size
    if len(data) != stop - entry.start:
        return False
    for piece in range(-(-entry.start // step), file.pieces if stop == file.size else stop // step):
        at = piece * step - entry.start
        digest = file.digests[piece * DIGEST_BYTES : (piece + 1) * DIGEST_BYTES]
        if digest and hashlib.sha256(data[at : at + step]).digest() != digest:
            return False
    return True
