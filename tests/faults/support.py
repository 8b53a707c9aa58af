"""A viewer that can be held in mid-title, an origin that can be made to misbehave, and raw links."""

import asyncio
from contextlib import aclosing, suppress

from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.link import PROTOCOL_HEADER
from client.reading.reservation import Reservation
from client.reading.stripe_reader import Watcher

LONG = 8_000_000  # more than sockets buffer, so a viewer that waits keeps its box in mid-title
FAST = 1e9  # a slot rate at which nothing waits for its pace
SPEAKS = {PROTOCOL_HEADER: str(messages.PROTOCOL)}


class Watching(Watcher):
    def __init__(self, link, origin, title):
        self.viewing = Reservation(link, origin, Chunking(title, False).chunks[0], self)
        self.moves, self.from_origin, self.refused = [], 0, 0

    def moved(self, to_origin):
        self.moves.append("origin" if to_origin else "box")

    def took_from_origin(self, length):
        self.from_origin += length

    def refused_piece(self):
        self.refused += 1

    async def begin(self):
        chunk = self.viewing.chunk
        await self.viewing.ask(messages.Ask(0, chunk.path))
        self.pieces = self.viewing.pieces(0, chunk.pieces)
        self._first = await anext(self.pieces)

    async def finish(self):
        async with asyncio.timeout(60):
            rest = [piece async for piece in self.pieces]
        self.viewing.release()
        return b"".join([self._first, *rest])


class Tap:
    """Stands between an origin and its files. It sends `budget` bytes, and then waits until `open()`."""

    def __init__(self, origin, budget=0):
        self._read, origin._library.read = origin._library.read, self.read
        self._budget, self._opened = budget, asyncio.Event()
        self.waiting = self.most_waiting = 0

    def open(self):
        self._opened.set()

    async def read(self, *where):
        async with aclosing(self._read(*where)) as chunks:
            async for chunk in chunks:
                self._budget -= len(chunk)
                if self._budget < 0:
                    self.waiting += 1
                    self.most_waiting = max(self.most_waiting, self.waiting)
                    try:
                        await self._opened.wait()
                    finally:
                        self.waiting -= 1
                yield chunk


class Cable:
    """A TCP relay to a port on loopback. While it is `cut`, bytes vanish and nobody is told."""

    def __init__(self, port):
        self._port, self._writers, self.cut = port, [], False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.mend()

    def mend(self):
        self.cut = False
        while self._writers:
            self._writers.pop().close()

    async def _relay(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [writer, far_writer]
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                if not (self.cut or writer.is_closing()):
                    writer.write(data)


async def play(fleet, path, **query):
    """What a stock player gets, and whether the origin gave it."""
    async with fleet.session.get(f"{fleet.url}/watch/{path}", params=query) as response:
        assert response.status == 200, await response.text()
        return await response.read(), str(response.url).startswith(f"{fleet.origin_url}/")


async def redirect(fleet, path, **query):
    async with fleet.session.get(
        f"{fleet.url}/watch/{path}", params=query, allow_redirects=False
    ) as response:
        assert response.status == 307, await response.text()
        return response.headers["Location"]


async def status(fleet, url, method="GET"):
    async with fleet.session.request(method, url, allow_redirects=False) as response:
        return response.status


async def hear(socket, kind, read=messages.read_to_viewer):
    """The next message of this kind on a raw link."""
    async with asyncio.timeout(20):
        while True:
            for message in read(await socket.receive_bytes()):
                if isinstance(message, kind):
                    return message


def copy_file(box):
    (path,) = (box._settings.cache_dir / "copies").iterdir()
    return path


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))
