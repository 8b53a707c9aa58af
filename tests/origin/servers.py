"""Upstreams on loopback: real servers that keep their own count, and one that has any fault asked of it."""

import asyncio
import gzip
import json
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from email.utils import formatdate
from urllib.request import urlopen

import botocore.session
from aiohttp import web

from benchmarks.ports import free_port, free_ports
from boxfleet_wire.http.listener import Listener
from boxfleet_wire.http.ranges import parse_range
from tests.support.nginx import nginx_command
from tests.support.tools import need

KEY_ID, SECRET = "test-reader-key", "test-reader-secret"

# http.server as it is, except that its log gives the length of each body that it begins to send.
_PYTHON = """
import functools, http.server, os, sys
log = open(sys.argv[3], "a", buffering=1)
class Handler(http.server.SimpleHTTPRequestHandler):
    def copyfile(self, source, output):
        log.write(f"{self.path} {len(source.read())}\\n")
        source.seek(0)
        super().copyfile(source, output)
handler = functools.partial(Handler, directory=sys.argv[2])
http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), handler).serve_forever()
"""


@contextmanager
def running(command, port):
    with subprocess.Popen(
        list(map(str, command)), stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    ) as server:
        try:
            deadline = time.monotonic() + 90
            while True:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                assert server.poll() is None and time.monotonic() < deadline, f"{command[0]} does not start"
                time.sleep(0.05)
            yield
        finally:
            server.kill()


class WebServer:
    def __init__(self, url, log):
        self.settings, self._log = {"url": url}, log

    def sent(self, word=""):
        """Bytes of the files with this in their paths, by the server's log."""
        lines = [line.rpartition(" ") for line in self._log.read_text().splitlines()]
        return sum(int(size) for path, _, size in lines if word in path)


@contextmanager
def web_server(kind, root, folder, log_format="$uri $body_bytes_sent"):
    port = free_port()
    command = [sys.executable, "-c", _PYTHON, port, root, folder / "sent.log"]
    if kind == "nginx":
        command = nginx_command(folder, port, f"root {root};", log_format=log_format)
    with running(command, port):
        yield WebServer(f"http://127.0.0.1:{port}/", folder / "sent.log")


class Bucket:
    def __init__(self, port, metrics_port):
        self.endpoint, self._metrics = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{metrics_port}/metrics"
        self.settings = {"url": "s3://private/my videos", "endpoint": self.endpoint}
        self._client = botocore.session.get_session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=self.endpoint,
            aws_access_key_id="owner",
            aws_secret_access_key="owner",
        )
        self._client.create_bucket(Bucket="private")

    def upload(self, root):
        for file in filter(lambda path: path.is_file(), root.rglob("*")):
            key = f"my videos/{file.relative_to(root)}"
            self._client.put_object(Bucket="private", Key=key, Body=file.read_bytes())

    def sent(self):
        with urlopen(self._metrics) as answer:
            counts = re.findall(r"^\w+bucket_traffic_sent_bytes_total\S* (\S+)", answer.read().decode(), re.M)
        return int(sum(map(float, counts)))


@contextmanager
def s3_server(folder):
    """SeaweedFS with a private bucket, which KEY_ID may read and neither list nor write."""
    identities = [
        {
            "name": "owner",
            "credentials": [{"accessKey": "owner", "secretKey": "owner"}],
            "actions": ["Admin"],
        },
        {"name": "reader", "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}], "actions": ["Read"]},
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    ports = dict(zip([*names, "metricsPort"], free_ports(9), strict=True))
    flags = {
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "s3.port.iceberg": 0,
    } | ports
    flags |= {"dir": folder, "s3.config": folder / "s3.json", "volume.minFreeSpace": 0, "volume.max": 20}
    flags |= {
        "master.volumeSizeLimitMB": 64,
        "master.electionTimeout": "500ms",
        "master.raftHashicorp": "true",
    }
    flags |= {f"{part}.localSocket": folder / f"{part}.sock" for part in ("s3", "filer")}
    command = [need("weed"), "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
    with running(command, ports["s3.port"]):
        yield Bucket(ports["s3.port"], ports["metricsPort"])


def asked_part(request, data):
    """The status, the body and any Content-Range that answer a request for one range, or for all."""
    if not (spans := parse_range(request.headers.get("Range", ""), len(data))):
        return 200, data, {}
    ((start, stop),) = spans
    return 206, data[start:stop], {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"}


class OddServer:
    """Serves `files` below /videos/. `lacks` may hold HEAD, Range, Content-Length, ETag and Last-Modified."""

    def __init__(self):
        self.files, self.lacks, self.weak, self.compress = {}, set(), False, False
        self.before = None  # may give a response in place of the usual one
        self.requests, self.sent = [], 0
        self.listener, self.versions = Listener(self._handle), {}

    @property
    def url(self):
        return f"{self.listener.url}/videos/"

    def validators(self, data):
        version = self.versions.setdefault(data, len(self.versions))
        headers = {
            "ETag": f'{"W/" * self.weak}"{version}"',
            "Last-Modified": formatdate(version, usegmt=True),
        }
        return {name: value for name, value in headers.items() if name not in self.lacks}

    async def _handle(self, request):
        self.requests.append(request)
        if self.before is not None and (answer := await self.before(request)) is not None:
            return answer
        if request.method in self.lacks:
            return web.Response(status=405)
        path = request.path.removeprefix("/videos/")
        if (data := self.files.get(path)) is None:
            return web.Response(status=404 if path else 403)
        headers = self.validators(data)
        if {request.headers.get("If-None-Match"), request.headers.get("If-Modified-Since")} & {
            *headers.values()
        }:
            return web.Response(status=304)
        if self.compress:
            data, headers["Content-Encoding"] = gzip.compress(data, mtime=0), "gzip"
        status, data, span = (200, data, {}) if "Range" in self.lacks else asked_part(request, data)
        response = web.StreamResponse(status=status, headers=headers | span)
        if "Content-Length" not in self.lacks:
            response.content_length = len(data)
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "GET":
                self.sent += len(data)
                await asyncio.sleep(0)
                await response.write(data)
        return response
