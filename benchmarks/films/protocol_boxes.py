"""Boxes that only speak the protocol: they join, list their copies, beat and answer pings, but hold no bytes.

They are run together as a process of their own. Box N is at /box/N, and /counts says what all were ordered.
"""

import argparse
import asyncio
import hashlib
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import aiohttp
import numpy as np
from aiohttp import web

from benchmarks.films.chunks import CHUNKS_PER_FILM, Chunks, first_path, holdings
from benchmarks.films.film import Film
from benchmarks.films.fleet import BOX_STORAGE_BYTES, BOX_UPLINK_BYTES
from boxfleet.serving.process import run_loop
from boxfleet_wire import limits
from boxfleet_wire.errors import PeerError
from boxfleet_wire.http.health import BOX_HEADER
from boxfleet_wire.http.network import NETWORK_ERRORS, open_session
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import ROW, Held
from boxfleet_wire.protocol.lease import KEY_BYTES, box_id
from boxfleet_wire.protocol.link import BOX_ROUTE, Link, dial
from boxfleet_wire.util.backoff import Backoff


def _rows_of(number: int) -> bytes:
    chunks = map(Chunks(Film(number)).__getitem__, range(CHUNKS_PER_FILM))
    return b"".join(ROW.pack(*Held.of(chunk, 0, 1, chunk.size, whole=True)) for chunk in chunks)


def write_rows(file: Path, films: int) -> None:
    """One row of an inventory for each chunk of each film."""
    with ProcessPoolExecutor() as pool, file.open("wb") as opened:
        opened.writelines(pool.map(_rows_of, range(films), chunksize=10))


class ProtocolBox:
    def __init__(self, url: str, shelves: list[messages.Shelf], counts: Counter[str]) -> None:
        self.key = hashlib.shake_128(url.encode()).digest(KEY_BYTES)
        self._url, self._shelves, self._counts = url, shelves, counts
        self._beat_s: float | None = None  # until it is first welcomed
        self._backoff = Backoff()

    async def stay_linked(self, session: aiohttp.ClientSession, tracker: str) -> None:
        while True:
            with suppress(*NETWORK_ERRORS):
                async with dial(session, tracker + BOX_ROUTE, None, limits.JOIN_S) as (link, _):
                    await self._converse(link)
            await asyncio.sleep(self._backoff.next())

    async def _converse(self, link: Link) -> None:
        link.send(self._join())
        for shelf in self._shelves:
            link.send(shelf)
        beating = None
        try:
            while True:
                for message in await link.receive(messages.read_to_box):
                    self._obey(link, message)
                    if beating is None and isinstance(message, messages.Welcome):
                        beating = asyncio.create_task(self._beat(link))
        finally:
            if beating is not None:
                beating.cancel()

    def _join(self) -> messages.Join:
        return messages.Join(
            self.key,
            name=self._url,
            url=self._url,
            slots=None,
            storage_titles=None,
            storage_bytes=BOX_STORAGE_BYTES,
            clock=time.time(),
            shelves=len(self._shelves),
            running=[],
            uplink=BOX_UPLINK_BYTES,
            rejoins=self._beat_s is not None,
        )

    def _obey(self, link: Link, message: messages.ToBox) -> None:
        match message:
            case messages.Welcome():
                self._beat_s = message.beat_s
                self._backoff.reset()
            case messages.Ping():
                link.send(messages.Pong())
            case messages.EvictOrder():
                self._counts["evictions"] += 1
            case messages.FillOrder():
                is_held = any(message.chunk.id in shelf.rows for shelf in self._shelves)
                self._counts["refills" if is_held else "fills"] += 1
            case messages.Refused():
                raise PeerError(message.reason)

    async def _beat(self, link: Link) -> None:
        while True:
            await asyncio.sleep(self._beat_s or limits.BEAT_S)
            link.send(messages.Beat(time.time(), []))


def _make_boxes(
    url: str, count: int, copies: int, rows_file: Path, counts: Counter[str]
) -> list[ProtocolBox]:
    rows = np.fromfile(rows_file, np.uint8).reshape(-1, CHUNKS_PER_FILM, ROW.size)
    boxes = []
    for box in range(count):
        shelves = [
            messages.Shelf(first_path(Film(film), places[0]), rows[film, places].tobytes())
            for film, places in holdings(box, copies, len(rows)).items()
        ]
        boxes.append(ProtocolBox(f"{url}/box/{box}", shelves, counts))
    return boxes


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--tracker", required=True)
    parser.add_argument("--boxes", type=int, required=True)
    parser.add_argument("--copies", type=int, required=True)
    parser.add_argument("--rows", type=Path, required=True, help="as written by write_rows")
    given = parser.parse_args()
    counts = Counter(evictions=0, fills=0, refills=0)
    boxes = _make_boxes(f"http://127.0.0.1:{given.port}", given.boxes, given.copies, given.rows, counts)

    async def handle(request: web.BaseRequest) -> web.Response:
        match request.path.split("/"):
            case ["", "counts"]:
                return web.json_response(counts)
            case ["", "box", number, "healthz"]:
                return web.Response(headers={BOX_HEADER: box_id(boxes[int(number)].key)})
        return web.Response(status=404)

    server = web.Server(handle, access_log=None)
    await asyncio.get_running_loop().create_server(server, "127.0.0.1", given.port, backlog=1024)
    async with open_session() as session:
        await asyncio.gather(*(box.stay_linked(session, given.tracker) for box in boxes))


if __name__ == "__main__":
    run_loop(main())
