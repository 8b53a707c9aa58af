"""Real hls.js in Chromium and real ffmpeg, with stock settings by default, and a ladder for them to play."""

import asyncio
import re
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Final
from urllib.parse import urljoin
from urllib.request import urlopen

from playwright.async_api import Browser, Page, Route, async_playwright

from benchmarks.ports import free_port

FPS: Final = 2
_FRAME_BYTES: Final = 640 * 360 * 4  # more than a pipe and its reader hold, so ffmpeg waits in each frame
_SERVING: Final = Path(__file__).parents[1] / "docs/reference/serving.md"

# Each of these is a script that makes `hls`.
STOCK_SETUP: Final = "const hls = new Hls();"
_WITH_CREDENTIALS: Final = "const hls = new Hls({ xhrSetup: xhr => { xhr.withCredentials = true; } });"

_PLAY: Final = """([url, setup]) => {
    const video = document.body.appendChild(document.createElement("video"));
    const hls = new Function(`${setup}; return hls;`)();
    window.seen = { video, stalls: [0], loaded: 0, failure: null, sizes: {}, complete: false };
    let waitingSince;
    video.onwaiting = () => { if (video.currentTime > 0) waitingSince ??= performance.now(); };
    video.onplaying = () => {
        if (waitingSince) seen.stalls.push((performance.now() - waitingSince) / 1000);
        waitingSince = undefined;
    };
    hls.on(Hls.Events.ERROR, (_, error) => { if (error.fatal) seen.failure = error.details; });
    hls.on(Hls.Events.FRAG_BUFFERED, () => { seen.loaded = video.buffered.length && video.buffered.end(0); });
    hls.on(Hls.Events.FRAG_BUFFERED, (_, { frag }) => seen.sizes[frag.type + frag.sn] = frag.stats.loaded);
    hls.on(Hls.Events.BUFFERED_TO_END, () => { seen.complete = true; });
    hls.loadSource(url);
    hls.attachMedia(video);
    video.muted = true;
    video.play();
}"""


def documented_setup() -> str:
    """The script that the manual gives operators against frozen boxes."""
    section = _SERVING.read_text().partition("### When a box fails a player\n")[2].partition("\n## ")[0]
    (script,) = re.findall(r"^```js\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    return str(script)


def make_ladder(
    ffmpeg: str, folder: Path, seconds: int, segment_s: int, kbits: Sequence[int], sound_kbits: int = 16
) -> None:
    """A picture at each rate and separate sound, as film.mpd and as master.m3u8."""
    folder.mkdir(parents=True)
    rates = (
        f"-b:v:{n} {rate}k -maxrate:v:{n} {rate}k -bufsize:v:{n} {rate}k" for n, rate in enumerate(kbits)
    )
    options = (
        f"-f lavfi -i testsrc2=size=160x90:rate={FPS} -f lavfi -i sine=440:4:{500 * sound_kbits} "
        f"-t {seconds} {'-map 0 ' * len(kbits)}-map 1 -c:v libx264 -preset ultrafast -g {FPS} "
        f"-pix_fmt yuv420p {' '.join(rates)} -nal-hrd cbr -c:a aac -b:a {sound_kbits}k "
        f"-seg_duration {segment_s} -adaptation_sets 'id=0,streams=v id=1,streams=a' "
        "-hls_playlist 1 film.mpd"
    )
    subprocess.run([ffmpeg, "-v", "error", "-nostdin", *shlex.split(options)], cwd=folder, check=True)


def read_hls_js(mediamtx: str) -> str:
    """MediaMTX, which conda-forge packages, serves a release of hls.js for its own player page."""
    port = free_port()
    others = "".join(f"{server}: false\n" for server in ("rtsp", "rtmp", "webrtc", "srt"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mediamtx.yml").write_text(
            f"logLevel: error\nhlsAddress: 127.0.0.1:{port}\n{others}paths: {{all_others: }}\n"
        )
        with subprocess.Popen([mediamtx], cwd=folder) as server:
            try:
                while server.poll() is None:
                    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                        break
                    time.sleep(0.05)
                with urlopen(f"http://127.0.0.1:{port}/any/hls.min.js", timeout=60) as response:
                    return str(response.read().decode())
            finally:
                server.kill()


@asynccontextmanager
async def chromium(path: str) -> AsyncIterator[Browser]:
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )
        yield browser
        await browser.close()


class HlsJs:
    """It fetches as far ahead as it likes, unless `play_to` holds its later requests back."""

    def __init__(self, page: Page, segment_s: int) -> None:
        self._page, self._segment_s = page, segment_s
        self._allowed_s, self._allowed = 0.0, asyncio.Condition()

    async def open(
        self, script: str, url: str, held: bool, page_url: str | None = None, setup: str = STOCK_SETUP
    ) -> None:
        """From a page on another server, given by `page_url`, it sends credentials in place of `setup`."""
        await self._page.goto(page_url or urljoin(url, "/healthz"))
        await self._page.add_script_tag(content=script)
        if held:
            await self._page.route(re.compile(r"/watch/.*-\d+\.m4s"), self._hold)
        await self._page.evaluate(_PLAY, [url, _WITH_CREDENTIALS if page_url else setup])

    async def _hold(self, route: Route) -> None:
        number = int(re.findall(r"(\d+)\.m4s", route.request.url)[0])
        async with self._allowed:
            await self._allowed.wait_for(lambda: number * self._segment_s <= self._allowed_s)
        await route.continue_()

    async def _until(self, condition: str) -> None:
        while not await self._page.evaluate(f"seen.failure || {condition}"):
            await asyncio.sleep(0.1)
        if failure := await self._page.evaluate("seen.failure"):
            raise RuntimeError(f"hls.js gave up: {failure}")

    async def play_to(self, seconds: float) -> None:
        """Until it has all the segments up to there, and can ask for no more."""
        async with self._allowed:
            self._allowed_s = seconds
            self._allowed.notify_all()
        await self._until(f"seen.loaded > {seconds - self._segment_s / 2}")

    async def finish(self, speed: float = 1) -> float:
        """Play to the end, and give the seconds that were shown."""
        self._allowed_s = float("inf")
        async with self._allowed:
            self._allowed.notify_all()
        await self._page.evaluate(f"seen.video.playbackRate = {speed}")
        await self._until("seen.video.ended")
        spans = "Array.from(played, (_, n) => played.end(n) - played.start(n))"
        return float(sum(await self._page.evaluate(f"(played => {spans})(seen.video.played)")))

    async def load_all(self) -> float:
        """Until it has the last segment and is not stalled. Gives the film's seconds."""
        await self._until("seen.complete && seen.video.readyState > 2")
        return float(await self._page.evaluate("seen.video.duration"))

    async def bytes_kept(self) -> int:
        """Of the segments that it plays. Those that it gave up or replaced are left out."""
        return int(sum(await self._page.evaluate("Object.values(seen.sizes)")))

    async def stalled_s(self) -> float:
        return float(sum(await self._page.evaluate("seen.stalls")))

    async def longest_stall_s(self) -> float:
        return float(await self._page.evaluate("Math.max(...seen.stalls)"))


class Ffmpeg:
    """It decodes the top rendition into a pipe, and so plays only as fast as its frames are taken."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdout is not None
        self._process, self._pipe = process, process.stdout
        self.frames: list[int] = []  # a hash of each
        self._begun = b""
        self.longest_stall_s = 0.0

    @classmethod
    @asynccontextmanager
    async def open(cls, ffmpeg: str, source: str) -> AsyncIterator["Ffmpeg"]:
        output = "-map 0:v:1 -vsync passthrough -s 640x360 -sws_flags neighbor -pix_fmt rgba -f rawvideo -"
        process = await asyncio.create_subprocess_exec(
            ffmpeg,
            "-v",
            "quiet",
            "-nostdin",
            "-i",
            source,
            *output.split(),
            stdout=subprocess.PIPE,
            limit=1024,
        )
        try:
            yield cls(process)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def play_to(self, seconds: float, real_time: bool = False) -> None:
        """Take its frames up to there, or to its end. It is then in the middle of writing the next."""
        while len(self.frames) < seconds * FPS:
            asked_at = time.monotonic()
            try:
                frame = self._begun + await self._pipe.readexactly(_FRAME_BYTES - len(self._begun))
            except asyncio.IncompleteReadError:
                return
            self.frames.append(hash(frame))
            self._begun = await self._pipe.read(1)
            if len(self.frames) > 1:
                self.longest_stall_s = max(self.longest_stall_s, time.monotonic() - asked_at)
            await asyncio.sleep(real_time / FPS)

    async def finish(self, real_time: bool = False) -> list[int]:
        await self.play_to(float("inf"), real_time)
        if status := await self._process.wait():
            raise RuntimeError(f"ffmpeg stopped with status {status}")
        return self.frames
