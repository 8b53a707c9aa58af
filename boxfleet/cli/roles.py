"""boxfleet tracker, box, origin and gateway: one role in this process."""

import re
import socket
from pathlib import Path
from typing import Annotated, Final
from urllib.parse import urlsplit

import typer

from boxfleet.cli import options
from boxfleet.cli.flags import with_scenario
from boxfleet.cli.options import Level, option, read_secret
from boxfleet.live.process import run_loop, serve
from boxfleet.scenario import Scenario
from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.logs import start_logging
from boxfleet_wire.network import check_url, is_loopback, is_wildcard, open_session, server_tls
from boxfleet_wire.units import parse_bytes, parse_rate, parse_seconds, parse_storage

LOOPBACK: Final = "127.0.0.1"
POLICY_FLAGS: Final = (
    *("placement", "admission", "placement_options", "admission_options", "max_moves", "push_probability"),
    *("counter_boxes", "sampler", "segments", "seed", "popularity", "zipf", "zipf_shift", "mode", "load"),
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
    join_secret_file: options.JoinSecretFile = None,
    admin_token_file: options.AdminTokenFile = None,
    viewer_secret_file: options.ViewerSecretFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = Level.info,
) -> None:
    """Decide what boxes store and which box serves each request. A viewer secret makes URLs signed."""
    from boxfleet.live.tracker_role import tracker_settings
    from boxfleet.policies import check_policies
    from tracker.shell.server import Tracker

    join_secret = read_secret("join secret", join_secret_file)
    options.guard(host, "a tracker", join_secret=join_secret)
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
        join_secret=join_secret,
        admin_token=read_secret("admin token", admin_token_file),
        viewer_secret=read_secret("viewer secret", viewer_secret_file),
        tls=server_tls(tls_cert, tls_key),
    )

    async def main() -> None:
        async with open_session(tls_ca) as session:
            await serve(Tracker(settings, session).run())

    start_logging(log_level)
    run_loop(main())


def box(
    tracker: options.TrackerUrl,
    cache_dir: Annotated[
        Path, option("--cache-dir", "Where to keep its copies and its identity.", "DIR")
    ] = Path("boxfleet-cache"),
    storage: Annotated[
        str, option("--storage", "A count of titles, or bytes such as 50GB.", "SIZE")
    ] = "10GB",
    slots: Annotated[
        int, option("--slots", "Streams that it uploads at once.", "N", min=1, max=limits.SLOTS_PER_BOX)
    ] = 4,
    name: Annotated[
        str,
        option("--name", "Its name in the dashboard. Default: host and port.", "TEXT", show_default=False),
    ] = "",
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
    log_level: options.LogLevel = Level.info,
) -> None:
    """Store titles and upload streams. SIGTERM moves its streams away before it stops."""
    from box_agent.agent import Agent, BoxSettings

    join_secret = read_secret("join secret", join_secret_file)
    tracker = check_url(tracker, "--tracker")
    if host is None:
        host = LOOPBACK if join_secret is None else _host_for(tracker)
    options.guard(host, "a box", join_secret=join_secret)
    if len(name) > limits.NAME_CHARS or not name.isprintable():
        raise InputError(f"--name must be printable text of at most {limits.NAME_CHARS} characters")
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
    )

    async def main() -> None:
        async with open_session(tls_ca) as session:
            agent = Agent(settings, session)
            await serve(agent.run(), agent.drain)

    start_logging(log_level)
    run_loop(main())


def _host_for(tracker: str) -> str:
    """Where a box must listen for this tracker to reach it."""
    if is_loopback(urlsplit(tracker).hostname or ""):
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


def origin(
    media: Annotated[
        Path | None,
        typer.Argument(metavar="MEDIA_DIR", envvar="BOXFLEET_MEDIA", help="Without it, titles are made up."),
    ] = None,
    titles: Annotated[
        int, option("--titles", "How many titles to make up.", "N", min=1, max=1_000_000)
    ] = 100,
    title_size: Annotated[str, option("--title-size", "The size of each.", "SIZE")] = "256KiB",
    duration: Annotated[str, option("--duration", "How long each plays.", "TIME")] = "2s",
    seed: Annotated[int, option("--seed", "What they are made from.", "N")] = 0,
    host: options.Host = LOOPBACK,
    port: options.Port = 8081,
    public: options.Public = False,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    log_level: options.LogLevel = Level.info,
) -> None:
    """Serve a media folder, or made-up titles, with their catalogue. It notices files that change."""
    from boxfleet.origin.library import Folder, Synthetic
    from boxfleet.origin.server import Origin

    options.guard_open_role(host, "an origin", public)
    size, play_s = parse_bytes(title_size), parse_seconds(duration)
    if not (0 < size <= limits.PIECES_PER_TITLE * limits.MIB and 1e-3 <= play_s <= 1e9):
        raise InputError("--title-size must be from 1 byte to 100GB, and --duration at least 1ms")
    library = Folder(media) if media else Synthetic([size] * titles, [play_s] * titles, seed)
    tls = server_tls(tls_cert, tls_key)

    async def main() -> None:
        await serve(Origin(library).run(host, port, tls))

    start_logging(log_level)
    run_loop(main())


def gateway(
    tracker: options.TrackerUrl,
    origin: options.SpareOrigin = None,
    host: options.Host = LOOPBACK,
    port: options.Port = 8090,
    public: options.Public = False,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = Level.info,
) -> None:
    """Serve /watch/PATH to any player, following moves and faults for it."""
    from client.gateway import Gateway

    options.guard_open_role(host, "a gateway", public)
    urls = check_url(tracker, "--tracker"), check_url(origin, "--origin") if origin else None
    tls = server_tls(tls_cert, tls_key)

    async def main() -> None:
        async with open_session(tls_ca) as session:
            await serve(Gateway(session, *urls).run(host, port, tls))

    start_logging(log_level)
    run_loop(main())
