"""What Linux knows of a TCP connection."""

import socket
import struct
import sys
from typing import Final, NamedTuple

# The fields of its `struct tcp_info` that are needed, which it has had since version 4.6.
_FIELDS: Final = struct.Struct("=B15xI4xII36xI48xQ16xI")
_CLOSED: Final = 7  # a state


class TcpInfo(NamedTuple):
    delivered: int  # bytes that the peer has acknowledged, in order or not
    in_flight: int  # about so many bytes are sent, and not acknowledged
    unsent: int
    round_trip_s: float  # 0 until the handshake is done
    is_closed: bool


def tcp_info(connection: socket.socket) -> TcpInfo | None:
    """None where the system does not tell. Raises OSError if the socket is closed."""
    if sys.platform != "linux":
        return None
    data = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _FIELDS.size)
    if len(data) < _FIELDS.size:
        return None
    state, packet_bytes, unacked, sacked, round_trip_us, acked, unsent = _FIELDS.unpack(data)
    in_flight = (unacked - sacked) * packet_bytes
    return TcpInfo(acked + sacked * packet_bytes, in_flight, unsent, round_trip_us / 1e6, state == _CLOSED)
