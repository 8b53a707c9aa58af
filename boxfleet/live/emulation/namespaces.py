"""Network namespaces that have no name. Each ends with its last process, so none can be left behind."""

import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Final

from boxfleet.live.children import Children
from boxfleet_wire.errors import BoxfleetError

_PACKAGES: Final = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "ip": "iproute2",
    "tc": "iproute2",
    "vde_switch": "vde-switch",
    "wirefilter": "vde-wirefilter",
}
_AS_OWN_ROOT: Final = ("--user", "--map-root-user")


def program(name: str) -> str:
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if path is None:
        raise BoxfleetError(f"--emulate needs the program {name}; on Debian, install {_PACKAGES[name]}")
    return path


def _complaint(command: Sequence[str], text: str = "") -> str | None:
    """What a command says if it fails."""
    done = subprocess.run(command, input=text, text=True, capture_output=True)
    return (
        (done.stderr.strip().partition("\n")[0] or f"status {done.returncode}") if done.returncode else None
    )


def _needs_user_namespace() -> bool:
    """Root goes without one, since inside it root could not read other users' files."""
    if _complaint([program("unshare"), "--net", "true"]) is None:
        return False
    if cause := _complaint([program("unshare"), *_AS_OWN_ROOT, "--net", "true"]):
        raise BoxfleetError(
            f"--emulate cannot make a network namespace ({cause}); allow user namespaces, or run it as root"
        )
    return True


class Namespace:
    def __init__(self, children: Children, sibling: "Namespace | None" = None) -> None:
        """Namespaces that are to be linked must be made with the first of them as their `sibling`."""
        self._has_user: bool = sibling._has_user if sibling else _needs_user_namespace()
        own_user = _AS_OWN_ROOT if self._has_user and not sibling else ()
        command = [*(sibling.inside if sibling else ()), program("unshare"), *own_user, "--net"]
        holder = children.spawn([*command, "sh", "-c", "echo && exec cat >/dev/null"])
        assert holder.stdout is not None
        with holder.stdout as pipe:
            if not pipe.readline():
                raise BoxfleetError("--emulate cannot make one more network namespace")
        self.pid = holder.pid
        user = ["--user", "--preserve-credentials"] if self._has_user else []
        self.inside: list[str] = [program("nsenter"), f"--target={self.pid}", *user, "--net"]

    def can(self, tool: str, line: str) -> bool:
        return _complaint([*self.inside, program(tool), *line.split()]) is None

    def apply(self, tool: str, lines: Iterable[str]) -> None:
        """Commands of `ip` or `tc`."""
        self._run([program(tool), "-batch", "-"], "".join(f"{line}\n" for line in lines))

    def received(self, device: str) -> tuple[int, int]:
        """The bytes and the packets that have come in by one of its devices."""
        rows = (line.partition(":") for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines())
        size, packets, *_ = next(counts for name, _, counts in rows if name.strip() == device).split()
        return int(size), int(packets)

    def forward_packets(self) -> None:
        self._run(["sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"])

    def _run(self, command: Sequence[str], text: str = "") -> None:
        if cause := _complaint([*self.inside, *command], text):
            raise BoxfleetError(
                f"--emulate cannot set up its network: {os.path.basename(command[0])}: {cause}"
            )
