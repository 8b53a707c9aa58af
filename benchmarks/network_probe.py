"""Measures a path with UDP echoes: `echo ADDRESS` on one host, `probe ADDRESS SECONDS` on another."""

import json
import select
import socket
import statistics
import struct
import sys
import time

_PORT = 7007
_GAP_S = 0.01
_LAST_ECHO_S = 1.0


def echo(address: str) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((address, _PORT))
        print("listening", file=sys.stderr, flush=True)
        while True:
            server.sendto(*server.recvfrom(64))


def probe(address: str, seconds: float) -> dict[str, float]:
    trips: list[float] = []
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.connect((address, _PORT))
        began, count = time.monotonic(), round(seconds / _GAP_S)
        for sent in range(1, count + 1):
            client.send(struct.pack("d", time.monotonic()))
            until = began + sent * _GAP_S + _LAST_ECHO_S * (sent == count)
            while select.select([client], [], [], max(0.0, until - time.monotonic()))[0]:
                trips.append(time.monotonic() - struct.unpack("d", client.recv(64))[0])
    return {
        "median": statistics.median(trips),
        "p99": statistics.quantiles(trips, n=100)[-1],
        "loss_each_way": 1 - (len(trips) / count) ** 0.5,
    }


if __name__ == "__main__":
    if sys.argv[1] == "echo":
        echo(sys.argv[2])
    else:
        print(json.dumps(probe(sys.argv[2], float(sys.argv[3]))))
