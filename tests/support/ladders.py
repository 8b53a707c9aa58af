"""HLS ladders of noise, and a scripted player for them."""

import re
from urllib.parse import urljoin

from yarl import URL

from tests.support.fleet import write_noise
from tracker.placement.lru import Lru

ADAPTIVE = {"placement": "adaptive"}
WHOLE_TITLES = {"placement": f"{__name__}:ReleasedLru"}


class ReleasedLru(Lru):
    """As a policy that was written before there were chunks."""

    knows_chunks = False


def write_ladder(folder, rates=(10_000, 40_000), segments=8, segment_s=1, seed=0):
    """master.m3u8, and for each rate in bytes a second RATE/index.m3u8 and RATE/N.ts. Gives the segments."""
    made = {}
    for rate in rates:
        made |= {
            f"{rate}/{number}.ts": write_noise(
                folder / f"{rate}/{number}.ts", rate * segment_s, (folder.name, rate, seed)
            )
            for number in range(segments)
        }
        lines = [f"#EXTINF:{segment_s},\n{number}.ts" for number in range(segments)]
        write_playlist(folder / f"{rate}/index.m3u8", *lines)
    variants = (f"#EXT-X-STREAM-INF:BANDWIDTH={8 * rate}\n{rate}/index.m3u8\n" for rate in rates)
    (folder / "master.m3u8").write_text("#EXTM3U\n" + "".join(variants))
    return made


def write_playlist(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["#EXTM3U", "#EXT-X-TARGETDURATION:10", *lines, "#EXT-X-ENDLIST\n"]))


class Player:
    """Resolves relative URLs against where its playlist was found, as stock players do."""

    def __init__(self, fleet, headers=None):
        self._fleet, self._headers = fleet, headers or {}

    async def open(self, url):
        async with self._fleet.session.get(url, headers=self._headers) as response:
            self.playlist = await response.text("utf-8-sig")
            assert response.status == 200, self.playlist
            self.base = response.url
        return self

    @property
    def references(self):
        return re.findall(r'^[^#\s].*|(?<=URI=")[^"]+', self.playlist, re.MULTILINE)

    async def get(self, reference, headers=None, **options):
        """The response, with its bytes as `body` and the box that sent them, if any, as `box`."""
        url, headers = URL(urljoin(str(self.base), reference)), self._headers | (headers or {})
        async with self._fleet.session.get(url, headers=headers, **options) as response:
            response.body = await response.read()
        at = URL(response.headers.get("Location", response.url))
        response.box = next((box for box in self._fleet.boxes if box.listener.port == at.port), None)
        return response


async def front(fleet, through, **settings):
    """The URL that players ask: of the tracker, a gateway, or a redirecting gateway."""
    if through == "tracker":
        return fleet.url
    return await fleet.start_gateway(redirect=through == "redirect", **settings)


FRONTS = ["tracker", "gateway", "redirect"]
