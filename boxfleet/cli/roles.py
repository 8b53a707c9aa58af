"""boxfleet tracker, box and gateway: one role in this process."""

import re
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Final
from urllib.parse import urlsplit

from aiohttp import ClientSession

from boxfleet.cli import etcd, options
from boxfleet.cli.flags import with_scenario
from boxfleet.cli.options import option, read_secret
from boxfleet.cli.zones_file import with_zones
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import DEFAULT_SLOTS
from boxfleet.serving.process import run_loop, serve
from boxfleet.units import parse_rate, parse_storage
from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import (
    check_url,
    check_urls,
    is_loopback,
    is_wildcard,
    open_session,
    server_tls,
)
from boxfleet_wire.util.labels import LABEL_RULE, is_label
from boxfleet_wire.util.logs import start_logging

LOOPBACK: Final = "127.0.0.1"
POLICY_FLAGS: Final = (
    *("placement", "admission", "placement_options", "admission_options", "max_moves", "push_probability"),
    *("counter_boxes", "sampler", "segments", "seed", "popularity", "zipf", "zipf_shift", "mode", "load"),
    "chunk",
)


@with_scenario(only=POLICY_FLAGS, env=True)
def tracker(
    scenario: Scenario,
    origin: Annotated[str, option("--origin", "The origin's URL, as boxes and viewers reach it.", "URL")],
    host: options.Host = LOOPBACK,
    port: options.Port = 8080,
    state_dir: Annotated[Path | None, option("--state-dir", "Where to keep what it learns.", "DIR")] = None,
    slot_rate: options.SlotRate = None,
    player_url: Annotated[
        str | None,
        option("--player-url", "A gateway's URL, through which the dashboard plays titles.", "URL"),
    ] = None,
    viewer_rate: Annotated[
        float, option("--viewer-rate", "Requests a second from one address.", "N", min=0.01)
    ] = limits.REQUESTS_PER_ADDRESS_S,
    viewer_streams: Annotated[
        int, option("--viewer-streams", "Viewings at once from one address.", "N", min=1)
    ] = limits.VIEWINGS_PER_ADDRESS,
    trusted_proxy: options.TrustedProxies = None,
    class_header: options.ClassHeader = None,
    cors_origin: options.CorsOrigins = None,
    zones: options.ZonesFile = None,
    crossing_cost: options.CrossingCost = None,
    allow_experiments: options.AllowExperiments = False,
    policy_dir: options.PolicyDir = None,
    etcd_urls: etcd.Urls = None,
    advertise: etcd.Advertise = None,
    etcd_prefix: etcd.Prefix = None,
    etcd_ttl: etcd.Ttl = None,
    etcd_user: etcd.User = None,
    etcd_password_file: etcd.PasswordFile = None,
    etcd_ca: etcd.Ca = None,
    etcd_cert: etcd.Cert = None,
    etcd_key: etcd.Key = None,
    join_secret_file: options.JoinSecretFile = None,
    admin_token_file: options.AdminTokenFile = None,
    viewer_secret_file: options.ViewerSecretFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = "info",
) -> None:
    """Decide what boxes store and which box serves each request. A viewer secret makes URLs signed."""
    from boxfleet.policies.loading import check_policies
    from boxfleet.serving.tracker import tracker_settings
    from tracker.shell.server import Tracker

    join_secret = read_secret("join secret", join_secret_file)
    options.guard(host, "a tracker", join_secret)
    scenario = with_zones(scenario, zones, crossing_cost)
    check_policies(scenario)
    settings = tracker_settings(
        scenario,
        scenario.seed,
        popularity=None,
        strict=False,
        origin=check_url(origin, "--origin"),
        host=host,
        port=port,
        slot_rate=parse_rate(slot_rate) if slot_rate else None,
        state_dir=state_dir,
        player_url=check_url(player_url, "--player-url") if player_url else None,
        viewer_rate=viewer_rate,
        viewer_streams=viewer_streams,
        **options.viewer_settings(trusted_proxy, class_header, cors_origin),
        **options.experiment_settings(allow_experiments, policy_dir),
        join_secret=join_secret,
        admin_token=read_secret("admin token", admin_token_file),
        viewer_secret=read_secret("viewer secret", viewer_secret_file),
        tls=server_tls(tls_cert, tls_key),
        etcd=etcd.etcd_settings(
            etcd_urls,
            host,
            advertise,
            prefix=etcd_prefix,
            ttl=etcd_ttl,
            user=etcd_user,
            password_file=etcd_password_file,
            ca=etcd_ca,
            cert=etcd_cert,
            key=etcd_key,
        ),
    )
    _run_role(lambda session: serve(Tracker(settings, session).run()), tls_ca, log_level)


def box(
    tracker: options.TrackerUrl,
    cache_dir: Annotated[
        Path, option("--cache-dir", "Where to keep its copies and its identity.", "DIR")
    ] = Path("boxfleet-cache"),
    storage: Annotated[
        str, option("--storage", "A count of titles, or bytes such as 50GB.", "SIZE")
    ] = "10GB",
    slots: Annotated[
        int | None,
        option(
            "--slots",
            f"Streams that it uploads at once. Default: {DEFAULT_SLOTS}.",
            "N",
            min=1,
            max=limits.SLOTS_PER_BOX,
        ),
    ] = None,
    uplink: Annotated[
        str | None,
        option("--uplink", "The most that it uploads, such as 20Mbit, or auto; in place of --slots.", "RATE"),
    ] = None,
    name: Annotated[
        str,
        option("--name", "Its name in the dashboard. Default: host and port.", "TEXT", show_default=False),
    ] = "",
    zone: Annotated[
        str | None, option("--zone", "One of the tracker's zones. Default: that of its address.", "NAME")
    ] = None,
    host: Annotated[
        str | None,
        option(
            "--host",
            "The address to listen on. Default: loopback; all, given a join secret and a tracker elsewhere.",
            "ADDRESS",
        ),
    ] = None,
    port: options.Port = 0,
    advertise: Annotated[
        str | None,
        option(
            "--advertise",
            "The host or URL at which viewers reach it. Default: its address towards the tracker.",
            "HOST|URL",
        ),
    ] = None,
    join_secret_file: options.JoinSecretFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = "info",
) -> None:
    """Store titles and upload streams. SIGTERM moves its streams away before it stops."""
    from box_agent.agent import Agent, BoxSettings

    join_secret = read_secret("join secret", join_secret_file)
    tracker = check_urls(tracker, "--tracker")
    if host is None:
        host = LOOPBACK if join_secret is None else _host_for(tracker)
    options.guard(host, "a box", join_secret)
    if len(name) > limits.NAME_CHARS or not name.isprintable():
        raise InputError(f"--name must be printable text of at most {limits.NAME_CHARS} characters")
    if (zone := (zone or "").strip()) and not is_label(zone):
        raise InputError(f"--zone must be {LABEL_RULE}, not {zone!r}")
    slots, most_rate = _upload(slots, uplink)
    settings = BoxSettings(
        tracker,
        cache_dir,
        slots,
        *parse_storage(storage),
        name,
        host,
        port,
        _advertised(advertise, tls_cert is not None) if advertise else None,
        join_secret,
        server_tls(tls_cert, tls_key),
        most_rate,
        zone,
    )

    async def work(session: ClientSession) -> None:
        agent = Agent(settings, session)
        await serve(agent.run(), agent.drain)

    _run_role(work, tls_ca, log_level)


def _upload(slots: int | None, uplink: str | None) -> tuple[int | None, int | None]:
    """A box's slots or its uplink."""
    if uplink is not None and uplink.strip().lower() == "auto":
        if slots is not None:
            raise InputError("--uplink and --slots both say what a box can upload; keep one")
        return None, limits.AUTO_UPLINK
    stated = Scenario.from_dict({"slots": slots, "uplink": uplink})
    return stated.slots, stated.uplink


def _host_for(trackers: str) -> str:
    """Where a box must listen for these trackers to reach it."""
    if all(is_loopback(urlsplit(url).hostname or "") for url in trackers.split(",")):
        return LOOPBACK
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def _advertised(text: str, tls: bool) -> str:
    """A URL, or a bare host to which the box adds its port."""
    if "://" in text:
        return check_url(text, "--advertise")
    if text.count(":") == 1 or "]:" in text:
        return check_url(f"{'https' if tls else 'http'}://{text}", "--advertise")
    if not re.fullmatch(r"[\w.-]+|\[?[0-9A-Fa-f:.]+\]?", text, re.ASCII) or is_wildcard(text.strip("[]")):
        raise InputError(f"--advertise must be a host name, an address or a URL of this box, not {text!r}")
    return text


def gateway(
    tracker: options.TrackerUrl,
    origin: options.SpareOrigin = None,
    redirect: Annotated[
        bool, option("--redirect", "Send players to the boxes, instead of carrying their bytes.")
    ] = False,
    trusted_proxy: options.TrustedProxies = None,
    class_header: options.ClassHeader = None,
    cors_origin: options.CorsOrigins = None,
    viewer_secret_file: options.ViewerSecretFile = None,
    host: options.Host = LOOPBACK,
    port: options.Port = 8090,
    public: options.Public = False,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = "info",
) -> None:
    """Serve /watch/PATH to any player, following moves and faults for it."""
    from client.gateway.server import Gateway, GatewaySettings

    options.guard_open_role(host, "a gateway", public)
    settings = GatewaySettings(
        check_urls(tracker, "--tracker"),
        check_url(origin, "--origin") if origin else None,
        redirect,
        viewer_secret=read_secret("viewer secret", viewer_secret_file),
        **options.viewer_settings(trusted_proxy, class_header, cors_origin),
    )
    tls = server_tls(tls_cert, tls_key)
    _run_role(lambda session: serve(Gateway(settings, session).run(host, port, tls)), tls_ca, log_level)


def _run_role(work: Callable[[ClientSession], Awaitable[None]], tls_ca: Path | None, log_level: str) -> None:
    async def main() -> None:
        async with open_session(tls_ca) as session:
            await work(session)

    start_logging(log_level)
    run_loop(main())
