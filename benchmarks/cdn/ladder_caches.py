"""The rival on an emulated network: an nginx in each box's place, and HAProxy in the tracker's."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path
from statistics import fmean

from benchmarks.cdn import rival_players
from benchmarks.cdn.haproxy import Tuning, haproxy_config
from benchmarks.cdn.nginx import nginx_config, one_cache
from benchmarks.roles import program
from boxfleet import BoxfleetError, Result, Scenario
from boxfleet.live.children import Children
from boxfleet.live.emulation.network import EmulatedHost
from boxfleet.live.emulation.venue import Emulation
from boxfleet.live.jobs import LAGS, OriginJob
from boxfleet.live.playing import Lag, Played, live_result
from boxfleet.live.staging import stage
from boxfleet.workload.prepare import prepare

_PORT = 8080


def _serve(children: Children, host: EmulatedHost, folder: Path, *command: str) -> subprocess.Popen[bytes]:
    with (folder / "log").open("ab") as log:
        return children.spawn([*host.namespace.inside, *command], subprocess.DEVNULL, log, cwd=folder)


def _bytes_in(cache: Path) -> int:
    size = 0
    with suppress(FileNotFoundError):
        for file in os.scandir(cache):
            with suppress(FileNotFoundError):
                size += file.stat().st_size
    return size


def run_rival(scenario: Scenario, tuning: Tuning) -> Result:
    """As `boxfleet.run(scenario, emulate=True)` would, with the same network, origin and players."""
    staged = stage(prepare(scenario), synthetic=True, may_shrink=False)
    sizes, durations = staged.sizes.tolist(), staged.durations.tolist()
    with Emulation().open(staged, lambda _: None) as testbed:
        children, network = testbed.children, testbed.network
        titles = OriginJob(None, sizes, durations, scenario.seed, 1, staged.ladders(), network.origin.address)
        status = children.ask(network.origin.start("the origin", "origin"), titles)
        origin, front = f"{network.origin.address}:{status.port}", f"{network.tracker.address}:{_PORT}"
        caches, servers = [f"{host.address}:{_PORT}" for host in network.boxes], {}
        for host, cache, box in zip(network.boxes, caches, staged.boxes, strict=True):
            (folder := children.scratch / host.address).mkdir()
            config = nginx_config(origin, tuning, one_cache("cache", cache, box.storage_bytes))
            (folder / "nginx.conf").write_text(config)
            nginx = program("nginx", "nginx-light"), "-e", "stderr", "-p", str(folder), "-c", "nginx.conf"
            servers[folder] = _serve(children, host, folder, *nginx)
        boxes = list(servers)
        (children.scratch / "haproxy.cfg").write_text(haproxy_config(front, caches, origin, tuning))
        haproxy = program("haproxy", "haproxy"), "-db", "-f", "haproxy.cfg"
        servers[children.scratch] = _serve(children, network.tracker, children.scratch, *haproxy)

        players, held = network.viewers.start("the players", rival_players.__name__), []
        viewings, paths = (
            testbed.with_addresses(staged.requests(slice(None))),
            [path for path, _ in status.titles],
        )
        players.tell(
            rival_players.Job(f"http://{front}", f"http://{origin}", paths, viewings, staged.scoreboard())
        )
        while not players.inbox:
            children.listen(3)
            held.append(fmean(_bytes_in(folder / "cache") for folder in boxes))
            for folder, server in servers.items():
                if server.poll() is not None:
                    raise BoxfleetError(f"a server of the rival has stopped: {(folder / 'log').read_text()}")
        tally = children.hear(players)
        lag = Lag(children.ask(players, LAGS).quantile(0.95), players.name)
    fullness = fmean(held[len(held) // 2 :]) / staged.boxes[0].storage_bytes
    return live_result(staged, [Played(tally, staged.span_s, lag)], fullness=fullness)
