"""Counting the bytes that have really reached the viewers. The kernel takes a write long before that."""

import asyncio
import socket
from contextlib import suppress
from typing import Final, NamedTuple

from box_agent.line.tcp_info import tcp_info

# Where the kernel does not tell what is acknowledged, all that it takes counts, so it may take only this.
_BLIND_BUFFER_BYTES: Final = 128 * 1024
_MOST_IDLE_LOOKS: Final = 20  # then a viewer who has not taken the end of a response is no longer followed


class Reading(NamedTuple):
    delivered: int  # since the last reading
    backlog: int
    held_up: list[int]  # the streams whose bytes have been waiting since before the last reading


class Connection:
    """One connection, from the start of a response until its bytes have arrived."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport, self.stream = transport, 0
        self.written = 0  # its responses add to this
        self.is_sending = False
        self.backlog = self.idle_looks = 0
        self._socket: socket.socket = transport.get_extra_info("socket")
        self._duplicate: socket.socket | None = None
        self._unsent = self._delivered = 0
        self.look()
        self._delivered_before = self._delivered

    @property
    def delivered(self) -> int:
        return self._delivered - self._delivered_before

    def look(self) -> int:
        """Gives the bytes that were delivered since the last look."""
        before, self.backlog, self._unsent = self._delivered, 0, 0
        with suppress(OSError, ValueError):
            buffered = 0 if self.transport.is_closing() else self.transport.get_write_buffer_size()
            info = tcp_info(self._duplicate or self._socket)
            if info is None:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BLIND_BUFFER_BYTES)
                self._delivered, self.backlog = max(before, self.written - buffered), buffered
            else:
                self._delivered = max(before, info.delivered)
                if not info.is_closed:
                    self.backlog, self._unsent = buffered + info.unsent + info.in_flight, info.unsent
        return self._delivered - before

    def outlast_transport(self) -> None:
        """The kernel goes on sending after a close, which only a second handle on the socket can see."""
        if self._unsent:
            with suppress(OSError):
                self._duplicate = self._socket.dup()

    def let_go(self) -> None:
        if self._duplicate is not None:
            self._duplicate.close()
            self._duplicate = None


class Meter:
    def __init__(self) -> None:
        self.delivered = 0  # bytes in all
        self._read = 0  # of those, at the last reading
        self._connections: dict[asyncio.Transport, Connection] = {}

    def begin(self, transport: asyncio.Transport, stream: int) -> Connection:
        """A response begins."""
        connection = self._connections.get(transport) or Connection(transport)
        self._connections[transport] = connection
        connection.let_go()
        connection.stream, connection.is_sending = stream, True
        return connection

    def end(self, connection: Connection, is_whole: bool) -> None:
        """Its last byte is written, or else it was cut."""
        backlog = connection.backlog
        self.delivered += connection.look()
        connection.backlog, connection.is_sending, connection.idle_looks = (
            min(backlog, connection.backlog),
            False,
            0,
        )
        if is_whole:
            connection.outlast_transport()

    def read(self) -> Reading:
        backlog, held_up = 0, []
        for connection in list(self._connections.values()):
            waited, delivered = connection.backlog, connection.look()
            self.delivered += delivered
            backlog += connection.backlog
            # Half, since what is in flight is known only to the packet.
            if connection.backlog and delivered < waited / 2:
                held_up.append(connection.stream)
            connection.idle_looks = 0 if delivered else connection.idle_looks + 1
            if not connection.is_sending and (
                not connection.backlog or connection.idle_looks > _MOST_IDLE_LOOKS
            ):
                self._connections.pop(connection.transport).let_go()
        delivered, self._read = self.delivered - self._read, self.delivered
        return Reading(delivered, backlog, held_up)

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].let_go()
