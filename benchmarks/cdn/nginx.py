"""What the rival's nginx caches have in common."""

import os

from benchmarks.cdn.haproxy import Tuning


def nginx_config(origin: str, tuning: Tuning, rest: str) -> str:
    """`rest` has the caches and their servers."""
    return f"""\
daemon off;
{"user root;" if os.geteuid() == 0 else ""}
pid nginx.pid;
error_log stderr notice;
events {{ worker_connections 2000; }}
http {{
  access_log off;
  {" ".join(f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))}
  sendfile on;
  upstream origin {{ server {origin}; keepalive 32; keepalive_timeout 5s; }}
  proxy_http_version 1.1;
  proxy_set_header Connection "";
  proxy_cache_key $uri;
  proxy_cache_valid 200 1d;
  proxy_ignore_headers Cache-Control Expires;
  proxy_cache_lock on;
  proxy_cache_min_uses {tuning.min_uses};
{rest}}}
"""


def one_cache(name: str, address: str, size: int) -> str:
    """Its files go into a folder of that name."""
    return (
        f"  proxy_cache_path {name} keys_zone={name}:1m inactive=1d use_temp_path=off max_size={size};\n"
        f"  server {{ listen {address}; location / {{ proxy_cache {name}; proxy_pass http://origin; }} }}\n"
    )
