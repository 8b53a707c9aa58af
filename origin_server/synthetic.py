"""Titles made up from a seed. Each piece is made when it is asked for, so no disk is needed."""

import asyncio
import hashlib
import math
from collections.abc import AsyncGenerator, Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.catalogue.playlists import group, read_playlist
from boxfleet_wire.catalogue.playlists.packages import no_warnings
from boxfleet_wire.catalogue.titles import Title
from origin_server.library import BLOCK_BYTES, WholeLibrary
from origin_server.title_roll import TitleRoll


class HlsShape(NamedTuple):
    """The renditions of a made-up title, in bytes a second. With none, the title is a single file."""

    video: Sequence[float] = ()
    audio: Sequence[float] = ()  # separate tracks, numbered after the video's
    segment_s: float = 0.0


class Synthetic(WholeLibrary):
    """`title-N` is a file, or a folder with `master.m3u8`, `R/index.m3u8` and `R/K.ts`."""

    def __init__(
        self,
        sizes: Sequence[int],
        durations: Sequence[float],
        seed: int,
        stripes: int = 1,
        ladders: Sequence[HlsShape] = (),
    ) -> None:
        super().__init__(TitleRoll())
        self._shapes = list(zip(sizes, durations, ladders or [HlsShape()] * len(sizes), strict=True))
        self._seed, self._stripes = seed, stripes
        self._playlists: dict[str, bytes] = {}

    async def run(self, ready: Callable[[], None]) -> None:
        self.listed.add(await asyncio.to_thread(self._make_titles))
        ready()
        await asyncio.Future()

    def _make_titles(self) -> list[Listed]:
        """In the order of their ranks."""
        paths = [f"title-{rank}" for rank in range(1, len(self._shapes) + 1)]
        for path, (size, duration, ladder) in zip(paths, self._shapes, strict=True):
            if ladder.video or ladder.audio:
                self._titles.put(self._ladder(path, duration, ladder))
            else:
                self._titles.put(Title(path, (self._file(path, size),), duration))
        return self._titles.publish(by_path=False)

    def _ladder(self, folder: str, duration: float, ladder: HlsShape) -> Title:
        step = ladder.segment_s or duration
        lengths = [min(step, duration - index * step) for index in range(math.ceil(duration / step - 1e-6))]
        texts, sizes = {f"{folder}/master.m3u8": _master(ladder)}, {}
        for number, rate in enumerate((*ladder.video, *ladder.audio)):
            texts[f"{folder}/{number}/index.m3u8"] = _media_playlist(tuple(lengths))
            for index, length in enumerate(lengths):
                sizes[f"{folder}/{number}/{index}.ts"] = max(1, round(rate * length))
        self._playlists |= texts
        sizes |= {path: len(text) for path, text in texts.items()}
        files = (self._file(path, size) for path, size in sizes.items())
        playlists = {path: read for path, text in texts.items() if (read := read_playlist(text, path))}
        return group(files, playlists, lambda file: None, no_warnings)[0]

    def _file(self, path: str, size: int) -> File:
        # A few pieces, and the same number in every stripe.
        pieces = max(4, min(16, size // 2048), -(-size // limits.MIB))
        piece_size = -(-size // (pieces + -pieces % self._stripes))
        starts = range(0, size, piece_size)
        digests = (hashlib.sha256(self._piece(path, at, min(piece_size, size - at))) for at in starts)
        return File(path, size, piece_size, b"".join(digest.digest() for digest in digests))

    def _piece(self, path: str, at: int, length: int) -> bytes:
        if path in self._playlists:
            return self._playlists[path][at : at + length]
        block = hashlib.shake_128(f"{self._seed} {path} {at}".encode()).digest(min(length, 4093))
        return (block * -(-length // len(block)))[:length]

    async def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        step = file.piece_size
        batch = max(1, BLOCK_BYTES // step) * step
        for first in range(start - start % step, stop, batch):
            starts = range(first, min(first + batch, stop), step)
            data = b"".join(self._piece(file.path, at, min(step, file.size - at)) for at in starts)
            yield data[max(0, start - first) : stop - first]
            await asyncio.sleep(0)


def _master(ladder: HlsShape) -> bytes:
    lines = ["#EXTM3U"]
    for number in range(len(ladder.video), len(ladder.video) + len(ladder.audio)):
        lines.append(f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="sound",NAME="{number}",URI="{number}/index.m3u8"')
    sound = ',AUDIO="sound"' if ladder.audio else ""
    for number, rate in enumerate(ladder.video):
        bits = round(8 * (rate + max(ladder.audio, default=0)))
        lines += [f"#EXT-X-STREAM-INF:BANDWIDTH={bits}{sound}", f"{number}/index.m3u8"]
    return "\n".join([*lines, ""]).encode()


@lru_cache
def _media_playlist(lengths: tuple[float, ...]) -> bytes:
    """Renditions and titles of one length share their copy of it."""
    head = f"#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{math.ceil(lengths[0])}\n"
    body = "".join(f"#EXTINF:{length:.6f},\n{index}.ts\n" for index, length in enumerate(lengths))
    return f"{head}#EXT-X-PLAYLIST-TYPE:VOD\n{body}#EXT-X-ENDLIST\n".encode()
