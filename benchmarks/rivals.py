"""The programs that boxfleet is measured against, and wrk, which loads them all."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from benchmarks.ports import free_port, is_listening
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
            while not is_listening(port):
                if process.poll() is not None:
                    sys.exit(f"{command[0]} did not start")
                time.sleep(0.05)
            pin(process.pid, [SERVER_CORE])
            yield process
        finally:
            process.kill()


@contextmanager
def _nginx(folder: Path, settings: str, site: str) -> Iterator[str]:
    """One worker, with these directives for `http` and for its one `server`."""
    port = free_port()
    temp = "".join(
        f"{kind}_temp_path {folder}/.temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / ".nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/.nginx.pid; error_log stderr;
        events {{ worker_connections 1024; }}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; {temp} {settings}
            server {{ listen 127.0.0.1:{port}; {site} }}
        }}""")
    with server([program("nginx", "nginx-light"), "-e", "stderr", "-c", str(folder / ".nginx.conf")], port):
        yield f"http://127.0.0.1:{port}"


def nginx(folder: Path) -> AbstractContextManager[str]:
    """/watch/ is a fixed redirect, and other paths are the folder's files."""
    return _nginx(folder, "", f"root {folder}; location /watch/ {{ return 307 http://127.0.0.1/elsewhere; }}")


def caching_nginx(folder: Path, upstream: str) -> AbstractContextManager[str]:
    """A proxy_cache in the folder, which keeps its connections to the upstream open."""
    settings = f"""
        proxy_cache_path {folder}/.cache keys_zone=media:1m;
        upstream behind {{ server {upstream.removeprefix("http://")}; keepalive 32; }}"""
    site = """location / {
        proxy_pass http://behind; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_cache media; proxy_cache_valid 200 1d; proxy_cache_lock on;
    }"""
    return _nginx(folder, settings, site)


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
