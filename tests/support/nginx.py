"""Real nginx on loopback."""

import subprocess
from contextlib import asynccontextmanager

from benchmarks.ports import free_port
from tests.support.fleet import until
from tests.support.tools import need

_FRAME = """
daemon off; master_process off; pid {folder}/nginx.pid; error_log {folder}/nginx.log;
events {{}}
http {{
    log_format sent '{log_format}';
    access_log {folder}/sent.log sent;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen 127.0.0.1:{port} {ssl}; {server} }}
}}
"""


def nginx_command(folder, port, server, ssl="", log_format="$uri $body_bytes_sent"):
    """`server` is the inside of its server block."""
    configuration = folder / "nginx.conf"
    configuration.write_text(
        _FRAME.format(folder=folder, port=port, ssl=ssl, server=server, log_format=log_format)
    )
    return [need("nginx"), "-e", "stderr", "-c", configuration]


@asynccontextmanager
async def run_nginx(folder, server, certificate=None):
    """Gives its URL. A `certificate` file holds its key too."""
    pid = folder / "nginx.pid"
    if certificate:
        server += f"ssl_certificate {certificate}; ssl_certificate_key {certificate};"
    port = free_port()
    with subprocess.Popen(nginx_command(folder, port, server, "ssl" if certificate else "")) as process:
        try:
            await until(lambda: pid.exists() or process.poll() is not None)
            assert pid.exists(), "nginx does not start"
            yield f"{'https' if certificate else 'http'}://127.0.0.1:{port}"
        finally:
            process.kill()
