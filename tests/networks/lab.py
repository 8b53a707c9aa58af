"""Three hosts that each run a real sshd, and an operator's desk, all in network namespaces of their own."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.scenario.lines import RealLine
from tests.live.test_launcher import BOXFLEET, alive, wait_for
from tests.support.tools import need

ROLES = {
    "core": {"roles": ["origin", "tracker"]},
    "north": {"boxes": 2},
    "south": {"boxes": 1, "roles": ["viewers"]},
}


def network_of(pid):
    with suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/net")
    return None


class Lab:
    """The clock of `south` is a day ahead, and its login script prints a line."""

    def __init__(self, children, folder):
        self._children, self.folder = children, folder
        network = EmulatedNetwork(children, [RealLine(50e6)] * len(ROLES), None, 1)
        self.desk, self.hosts = network.tracker, dict(zip(ROLES, network.boxes, strict=True))
        self.environment = {name: {} for name in ROLES}
        for key in ("me", *ROLES):
            subprocess.run(
                [need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True
            )
        known = (
            f"{host.address} {(folder / f'{name}.pub').read_text()}" for name, host in self.hosts.items()
        )
        (folder / "known_hosts").write_text("".join(known))
        (folder / "ssh_config").write_text(
            "".join(f"Host {name}\n  HostName {host.address}\n" for name, host in self.hosts.items())
            + "Host north\n  ProxyJump core\n"
            + f"Host *\n  IdentityFile {folder}/me\n  UserKnownHostsFile {folder}/known_hosts\n"
        )

    def open(self, **changes):
        """Starts the servers, and writes hosts.toml with these changes to each host's entry."""
        Path("/run/sshd").mkdir(exist_ok=True)
        for name in ROLES:
            self._start_sshd(name)
        entries = [
            {"ssh": name, "python": sys.executable, **entry, **changes.get(name, {})}
            for name, entry in ROLES.items()
        ]
        tables = (
            "".join(f"{key} = {json.dumps(value)}\n" for key, value in each.items()) for each in entries
        )
        text = 'ssh_config = "ssh_config"\n' + "".join(f"[[hosts]]\n{table}" for table in tables)
        (self.folder / "hosts.toml").write_text(text)
        wait_for(lambda: all((self.folder / f"{name}.pid").exists() for name in ROLES))

    def _start_sshd(self, name):
        host, folder = self.hosts[name], self.folder
        self.scratch(name).mkdir()
        environment = {"TMPDIR": self.scratch(name), "XDG_CACHE_HOME": folder / f"{name}-cache"}
        settings = {
            "ListenAddress": host.address,
            "HostKey": folder / name,
            "AuthorizedKeysFile": folder / "me.pub",
            "PidFile": folder / f"{name}.pid",
            "StrictModes": "no",
            "UsePAM": "no",
            "PasswordAuthentication": "no",
            "SetEnv": " ".join(
                f"{key}={value}" for key, value in (environment | self.environment[name]).items()
            ),
        }
        ahead = []
        if name == "south":
            settings["ForceCommand"] = 'echo Welcome; eval "$SSH_ORIGINAL_COMMAND"'
            ahead = [need("unshare"), "--time", "--monotonic=86400"]
        (folder / f"{name}.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        sshd = [need("sshd"), "-D", "-f", folder / f"{name}.conf", "-E", folder / f"{name}.sshd.log"]
        self._children.spawn([*host.namespace.inside, *ahead, *sshd], subprocess.DEVNULL)

    def scratch(self, name):
        return self.folder / f"{name}-tmp"

    def boxfleet(self, *arguments):
        command = [*self.desk.namespace.inside, *BOXFLEET, *arguments, "--hosts", "hosts.toml"]
        return subprocess.Popen(command, cwd=self.folder, text=True, stdout=-1, stderr=-1)

    def finish(self, *arguments):
        """Its exit status, output, and last line of errors."""
        with self.boxfleet(*arguments) as process:
            output, errors = process.communicate(timeout=300)
        assert "Traceback" not in errors
        return process.returncode, output, errors.strip().rpartition("\n")[2]

    def cut_off(self, name):
        """Its packets vanish, so neither end is told."""
        self.hosts[name].namespace.apply("ip", ["route replace default dev lo"])

    def processes(self):
        """All that runs on the hosts and the desk, but for sshd and what holds each namespace."""
        holders = {host.namespace.pid for host in (self.desk, *self.hosts.values())}
        networks, found = set(map(network_of, holders)), []
        for process in psutil.process_iter(["name"]):
            is_ours = process.pid not in holders and not process.info["name"].startswith("sshd")
            if is_ours and network_of(process.pid) in networks and alive(process):
                found.append(process)
        return found

    def is_clean(self):
        return not self.processes() and not any(list(self.scratch(name).iterdir()) for name in ROLES)
