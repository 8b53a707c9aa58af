"""A container's health check: ask its role for /readyz. It imports little, since every box runs it often.

Until a box has been ready, a failure of any service also stops this one, so that `docker compose up` ends.
"""

import os
import signal
import socket
import sys

if os.path.exists("/startup/failure") and not os.path.exists("/startup/done"):
    os.kill(1, signal.SIGTERM)
try:
    with socket.create_connection(("127.0.0.1", int(os.environ["BOXFLEET_PORT"])), timeout=5) as connection:
        connection.sendall(b"GET /readyz HTTP/1.0\r\n\r\n")
        answer = connection.makefile("rb").read()
except OSError as error:
    sys.exit(str(error))
if answer.split()[1:2] != [b"200"]:
    sys.exit(answer.rpartition(b"\r\n\r\n")[2].decode(errors="replace"))
if sys.argv[1:] == ["--last"]:
    os.close(os.open("/startup/done", os.O_CREAT))
