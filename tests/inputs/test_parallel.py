import math
import os
import signal
import subprocess
import sys

import pytest

from boxfleet import BoxfleetError
from boxfleet.simulator.parallel import map_unordered

# No main guard, and the first job ends at once while the others never would.
ENDLESS = """
import time
from boxfleet.simulator.parallel import map_unordered
def job(seconds):
    print("asleep" if seconds else "awake", flush=True)
    time.sleep(seconds)
for answer in map_unordered(job, [0, 600, 600], 2):
    pass
"""
# As in a notebook: the code has no file, a loop is running, and sys.stdout has no descriptor.
NOTEBOOK = """
import asyncio, contextlib, io
from boxfleet.simulator.parallel import map_unordered
def double(number):
    print("from a policy")
    return 2 * number
async def cell():
    with contextlib.redirect_stdout(io.StringIO()):
        return sorted(map_unordered(double, [1, 2], 2))
print(asyncio.run(cell()))
"""
# Both jobs have begun a line before either ends it.
IN_STEP = """
import pathlib, sys, time
from boxfleet.simulator.parallel import map_unordered
folder, stream = pathlib.Path(sys.argv[1]), sys.argv[2]
def job(name):
    print("begun", end=" ", file=getattr(sys, stream))
    (folder / name).touch()
    while len(list(folder.iterdir())) < 2:
        time.sleep(0.01)
    print("ended", file=getattr(sys, stream))
list(map_unordered(job, ["one", "other"], 2))
"""


def test_answers_carry_their_positions_and_errors_come_back():
    assert dict(map_unordered(math.sqrt, [1, 4, 9, 16, 25], 2)) == {0: 1, 1: 2, 2: 3, 3: 4, 4: 5}
    with pytest.raises(ValueError):
        list(map_unordered(math.sqrt, [1, -1], 2))
    with pytest.raises(BoxfleetError, match="a worker process died"):
        list(map_unordered(os._exit, [1, 1], 2))


def test_it_works_in_a_notebook_and_what_jobs_print_goes_to_stderr():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[(0, 2), (1, 4)]\n", "from a policy\n" * 2)


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_the_lines_of_two_jobs_do_not_mix_even_when_python_is_unbuffered(tmp_path, stream):
    command, unbuffered = [sys.executable, "-c", IN_STEP, tmp_path, stream], {"PYTHONUNBUFFERED": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | unbuffered, timeout=60)
    assert done.stderr == "begun ended\n" * 2


@pytest.mark.parametrize("stop", ["Ctrl-C", "kill -9"])
def test_workers_end_with_their_parent(saved, stop):
    saved("raise SystemExit('the wrong one')", "client.py")
    command = [sys.executable, saved(ENDLESS, "script.py")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as parent:
        try:
            said = ""
            while said.count("asleep") < 2:
                said += (line := parent.stderr.readline())
                assert line, said
        finally:
            if stop == "Ctrl-C":
                os.killpg(parent.pid, signal.SIGINT)
            else:
                parent.kill()
        # The workers share this pipe, so it ends only when they have.
        assert parent.communicate(timeout=30)[1].count("Traceback") == (stop == "Ctrl-C")
