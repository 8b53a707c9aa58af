import json
import logging
import random
import sys

from boxfleet_wire.catalogue.finding import Catalogue
from origin_server.index import Indexer
from origin_server.upstream.library import Upstream
from origin_server.upstream.settings import UpstreamSettings
from tests.players.support import get, output_of, watch_url
from tests.support.fleet import write_noise
from tests.support.ladders import ADAPTIVE, Player


def media_playlist(*urls, head=""):
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{head}" + "".join(f"#EXTINF:2,\n{url}\n" for url in urls)


def master_playlist(*urls, head=""):
    return f"#EXTM3U\n{head}" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=8000\n{url}\n" for url in urls)


def mpd(body, seconds=4):
    return (
        f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT{seconds}S">\n{body}</MPD>'
    )


def lay_out(folder, files):
    """Each value is a text, or a number of bytes of noise."""
    for path, content in files.items():
        write_noise(folder / path, content if isinstance(content, int) else 0, seed=path)
        if not isinstance(content, int):
            (folder / path).write_bytes(content.encode() if isinstance(content, str) else content)


def index(folder, files=None):
    """The folder's catalogue, and the warnings."""
    lay_out(folder, files or {})
    warnings = []
    indexer = Indexer(folder, lambda path, cause: warnings.append(f"{path}: {cause}"))
    indexer.refresh()
    return Catalogue(indexer.titles), warnings


def roles(title):
    return {file.path: file.role for file in title.files}


def segment_paths(title):
    return [
        [title.files[each.file].path for each in title.segments(at)] for at in range(len(title.renditions))
    ]


async def front_upstream(fleet, url, port=0, **settings):
    """Start the origin role, and give its URL."""
    upstream = Upstream(UpstreamSettings(url, state_dir=fleet.folder / "origin", **settings))
    return await fleet.start_origin(port, upstream)


async def start_fleet(fleet, boxes=2, scenario=ADAPTIVE, **upstream):
    origin = await front_upstream(fleet, **upstream)
    await fleet.start(
        boxes, origin=origin, uplink=10**9, scenario=scenario, state_dir=fleet.folder / "tracker"
    )


async def watch(fleet, path, server=None, **options):
    return await get(fleet, watch_url(server or fleet.url, path), **options)


async def api(fleet, route):
    return json.loads((await get(fleet, f"{fleet.url}/api/v1/{route}")).body)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def show(seed=0):
    files = {f"show/{number}.ts": noise(100_000, f"{seed} {number}") for number in range(3)}
    key = '#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXT-X-MAP:URI="init.mp4"\n'
    files["show/v.m3u8"] = media_playlist("0.ts", "1.ts", "2.ts", head=key).encode()
    return files | {
        "show/a.m3u8": master_playlist("v.m3u8").encode(),
        "show/k": b"k" * 32,
        "show/init.mp4": b"i",
    }


async def play(fleet, server=None):
    player = await Player(fleet).open(watch_url(server or fleet.url, "show/a.m3u8"))
    names = ["v.m3u8", "k", "init.mp4", "0.ts", "1.ts", "2.ts"]
    return {f"show/{name}": (await player.get(name)).body for name in names}.items()


def finished_playlist(*urls, head=""):
    return (media_playlist(*urls, head=head) + "#EXT-X-ENDLIST\n").encode()


async def segments_of(player):
    """The answer for each URL in the player's playlist."""
    return [await player.get(reference) for reference in player.references]


async def fetch(fleet, path):
    """`boxfleet fetch`: its exit status, the file that it wrote if any, and its messages."""
    target = fleet.folder / "fetched"
    target.unlink(missing_ok=True)
    command = [sys.executable, "-m", "boxfleet", "fetch", watch_url(fleet.url, path), "-o", target]
    status, _, errors = await output_of(*command)
    return status, target.read_bytes() if target.exists() else None, errors


def copies(fleet):
    """The ids of the chunks in each box."""
    return [set(box.cache.store.copies) for box in fleet.boxes]


def warnings_in(caplog):
    return " ".join(str(vars(each)) for each in caplog.records if each.levelno == logging.WARNING)
