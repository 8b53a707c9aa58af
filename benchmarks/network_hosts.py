"""Hosts in network namespaces, each on a slow and lossy link to one switch. The machine's own network is
not touched: the switch has a namespace too."""

import os
import subprocess
import time
from collections.abc import Sequence
from typing import Self

from benchmarks.roles import Processes, program

_SWITCH = "switch"


class Network:
    """A packet crosses two links, so each has a quarter of the round trip and about half of the loss."""

    def __init__(self, processes: Processes, hosts: Sequence[str], round_trip_ms: float, loss: float) -> None:
        self._processes, self._hosts, self._ip = processes, list(hosts), program("ip", "iproute2")
        self._delay_ms, self._loss_percent = round_trip_ms / 4, 100 * (1 - (1 - loss) ** 0.5)
        self._made: list[str] = []
        self.emulator = ""

    def address(self, host: str) -> str:
        return f"10.77.0.{self._hosts.index(host) + 1}"

    def inside(self, host: str) -> list[str]:
        """The words to put before a command, to run it on that host."""
        return [self._ip, "netns", "exec", self._namespace(host)]

    def __enter__(self) -> Self:
        try:
            for host in (_SWITCH, *self._hosts):
                subprocess.run([self._ip, "netns", "add", self._namespace(host)], check=True)
                self._made.append(host)
            self._set_up(_SWITCH, "link add br0 type bridge", "link set br0 up")
            self.emulator = "netem" if self._has_netem() else "wirefilter"
            for number, host in enumerate(self._hosts):
                (self._link_by_netem if self.emulator == "netem" else self._link_by_vde)(
                    host, f"port{number}"
                )
                self._set_up(_SWITCH, f"link set port{number} master br0 up")
                self._set_up(
                    host,
                    "link set lo up",
                    f"link set eth0 address {self._mac(host)} up",
                    f"address add {self.address(host)}/24 dev eth0",
                    # A lost ARP packet would cost a second, which a router's warm cache does not.
                    *(f"neigh add {self.address(to)} lladdr {self._mac(to)} dev eth0" for to in self._hosts),
                )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for host in self._made:
            subprocess.run([self._ip, "netns", "delete", self._namespace(host)])

    def _namespace(self, host: str) -> str:
        return f"boxfleet-{os.getpid()}-{host}"

    def _mac(self, host: str) -> str:
        return f"02:00:00:00:00:{self._hosts.index(host) + 1:02x}"

    def _set_up(self, host: str, *commands: str) -> None:
        batch = [self._ip, "-netns", self._namespace(host), "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands) + "\n", text=True, check=True)

    def _netem(self, host: str, device: str, *settings: str) -> list[str]:
        tc = program("tc", "iproute2")
        return [*self.inside(host), tc, "qdisc", "add", "dev", device, "root", "netem", *settings]

    def _has_netem(self) -> bool:
        return subprocess.run(self._netem(_SWITCH, "lo"), capture_output=True).returncode == 0

    def _link_by_netem(self, host: str, port: str) -> None:
        self._set_up(_SWITCH, f"link add {port} type veth peer name eth0 netns {self._namespace(host)}")
        for side, device in ((_SWITCH, port), (host, "eth0")):
            self._set_up(side, f"link set {device} gso_max_segs 1")  # so that it loses packets, not batches
            settings = "delay", f"{self._delay_ms}ms", "loss", f"{self._loss_percent}%"
            subprocess.run(self._netem(side, device, *settings), check=True)

    def _link_by_vde(self, host: str, port: str) -> None:
        hub, processes = self._processes.folder / f"hub-{port}", self._processes
        self._set_up(host, "tuntap add eth0 mode tap")
        self._set_up(_SWITCH, f"tuntap add {port} mode tap")
        switch, wire = program("vde_switch", "vde-switch"), program("wirefilter", "vde-wirefilter")
        processes.start(*self.inside(host), switch, "--hub", "--tap", "eth0", "--sock", hub)
        for _ in range(500):
            if (hub / "ctl").exists():
                break
            processes.check()
            time.sleep(0.02)
        settings = "-d", self._delay_ms, "-l", self._loss_percent
        processes.start(*self.inside(_SWITCH), wire, "-v", f"{hub}:tap://{port}", *settings)
