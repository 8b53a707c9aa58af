"""A stock player checks nothing, so a box must send the right bytes however the player reads."""

import asyncio
import socket

import pytest
from yarl import URL

from boxfleet_wire.catalogue.files import piece_size_for
from tests.support.fleet import until, write_noise

SIZE = 2_000_000
PIECE = piece_size_for(SIZE)


@pytest.fixture
async def film(fleet):
    film = write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start(boxes=1, slot_rate=10 * PIECE)  # at which a box writes one piece at a time
    await fleet.preheat("film.mp4", 1)
    return film


async def read_after_stall(fleet, start, stop):
    """The bytes of a range, and how many the box had queued when the kernel would take no more."""
    loop, listener = asyncio.get_running_loop(), fleet.boxes[0].listener
    headers = {"Range": f"bytes={start}-{stop - 1}"}
    async with fleet.session.get(
        f"{fleet.url}/watch/film.mp4", headers=headers, allow_redirects=False
    ) as sent:
        url = URL(sent.headers["Location"])

    with socket.socket() as player:
        player.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        player.setblocking(False)
        await loop.sock_connect(player, (url.host, url.port))

        def box_end():
            ends = (handler.transport for handler in listener.connections if handler.transport)
            return next((end for end in ends if end.get_extra_info("peername") == player.getsockname()), None)

        transport = await until(box_end)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        request = f"GET {url.raw_path_qs} HTTP/1.0\r\nRange: {headers['Range']}\r\n\r\n"
        await loop.sock_sendall(player, request.encode())
        await until(lambda: transport.get_write_buffer_size() > 1)
        queued, response = transport.get_write_buffer_size(), b""
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PIECE)
        while data := await loop.sock_recv(player, PIECE):
            response += data
    return response.partition(b"\r\n\r\n")[2], queued


def wrong_offsets(got, wanted):
    return [at for at, (one, other) in enumerate(zip(got, wanted, strict=True)) if one != other]


async def test_a_byte_that_the_kernel_left_queued_is_not_overwritten(fleet, film):
    """With one byte queued, drain() returns, and the box reads on while the transport holds that byte."""
    start, stop = 0, 2 * PIECE
    for _ in range(10):
        body, queued = await read_after_stall(fleet, start, stop)
        assert wrong_offsets(body, film[start:stop]) == []
        if queued == 1 + PIECE:
            return
        start = (start + queued - 1) % PIECE  # so that the first write is one byte more than the kernel takes
    pytest.fail("no range left exactly one byte queued, so nothing was tested")


async def test_a_range_that_starts_on_the_last_byte_of_a_piece(fleet, film):
    """uvloop 0.21 and 0.22 queue any write of one byte."""
    body, _ = await read_after_stall(fleet, PIECE - 1, 2 * PIECE)
    assert wrong_offsets(body, film[PIECE - 1 : 2 * PIECE]) == []
