"""A wire between two devices of one namespace, which may delay and lose packets in both directions."""

import os
import subprocess
import time
from functools import cached_property
from typing import Final

from boxfleet.live.children import Children
from boxfleet.live.emulation.namespaces import Namespace, program
from boxfleet.scenario.lines import RealLine
from boxfleet_wire.errors import BoxfleetError

_TAPS: Final = "/dev/net/tun"
_START_S: Final = 30.0
_HELD_PACKETS: Final = 100_000  # netem's usual 1,000 would limit a fast line with a long delay


class Wires:
    """The kernel's netem does that where it exists. Elsewhere VDE's wirefilter does, between two taps."""

    def __init__(self, children: Children, namespace: Namespace) -> None:
        """In `namespace`, it tries out what the kernel can do."""
        self._children, self._namespace = children, namespace
        self._helpers: list[subprocess.Popen[bytes]] = []
        self._log = children.scratch / "vde.log"
        self.impaired_by: str | None = None

    @cached_property
    def _has_netem(self) -> bool:
        return self._namespace.can("tc", "qdisc add dev lo root netem")

    def lay(self, at: Namespace, near: str, far: str, line: RealLine) -> None:
        """Makes both devices. The near one is left free for a queue that limits its rate."""
        if not (line.delay_s or line.packet_loss):
            at.apply("ip", [f"link add {near} type veth peer name {far}"])
        elif self._has_netem:
            self._by_netem(at, near, far, line)
        else:
            self._by_wirefilter(at, near, far, line)

    def _by_netem(self, at: Namespace, near: str, far: str, line: RealLine) -> None:
        """Two wires meet at a bridge, and whatever leaves that is impaired."""
        self.impaired_by, bridge = "netem", f"{near}-bridge"
        inner = {end: f"{end}-in" for end in (near, far)}
        links = [f"link add {bridge} up type bridge"]
        for end, device in inner.items():
            links += [f"link add {end} type veth peer name {device}", f"link set {device} master {bridge} up"]
        at.apply("ip", links)
        netem = (
            f"netem limit {_HELD_PACKETS} delay {1000 * line.delay_s:f}ms loss {100 * line.packet_loss:f}%"
        )
        at.apply("tc", (f"qdisc add dev {device} root {netem}" for device in inner.values()))

    def _by_wirefilter(self, at: Namespace, near: str, far: str, line: RealLine) -> None:
        """It can open only one tap itself, so it reaches the other through a hub."""
        self.impaired_by, hub = "wirefilter", self._children.scratch / near
        switch, wirefilter = program("vde_switch"), program("wirefilter")
        if not os.access(_TAPS, os.R_OK | os.W_OK):
            raise BoxfleetError(
                f"this kernel has no netem, so delay and packet_loss need {_TAPS}, which you may not open; "
                "allow that (chmod 666), or run it as root"
            )
        at.apply("ip", (f"tuntap add {device} mode tap" for device in (near, far)))
        self._start(at, switch, "--hub", "--tap", near, "--sock", str(hub))
        deadline = time.monotonic() + _START_S
        while not (hub / "ctl").exists() and time.monotonic() < deadline:
            self.check()
            time.sleep(0.005)
        impairments = "-d", f"{1000 * line.delay_s:f}", "-l", f"{100 * line.packet_loss:f}"
        self._start(at, wirefilter, "-v", f"{hub}:tap://{far}", *impairments)

    def _start(self, at: Namespace, *command: str) -> None:
        with self._log.open("ab") as log:
            inside = [*at.inside, *command]
            self._helpers.append(self._children.spawn(inside, subprocess.DEVNULL, log))

    def check(self) -> None:
        if any(helper.poll() is not None for helper in self._helpers):
            cause = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise BoxfleetError(
                f"VDE, which delays and loses packets, has stopped: {cause or 'it was killed'}"
            )
