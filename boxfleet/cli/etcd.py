"""The tracker's flags for etcd."""

import math
import re
import ssl
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from boxfleet.cli.options import option, read_secret, secret_file
from boxfleet.units import parse_seconds
from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import check_url, check_urls, explain, is_wildcard

if TYPE_CHECKING:
    from tracker.plane.settings import EtcdSettings

Urls = Annotated[str | None, option("--etcd", "Elect one active tracker through this etcd.", "URL[,URL]")]
Advertise = Annotated[
    str | None,
    option("--advertise", "With --etcd: its URL for players and peers. Default: --host and --port.", "URL"),
]
Prefix = Annotated[str | None, option("--etcd-prefix", "Of this fleet's keys. Default: /boxfleet.", "KEY")]
Ttl = Annotated[
    str | None,
    option("--etcd-ttl", f"How long a lost tracker stays elected. Default: {limits.ETCD_TTL_S}s.", "TIME"),
]
User = Annotated[str | None, option("--etcd-user", "Log in to etcd as this user.", "NAME")]
PasswordFile = Annotated[Path | None, secret_file("etcd password")]
Ca = Annotated[Path | None, option("--etcd-ca", "Trust only these certificates for etcd.", "FILE")]
Cert = Annotated[Path | None, option("--etcd-cert", "Show etcd this PEM certificate.", "FILE")]
Key = Annotated[Path | None, option("--etcd-key", "Its key, if that is in another file.", "FILE")]


def etcd_settings(
    urls: str | None,
    host: str,
    advertise: str | None,
    *,
    prefix: str | None,
    ttl: str | None,
    user: str | None,
    password_file: Path | None,
    ca: Path | None,
    cert: Path | None,
    key: Path | None,
) -> "EtcdSettings | None":
    from tracker.plane.settings import EtcdSettings

    if not urls:
        others = {"prefix": prefix, "ttl": ttl, "user": user, "password-file": password_file}
        for name, given in (others | {"ca": ca, "cert": cert, "key": key}).items():
            if given:
                raise InputError(f"--etcd-{name} needs --etcd")
        return None
    if "@" in urls:
        raise InputError("--etcd must hold no user or password; give --etcd-user and BOXFLEET_ETCD_PASSWORD")
    urls = check_urls(urls, "--etcd")
    if not advertise and is_wildcard(host):
        raise InputError(
            f"a tracker on {host} with --etcd needs --advertise URL, where its standbys send players"
        )
    if prefix and not re.fullmatch(r"[\w./:-]{1,200}", prefix, re.ASCII):
        raise InputError(f"--etcd-prefix must be a key like /boxfleet, not {prefix!r}")
    ttl_s = parse_seconds(ttl) if ttl else limits.ETCD_TTL_S
    if not limits.ETCD_TTL_S <= ttl_s <= 600:
        raise InputError(f"--etcd-ttl must be from {limits.ETCD_TTL_S}s to 10 minutes, not {ttl}")
    password = read_secret("etcd password", password_file, least_chars=1)
    if user and password is None:
        raise InputError("--etcd-user needs a password: set BOXFLEET_ETCD_PASSWORD")
    if password is not None and not user:
        raise InputError("an etcd password needs --etcd-user")
    if (ca or cert) and any(not url.lower().startswith("https:") for url in urls.split(",")):
        raise InputError(f"--etcd-{'ca' if ca else 'cert'} needs https:// in every URL of --etcd")
    return EtcdSettings(
        urls,
        check_url(advertise, "--advertise") if advertise else None,
        (prefix or EtcdSettings.prefix).rstrip("/"),
        math.ceil(ttl_s),
        user or None,
        password,
        _tls(ca, cert, key),
    )


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if key and not cert:
        raise InputError("--etcd-key needs --etcd-cert")
    if not (ca or cert):
        return None
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"cannot load the certificates in --etcd-ca {ca}: {explain(error)}") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")  # or OpenSSL would prompt for one
    except OSError as error:
        raise InputError(f"cannot load --etcd-cert {cert} and its key: {explain(error)}") from None
    return context
