"""A remote host as one of a testbed's machines."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from boxfleet.live.children import Child, Children
from boxfleet.live.hosts import frames
from boxfleet.live.hosts.connection import Connection
from boxfleet.live.testbed import DiskSpace, Machine
from boxfleet_wire.errors import InputError


class RemoteMachine(Machine):
    def __init__(self, children: Children, connection: Connection) -> None:
        """The connection has been greeted, and has timed some round trips."""
        host, greeting = connection.host, connection.greeting
        assert greeting is not None
        super().__init__(children, Path(greeting.scratch))
        self.host, self._connection, self.zone = host, connection, host.zone or ""
        self.address = host.address or greeting.address
        if not self.address:
            raise InputError(f"host {host.ssh}: its ssh server does not say its address; give `address`")
        self.listen, self.place = host.listen or self.address, f" on host {host.ssh}"
        self.clock_offset_s, self.round_trip_s = connection.clock_offset_s, connection.round_trip_s
        self.disk = DiskSpace(f"{self.folder.parent}{self.place}", greeting.free_bytes)
        self._ports = itertools.count(host.first_port) if host.first_port else itertools.repeat(0)
        self._copies = itertools.count()

    def start(self, name: str, role: str, inherits: Sequence[int] = ()) -> Child:
        return self._connection.start(name + self.place, role)

    def next_port(self) -> int:
        return next(self._ports)

    def copy_of(self, path: str) -> str:
        copy = str(self.folder / f"copy-{next(self._copies)}" / Path(path).name)
        self._connection.send(frames.PutFile(copy, Path(path).read_bytes()))
        return copy

    def media_folder(self, path: Path) -> Path:
        return Path(self.host.media) if self.host.media else path.absolute()
