"""Measures a line with UDP, as a launcher's child. One host echoes, and the host behind the line sends."""

import select
import socket
import statistics
import struct
import time
from collections import Counter
from typing import Final, NamedTuple

from boxfleet.live.emulation.shaping import PACKET_BYTES, PAYLOAD_BYTES
from boxfleet.live.worker import Parent

_ECHO: Final = struct.Struct("ddq")  # when it was sent, when it arrived, and how many have arrived
_UDP_OVERHEAD_BYTES: Final = 42
_OVERLOAD: Final = 1.5  # of the rate that is expected, so that the line's queue never runs empty
_PINGS, _PINGS_FOR_LOSS = 20, 1000
_PING_SHARE: Final = 0.3  # of the line, so that no queue builds up
_LONGEST_S: Final = 3.0  # for either part


class Probe(NamedTuple):
    """What to expect of the line to this address and port."""

    target: tuple[str, int]
    rate: float
    round_trip_s: float
    is_lossy: bool


class Echo(NamedTuple):
    sent: float
    arrived: float
    arrivals: int
    returned: float


async def work(job: str | Probe, parent: Parent) -> None:
    """A job that is only an address is one to echo at."""
    if isinstance(job, Probe):
        parent.say(_timing(job) | {"bit_s": _bit_rate(job)})
        await parent.hear()
        return
    arrivals = Counter[object]()
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((job, 0))
        parent.say(server.getsockname())
        while True:
            data, peer = server.recvfrom(_ECHO.size)
            arrivals[peer] += 1
            server.sendto(_ECHO.pack(_ECHO.unpack(data)[0], time.monotonic(), arrivals[peer]), peer)


def _send(job: Probe, count: int, size: int, gap_s: float) -> list[Echo]:
    echoes = []
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.connect(job.target)
        began = time.monotonic()
        for sent in range(1, count + 1):
            client.send(_ECHO.pack(time.monotonic(), 0, 0).ljust(size))
            until = began + sent * gap_s + (job.round_trip_s + 0.3) * (sent == count)
            while select.select([client], [], [], max(0.0, until - time.monotonic()))[0]:
                echoes.append(Echo._make((*_ECHO.unpack(client.recv(_ECHO.size)), time.monotonic())))
    return echoes


def _timing(job: Probe) -> dict[str, float | None]:
    gap_s = max(0.001, (_ECHO.size + _UDP_OVERHEAD_BYTES) / (_PING_SHARE * job.rate))
    count = max(1, min(_PINGS_FOR_LOSS if job.is_lossy else _PINGS, int(_LONGEST_S / gap_s)))
    _send(job._replace(round_trip_s=0), 1, _ECHO.size, 0)  # gives a wire that was just laid the time to start
    trips = [echo.returned - echo.sent for echo in _send(job, count, _ECHO.size, gap_s)]
    return {
        "round_trip_s": statistics.median(trips) if trips else None,
        "packet_loss": 1 - (len(trips) / count) ** 0.5,
    }


def _bit_rate(job: Probe) -> float | None:
    """What TCP could carry in as many full packets. None for a line that is too slow to tell."""
    gap_s = PAYLOAD_BYTES / (_OVERLOAD * job.rate)
    seconds = min(max(1.0, 20 * gap_s), _LONGEST_S)
    echoes = _send(job, max(1, round(seconds / gap_s)), PACKET_BYTES - _UDP_OVERHEAD_BYTES, gap_s)
    steady = echoes[len(echoes) // 3 :]  # the first ones may have gone through in a burst
    if len(steady) < 3:
        return None
    first, last = steady[0], steady[-1]
    return 8 * PAYLOAD_BYTES * (last.arrivals - first.arrivals) / (last.arrived - first.arrived)
