import math
import os
import signal
import subprocess
import sys

import psutil
import pytest

from boxfleet import BoxfleetError
from boxfleet.parallel import map_unordered

# No main guard, and the first job ends at once while the others never would.
SCRIPT = """
import time
from boxfleet.parallel import map_unordered
for answer in map_unordered(time.sleep, [0, 600, 600], 2):
    print("working", flush=True)
"""


def test_answers_carry_their_positions_and_errors_come_back():
    assert dict(map_unordered(math.sqrt, [1, 4, 9, 16, 25], 2)) == {0: 1, 1: 2, 2: 3, 3: 4, 4: 5}
    with pytest.raises(ValueError):
        list(map_unordered(math.sqrt, [1, -1], 2))
    with pytest.raises(BoxfleetError, match="a worker process died"):
        list(map_unordered(os._exit, [1, 1], 2))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_workers_end_with_their_parent(saved, stop):
    saved("raise SystemExit('the wrong one')", "client.py")
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT
    command = [sys.executable, saved(script, "script.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        try:
            assert parent.stdout.readline() == b"working\n"
            assert len(psutil.Process(parent.pid).children()) == 2
        finally:
            parent.send_signal(stop)
        # The workers share this pipe, so it ends only when they have.
        assert parent.communicate(timeout=30)[1].count(b"Traceback") == (stop == signal.SIGINT)
