"""hls.js players that freeze the box that is serving them, as a launcher's child on the viewers' host."""

import asyncio
import os
import signal
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Final, NamedTuple
from urllib.parse import urlsplit

from playwright.async_api import Page

from benchmarks.stalls import RunningUp
from benchmarks.stock_players import HlsJs, chromium
from boxfleet.live.worker import Parent
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.http.network import open_session

_TRIES: Final = 4  # at one freeze that cuts a segment
_VIEWING_S: Final = 300
_STAGGER_S: Final = 3  # pages that open all at once would wait for the processor

# It only looks on. Chromium plays the sound on for a while without a picture, and sends no `waiting` event
# meanwhile. So the picture also counts as standing whenever the clock is past what is buffered.
_ONLOOKER: Final = """() => {
    const probe = window.probe = { transfers: [], longestMs: 0 };
    let segment, share, strike = () => {}, position = 0;
    probe.reach = aim => new Promise(resolve => { [segment, share] = aim; strike = resolve; });
    const send = XMLHttpRequest.prototype.send;
    XMLHttpRequest.prototype.send = function () {
        const transfer = { url: "", loaded: 0, total: 0, whole: false };
        probe.transfers.push(transfer);
        this.addEventListener("load", () => { transfer.whole = true; });
        this.addEventListener("loadend", () => { transfer.silentMs = performance.now() - transfer.at; });
        this.addEventListener("progress", ({ loaded, total }) => {
            if (loaded <= transfer.loaded) return;
            Object.assign(transfer, { url: this.responseURL, loaded, total, at: performance.now() });
            const number = /\\/v\\/.*stream[01]-(\\d+)\\.m4s/.exec(transfer.url)?.[1];
            if (probe.cut || number - 1 !== segment || loaded < share * total) return;
            probe.cut = transfer;
            probe.movedAt ??= transfer.at;
            strike(transfer.url);
        });
        send.call(this);
    };
    setInterval(() => {
        if (!window.seen) return;
        const { currentTime, buffered } = seen.video, now = performance.now();
        if (probe.movedAt) probe.longestMs = Math.max(probe.longestMs, now - probe.movedAt);
        probe.moving = currentTime > position && currentTime <= buffered.end(buffered.length - 1);
        if (probe.moving) probe.movedAt = now;
        position = currentTime;
        if (seen.complete || seen.failure) strike(null);
    }, 100);
}"""


class Freeze(NamedTuple):
    segment: int | None  # of the picture, from 0; None for a viewing without a freeze
    share: float = 0.0  # of it that the player has when its box is stopped


class Series(NamedTuple):
    """Viewings in turn, on a fleet of their own."""

    fleet: dict[str, Any]  # as `boxfleet up --json` describes one
    setup: str
    freezes: Sequence[Freeze]


class FreezerJob(NamedTuple):
    series: Sequence[Series]
    playlist: str
    hls_js: str
    chromium: str


class Aftermath(NamedTuple):
    segment: int | None
    cut_at: float | None  # the share of the segment that arrived, if the rest never did
    longest_stall_s: float  # before the first picture, it counts from the freeze
    from_origin: int  # segments
    given_up: int  # requests, other than the one that was struck


class LineOrder(NamedTuple):
    """Asks the launcher to stop, or to let through again, what a box's kernel sends to the players."""

    address: str
    is_open: bool


async def work(job: FreezerJob, parent: Parent) -> None:
    """Its last word is what came of each viewing of each series, even if the freeze cut nothing."""
    async with open_session() as session, chromium(job.chromium) as browser:
        runs = [
            Freezer(job, parent, await browser.new_page(), RunningUp(session, each.fleet)).run(each, number)
            for number, each in enumerate(job.series)
        ]
        outcomes = await asyncio.gather(*runs)
    parent.say(outcomes)
    await parent.hear()


@dataclass
class Freezer:
    job: FreezerJob
    parent: Parent
    page: Page  # for all its viewings, since a new one costs seconds of processor time
    fleet: RunningUp

    async def run(self, series: Series, turn: int) -> list[Aftermath]:
        await self.page.add_init_script(f"({_ONLOOKER})()")
        await asyncio.sleep(turn * _STAGGER_S)
        if any(freeze.segment is not None for freeze in series.freezes):
            # The segment is then to come again over a box's line, and not from the origin, which is faster.
            (title,) = (await self.fleet.ask("titles"))["titles"]
            await self.fleet.ask("preheat", title=title["path"], copies=len(self.fleet.box_pids))
        outcomes = []
        for segment, share in series.freezes:
            for attempt in range(_TRIES):
                async with asyncio.timeout(_VIEWING_S):
                    await self._until_at_rest()
                    freeze = Freeze(segment, share / 2**attempt)  # all the rest may have been on its way
                    outcomes.append(await self._view(series.setup, freeze))
                if segment is None or outcomes[-1].cut_at:
                    break
            else:
                raise BoxfleetError(f"none of {_TRIES} freezes in a row cut its segment")
        return outcomes

    async def _until_at_rest(self) -> None:
        while (await self.fleet.ask("streams"))["streams"] or any(
            box["state"] != "up" or box["fills"] for box in (await self.fleet.ask("boxes"))["boxes"]
        ):
            await asyncio.sleep(0.5)

    def _set_running(self, box: dict[str, Any], is_running: bool) -> None:
        os.kill(self.fleet.box_pids[box["name"]], signal.SIGCONT if is_running else signal.SIGSTOP)
        self.parent.say(LineOrder(str(urlsplit(box["url"]).hostname), is_running))

    async def _view(self, setup: str, freeze: Freeze) -> Aftermath:
        """The box stays frozen until the player has the whole film, and so can stall no more."""
        boxes = {box["url"]: box for box in (await self.fleet.ask("boxes"))["boxes"]}
        player, film = HlsJs(page := self.page, 0), f"{self.fleet.url}/watch/{self.job.playlist}"
        await player.open(self.job.hls_js, film, held=False, setup=setup)
        with ExitStack() as thaw:
            if url := await page.evaluate("aim => probe.reach(aim)", list(freeze)):
                self._set_running(box := boxes[url.partition("/v/")[0]], False)
                thaw.callback(self._set_running, box, True)
            await player.load_all()
            await page.wait_for_function("probe.moving", polling=100)
            cut, stood_ms, others = await page.evaluate(
                "[probe.cut, probe.longestMs, probe.transfers.filter(each => each !== probe.cut)]"
            )
            stall_s = max(stood_ms / 1000, await player.longest_stall_s())
        await page.evaluate("seen.video.pause()")
        # hls.js may also abandon a segment that is still coming, for a lower one.
        is_cut = cut and cut["loaded"] < cut["total"] and cut["silentMs"] > 500
        return Aftermath(
            freeze.segment,
            cut["loaded"] / cut["total"] if is_cut else None,
            stall_s,
            sum("/chunk-" in each["url"] and "/v/" not in each["url"] for each in others),
            sum(not each["whole"] for each in others),
        )
