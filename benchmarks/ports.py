"""Ports for programs that cannot pick their own."""

import socket


def free_port() -> int:
    """A port on loopback that the kernel gives to nobody else for the next minute.

    It is left in TIME_WAIT, so only a server that names it, with SO_REUSEADDR as usual, can have it.
    """
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()),
    ):
        server.accept()[0].close()
        return int(server.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_ports(count: int) -> list[int]:
    return [free_port() for _ in range(count)]
