"""Counting the bytes that have really reached the viewers. The kernel takes a write long before that."""

import asyncio
import socket
from contextlib import suppress
from typing import Final, NamedTuple

from box_agent.line.tcp_info import tcp_info

# Where the kernel does not tell what is acknowledged, all that it takes counts, so it may take only this.
_BLIND_BUFFER_BYTES: Final = 128 * 1024
_KEEPING_UP: Final = 0.8
_MOST_IDLE_LOOKS: Final = 20  # then a viewer who has not taken the end of a response is no longer followed


class Reading(NamedTuple):
    delivered: int  # since the last reading
    backlog: int
    held_up: list[int]  # the streams that have had bytes waiting all the time, and got less than their rates


class MeteredConnection:
    """One connection, from the start of a response until its bytes have arrived."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport, self.stream, self.rate = transport, 0, 0.0
        self.written = 0  # its responses add to this
        self.is_sending = self.had_backlog = False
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
        self._connections: dict[asyncio.Transport, MeteredConnection] = {}

    def begin(self, transport: asyncio.Transport, stream: int, rate: float) -> MeteredConnection:
        """A response begins, for a stream that plays at this rate."""
        connection = self._connections.get(transport) or MeteredConnection(transport)
        self._connections[transport] = connection
        connection.let_go()
        connection.stream, connection.rate, connection.is_sending = stream, rate, True
        return connection

    def end(self, connection: MeteredConnection, is_whole: bool) -> None:
        """Its last byte is written, or else it was cut."""
        self.delivered += connection.look()
        connection.is_sending, connection.idle_looks = False, 0
        if is_whole:
            connection.outlast_transport()

    def read(self, seconds: float) -> Reading:
        """It is so long since the last reading."""
        backlog, held_up = 0, []
        for connection in list(self._connections.values()):
            delivered = connection.look()
            self.delivered += delivered
            backlog += connection.backlog
            if (
                connection.had_backlog
                and connection.backlog
                and delivered < _KEEPING_UP * connection.rate * seconds
            ):
                held_up.append(connection.stream)
            connection.had_backlog = connection.backlog > 0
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
