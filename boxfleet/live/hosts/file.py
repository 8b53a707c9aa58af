"""The hosts file, which says what runs on which machine."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Final

import msgspec

from boxfleet.scenario import values
from boxfleet.scenario.file import read_toml
from boxfleet.scenario.tables import MOST_BOXES
from boxfleet.scenario.values import Setting, Table, choice, whole
from boxfleet_wire.errors import InputError

SCHEMA: Final = 1
_ROLES: Final = ("origin", "tracker", "viewers")


def _destination(value: Any) -> str:
    """One that began with a dash would be an option to ssh."""
    if not isinstance(value, str) or not re.fullmatch(r"[\w\[][\w.@:%/\[\]-]*", value.strip(), re.ASCII):
        raise InputError(f"{value!r} is not a destination for ssh, like 'paris' or 'me@example.org'")
    return value.strip()


def _address(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(
        r"[\w.-]+|[0-9a-fA-F.]*(:[0-9a-fA-F.]*){2,}", value.strip()
    ):
        raise InputError(f"{value!r} is not a host's name or an IP address")
    return value.strip()


def _roles(value: Any) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    if any(str(role).strip().lower() in ("box", "boxes") for role in given):
        raise InputError("boxes are not listed here; give their number, like boxes = 4")
    return tuple(dict.fromkeys(map(choice(*_ROLES), given)))


class HostEntry(Table, frozen=True, kw_only=True):
    ssh: Annotated[str, Setting(_destination)]
    roles: Annotated[tuple[str, ...], Setting(_roles)] = ()
    boxes: Annotated[int, Setting(whole(0, MOST_BOXES))] = 0
    address: Annotated[str | None, Setting(_address)] = None  # by default, the one at which ssh reached it
    listen: Annotated[str | None, Setting(_address)] = None  # by default, `address`
    first_port: Annotated[int | None, Setting(whole(1, 65535))] = None
    python: Annotated[str, Setting(values.text)] = "python3"
    media: Annotated[str | None, Setting(values.text)] = None
    zone: Annotated[str | None, Setting(values.label)] = None  # of its boxes and its viewers

    @property
    def servers(self) -> int:
        return self.boxes + len(set(self.roles) - {"viewers"})


class HostsFile(Table, frozen=True, kw_only=True):
    hosts: Annotated[tuple[HostEntry, ...], Setting(values.tables(HostEntry))]
    ssh_config: Annotated[str | None, Setting(values.path)] = None

    @property
    def boxes(self) -> int:
        return sum(host.boxes for host in self.hosts)


def read_hosts(path: Path) -> HostsFile:
    with values.errors_about(path):
        document = read_toml(path, "hosts")
        if (schema := document.pop("schema", SCHEMA)) != SCHEMA:
            raise InputError(f"written in schema {schema!r}, and this boxfleet reads schema {SCHEMA}")
        file = HostsFile.from_dict(document)
        _check(file)
        if file.ssh_config is None:
            return file
        if not (config := path.parent / file.ssh_config).is_file():
            raise InputError(f"ssh_config: there is no file {config}")
        return msgspec.structs.replace(file, ssh_config=str(config))


def _check(file: HostsFile) -> None:
    for name, count in Counter(host.ssh for host in file.hosts).items():
        if count > 1:
            raise InputError(f"the host {name} is listed {count} times; give it all its roles in one entry")
    for host in file.hosts:
        if not (host.roles or host.boxes):
            raise InputError(f"the host {host.ssh} has no roles and no boxes")
        if host.first_port and host.first_port + host.servers > 65536:
            raise InputError(f"the host {host.ssh} needs {host.servers} ports, so first_port is too high")
    for role in _ROLES:
        names = [host.ssh for host in file.hosts if role in host.roles]
        if not names:
            raise InputError(f'no host has the role {role}; add it to one, as in roles = ["{role}"]')
        if names[1:] and role != "viewers":
            raise InputError(f"{names[0]} and {names[1]} both have the role {role}; keep one")
    if not file.boxes:
        raise InputError("no host has any boxes; give one some, as in boxes = 4")
