"""The programs that boxfleet is measured against, and wrk, which loads them all."""

import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.ports import free_port
from benchmarks.roles import program

SERVER_CORE, *CLIENT_CORES = sorted(os.sched_getaffinity(0))

_BARE_REDIRECT = """
import sys, uvloop
from aiohttp import web
async def redirect(request):
    return web.Response(status=307, headers={"Location": "http://127.0.0.1/elsewhere"})
app = web.Application()
app.router.add_get("/watch/{path:.+}", redirect)
port, loop = int(sys.argv[1]), uvloop.new_event_loop()
web.run_app(app, host="127.0.0.1", port=port, access_log=None, print=None, loop=loop)
"""


def pin(pid: int, cores: list[int]) -> None:
    for thread in os.listdir(f"/proc/{pid}/task"):
        os.sched_setaffinity(int(thread), cores or [SERVER_CORE])


@contextmanager
def server(command: list[str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    """A process on the server's core, from when it listens."""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if process.poll() is not None:
                    sys.exit(f"{command[0]} did not start")
                time.sleep(0.05)
            pin(process.pid, [SERVER_CORE])
            yield process
        finally:
            process.kill()


@contextmanager
def nginx(folder: Path) -> Iterator[str]:
    """One worker. /watch/ is a fixed redirect, and other paths are the folder's files."""
    port = free_port()
    temp = "".join(
        f"{kind}_temp_path {folder}/.temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / ".nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/.nginx.pid; error_log stderr;
        events {{ worker_connections 1024; }}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; {temp}
            server {{
                listen 127.0.0.1:{port}; root {folder};
                location /watch/ {{ return 307 http://127.0.0.1/elsewhere; }}
            }}
        }}""")
    with server([program("nginx", "nginx-light"), "-e", "stderr", "-c", str(folder / ".nginx.conf")], port):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def bare_aiohttp() -> Iterator[str]:
    port = free_port()
    with server([sys.executable, "-c", _BARE_REDIRECT, str(port)], port):
        yield f"http://127.0.0.1:{port}"


def wrk(url: str, seconds: int, connections: int, *options: str) -> tuple[float, float]:
    """Responses and bytes a second. Any error ends the benchmark."""
    command = [
        program("wrk", "wrk"),
        "-t1",
        f"-c{connections}",
        f"-d{seconds}s",
        "--timeout",
        "10s",
        *options,
        url,
    ]
    cores = ",".join(map(str, CLIENT_CORES or [SERVER_CORE]))
    report = subprocess.run(
        ["taskset", "-c", cores, *command], capture_output=True, text=True, check=True
    ).stdout
    figures = re.search(r"Requests/sec: +([\d.]+)\nTransfer/sec: +([\d.]+)([KMG]?)B", report)
    if figures is None or "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"wrk met errors:\n{report}")
    return float(figures[1]), float(figures[2]) * 1024 ** ["", "K", "M", "G"].index(figures[3])
