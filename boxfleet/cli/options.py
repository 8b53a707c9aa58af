"""The flags that the roles share. Each is also read from BOXFLEET_<NAME>."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Final

import typer

from boxfleet_wire.errors import InputError
from boxfleet_wire.network import explain, is_loopback

_LEAST_SECRET_CHARS: Final = 8


class Level(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def option(flag: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    variable = "BOXFLEET_" + flag[2:].upper().replace("-", "_")
    return typer.Option(flag, help=text, metavar=metavar, envvar=variable, **more)


def _secret_file(name: str) -> Any:
    variable = "BOXFLEET_" + name.upper().replace(" ", "_")
    return option(
        f"--{name.replace(' ', '-')}-file", f"A file that holds the {name}; or set {variable}.", "FILE"
    )


Host = Annotated[str, option("--host", "The address to listen on; 0.0.0.0 or :: for all.", "ADDRESS")]
Port = Annotated[
    int, option("--port", "The port to listen on; 0 for any free one.", "PORT", min=0, max=65535)
]
TrackerUrl = Annotated[str, option("--tracker", "The tracker's URL.", "URL")]
SpareOrigin = Annotated[
    str | None, option("--origin", "The origin's URL, to start while the tracker is down.", "URL")
]
SlotRate = Annotated[
    str | None,
    option("--slot-rate", "What one slot uploads, such as 8Mbit. Default: the highest bit rate.", "RATE"),
]
Public = Annotated[bool, option("--public", "Listen beyond loopback, although anyone there can then use it.")]
TlsCert = Annotated[Path | None, option("--tls-cert", "Serve HTTPS with this PEM certificate.", "FILE")]
TlsKey = Annotated[Path | None, option("--tls-key", "Its key, if that is in another file.", "FILE")]
TlsCa = Annotated[Path | None, option("--tls-ca", "Certificates to trust beside the system's.", "FILE")]
LogLevel = Annotated[Level, option("--log-level", "The least that is logged.")]
Processes = Annotated[
    int | None, option("--processes", "Load generators. Default: as many as it takes.", "N", min=1, max=64)
]
JoinSecretFile = Annotated[Path | None, _secret_file("join secret")]
AdminTokenFile = Annotated[Path | None, _secret_file("admin token")]
ViewerSecretFile = Annotated[Path | None, _secret_file("viewer secret")]


def read_secret(name: str, file: Path | None) -> str | None:
    """From a file or the environment; never from a flag, which any user of the machine could read."""
    source = "BOXFLEET_" + name.upper().replace(" ", "_")
    secret = os.environ.get(source) or None
    if file is not None:
        try:
            with file.open("rb") as opened:
                data, source = opened.read(4096), str(file)
        except OSError as error:
            raise InputError(f"cannot read the {name} from {file}: {explain(error)}") from None
        secret = data.decode(
            "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace"
        )
    if secret is None:
        return None
    secret = secret.strip()
    if len(secret) < _LEAST_SECRET_CHARS or not (secret.isascii() and secret.isprintable()):
        raise InputError(
            f"the {name} in {source} must be one line of at least {_LEAST_SECRET_CHARS} ASCII characters"
        )
    return secret


def guard(host: str, role: str, **secrets: str | None) -> None:
    """Refuse to listen beyond loopback unless the role has these secrets."""
    missing = [name for name, secret in secrets.items() if secret is None]
    if missing and not is_loopback(host):
        names = " and ".join(f"BOXFLEET_{name.upper()}" for name in missing)
        raise InputError(
            f"{role} on {host} can be reached from other hosts, so it needs a secret: set {names}"
        )


def guard_open_role(host: str, role: str, public: bool) -> None:
    if not public and not is_loopback(host):
        raise InputError(
            f"{role} has no secret, so anyone who can reach {host} could use it; --public allows that"
        )
