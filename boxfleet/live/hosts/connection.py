"""One ssh connection to a host, with the launcher's deputy at its far end."""

import itertools
import math
import queue
import shutil
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from signal import Signals
from typing import Any, Final

from boxfleet.live.children import Child, Children
from boxfleet.live.hosts import frames
from boxfleet.live.hosts.bootstrap import STATUS
from boxfleet.live.hosts.file import HostEntry
from boxfleet.live.hosts.shipment import remote_command, shipment
from boxfleet_wire.errors import BoxfleetError

SILENCE_S = 15.0  # after which either end takes the other for gone
_SET_UP_SILENCE_S: Final = 120.0  # logging in, and taking the shipment over a slow line
_PING_S: Final = 0.2
_LEAVING_S: Final = 10.0
_OPTIONS: Final = (
    "-oBatchMode=yes",  # nobody could answer prompts for several hosts at once; an unknown key is an error
    "-oConnectTimeout=20",
    # What a user has set up for logging in by hand would be in the way.
    "-oRequestTTY=no",
    "-oRemoteCommand=none",
    "-oClearAllForwardings=yes",
)
_ADVICE: Final = {
    "Host key verification failed": "check its key by running `ssh {}` once",
    "Permission denied": "`ssh {}` must work without a prompt, as it does with a key in your agent",
}


class _RemoteChild(Child):
    def __init__(self, name: str, connection: "Connection", number: int) -> None:
        super().__init__(name)
        self._connection, self._number, self.status = connection, number, 0

    def tell(self, message: object) -> None:
        self._connection.send(frames.TellChild(self._number, message))

    def signal(self, number: Signals) -> None:
        self._connection.send(frames.SignalChild(self._number, number.name))

    def reap(self) -> int:
        return self.status


class Connection:
    """Its failure, at any time, comes to the launcher as an error that names the host."""

    def __init__(self, children: Children, host: HostEntry, ssh_config: str | None, log: Path) -> None:
        if (ssh := shutil.which("ssh")) is None:
            raise BoxfleetError("--hosts needs the program ssh; on Debian, install openssh-client")
        self.host, self._news, self._log, self._scratch = host, children.news, log, children.scratch
        self._shipment = shipment(SILENCE_S)
        self.status = "connecting"
        self.greeting: frames.Greeting | None = None
        self.round_trip_s, self.clock_offset_s, self.pongs = math.inf, 0.0, 0
        self._children: dict[int, _RemoteChild] = {}
        self._numbers = itertools.count()
        self._orders: queue.Queue[bytes] = queue.Queue()
        self._is_ready, self._is_leaving = threading.Event(), False
        config = ("-F", ssh_config) if ssh_config else ()
        with log.open("ab") as errors:
            self._log_start = errors.tell()
            command = [ssh, *config, *_OPTIONS, "--", host.ssh, remote_command(host.python)]
            self._ssh = children.spawn(command, errors=errors, bufsize=0)
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._write, self._read)]
        for thread in self._threads:
            thread.start()

    def send(self, order: object) -> None:
        self._orders.put(frames.frame(order))

    def start(self, name: str, role: str) -> Child:
        number = next(self._numbers)
        child = self._children[number] = _RemoteChild(name, self, number)
        if not self._log.is_relative_to(self._scratch):
            child.log_hint = f"; see {self._log}"
        self.send(frames.StartChild(number, role))
        return child

    def leave(self) -> None:
        """Have the deputy clean up."""
        self._is_leaving = True
        if self.greeting is None:
            self._ssh.kill()
        self.send(None)

    def wait(self) -> None:
        """After `leave`, until it has cleaned up and its log is complete."""
        with suppress(subprocess.TimeoutExpired):
            self._ssh.wait(_LEAVING_S)
        self._ssh.kill()
        for thread in self._threads:
            thread.join(_LEAVING_S)

    def _write(self) -> None:
        assert self._ssh.stdin is not None
        with suppress(OSError, ValueError):  # the reader reports why
            descriptor = self._ssh.stdin.fileno()
            frames.write_all(descriptor, self._shipment)
            self._is_ready.wait()
            while self._ssh.poll() is None:
                try:
                    order = self._orders.get(timeout=_PING_S)
                except queue.Empty:
                    order = frames.frame(frames.ClockQuestion(time.monotonic()))
                frames.write_all(descriptor, order)

    def _read(self) -> None:
        assert self._ssh.stdout is not None
        with self._ssh.stdout as pipe:
            try:
                self._follow_set_up(pipe.fileno())
                self._is_ready.set()
                while True:
                    self._take(frames.read_answer(pipe.fileno(), SILENCE_S))
            except TimeoutError:
                silence_s = SILENCE_S if self._is_ready.is_set() else _SET_UP_SILENCE_S
                cause = f"nothing has come from it for {silence_s:g} s, so its connection is lost"
            except EOFError:
                cause = self._last_words()
            except Exception as error:  # whatever an answer that is not ours may cause
                cause = f"it sent something that boxfleet does not send ({error})"
        self._ssh.kill()
        self._is_ready.set()
        if not self._is_leaving:
            self._news.put((None, BoxfleetError(f"host {self.host.ssh}: {cause}")))

    def _follow_set_up(self, descriptor: int) -> None:
        """A login script may print anything before the deputy is ready."""
        line = b""
        while not line.endswith(frames.READY):
            if line.endswith(b"\n"):
                self.status = line.decode(errors="replace").partition(STATUS)[2].strip() or self.status
                line = b""
            line += frames.read_exactly(descriptor, 1, _SET_UP_SILENCE_S)

    def _take(self, answer: Any) -> None:
        match answer:
            case frames.Greeting():
                self.greeting = answer
            case frames.ClockAnswer(sent, answered):
                # The quickest round trip leaves the least doubt about when the host read its clock.
                if (round_trip_s := time.monotonic() - sent) < self.round_trip_s:
                    self.round_trip_s, self.clock_offset_s = round_trip_s, answered - sent - round_trip_s / 2
                self.pongs += 1
            case frames.ChildSaid(number, BoxfleetError() as error):
                self._news.put((self._children[number], type(error)(f"host {self.host.ssh}: {error}")))
            case frames.ChildSaid(number, message):
                self._news.put((self._children[number], message))
            case frames.ChildEnded(number, status):
                self._children[number].status = status
                self._news.put((self._children.pop(number), EOFError))

    def _last_words(self) -> str:
        """Why ssh has ended. What it says, and what the host says, are both in the log."""
        with suppress(subprocess.TimeoutExpired):
            self._ssh.wait(_LEAVING_S)
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            lines = log.read().decode(errors="replace").strip().splitlines()
        if self.greeting is not None and self._ssh.returncode != 1:  # which is the deputy's own failure
            return "its connection was closed, or boxfleet's process there was killed"
        cause = lines[-1].strip().rstrip(".") if lines else f"ssh ended with status {self._ssh.returncode}"
        advice = (advice.format(self.host.ssh) for words, advice in _ADVICE.items() if words in cause)
        return "; ".join([cause, *advice])
