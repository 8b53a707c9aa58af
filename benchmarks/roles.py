"""A fleet made of the public role commands, and other programs beside it, for a benchmark's duration."""

import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from shutil import which
from typing import Any, Self

BOXFLEET = (sys.executable, "-m", "boxfleet")


def program(name: str, package: str) -> str:
    path = which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if path is None:
        sys.exit(f"this benchmark needs {name}, from the package {package}")
    return path


def flags(**values: object) -> list[str]:
    return [word for name, value in values.items() for word in (f"--{name.replace('_', '-')}", str(value))]


def print_table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


class Processes:
    """Programs with a scratch folder. Leaving the `with` block, or SIGTERM, ends them and removes it."""

    def __enter__(self) -> Self:
        self._scratch = tempfile.TemporaryDirectory(prefix="boxfleet-bench-")
        self.folder = Path(self._scratch.name)
        self._logs: dict[subprocess.Popen[bytes], Path] = {}
        self._numbers = itertools.count()
        self._on_term = signal.signal(signal.SIGTERM, signal.default_int_handler)
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._logs:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # with its workers
            process.communicate()
        self._scratch.cleanup()
        signal.signal(signal.SIGTERM, self._on_term)

    def start(self, *command: object, secrets: Mapping[str, str] = {}) -> subprocess.Popen[bytes]:
        kept = {name: value for name, value in os.environ.items() if not name.startswith("BOXFLEET_")}
        log = self.folder / f"{next(self._numbers)}.log"
        with log.open("wb") as errors:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env={**kept, **secrets},
                start_new_session=True,
            )
        self._logs[process] = log
        return process

    def stop(self, process: subprocess.Popen[bytes], how: signal.Signals) -> None:
        """End a program on purpose, so that it does not count as failed."""
        self.check()
        process.send_signal(how)
        process.communicate()
        del self._logs[process]

    def check(self) -> None:
        for process, log in self._logs.items():
            if process.poll():
                sys.exit(f"{process.args!r} failed:\n{log.read_text()[-2000:]}")

    def wait_for_log(self, process: subprocess.Popen[bytes], words: str) -> None:
        deadline = time.monotonic() + 120
        while words not in (log := self._logs[process].read_text()):
            self.check()
            if time.monotonic() > deadline:
                sys.exit(f"{process.args!r} did not say {words!r}:\n{log[-2000:]}")
            time.sleep(0.1)

    def result(self, process: subprocess.Popen[bytes]) -> Any:
        """What a program prints as JSON, once it has ended well and nothing else has failed."""
        assert process.stdout is not None
        printed = process.stdout.read()
        process.wait()
        self.check()
        return json.loads(printed)
