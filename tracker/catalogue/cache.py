"""Fetching what the control plane must know of a title before it is asked about it.

A catalogue that fits in memory is fetched whole, and then nothing waits here. Of a larger one, a title is
opened when a viewer or a joining box names it. From an origin that fronts an upstream, a title is found in
the same way, its files are measured a chunk at a time, and both are checked again when they have aged.

Such a file is present, absent, or not known just now. Only the first two are ever recorded.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import ABSENT, File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, weight_of
from boxfleet_wire.catalogue.reader import CatalogueReader
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import Denial, InputError
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import SharedWork, each_of
from tracker.catalogue.origin_watch import OriginWatch
from tracker.plane.control_plane import ControlPlane

Failures = dict[str, Denial]  # why files could not be measured, by path

log = Log("tracker")


def fits_in_memory(reader: CatalogueReader) -> bool:
    return reader.fresh_s is None and reader.listing.weight <= limits.DETAILS_BYTES


async def first_details(reader: CatalogueReader) -> Catalogue:
    """Of every title, if they fit in memory. Those that cannot be had now are fetched later."""
    titles = {}

    async def fetch(listed: Listed) -> None:
        with suppress(InputError):
            titles[listed.path] = await reader.details(listed)

    with suppress(*NETWORK_ERRORS):
        await each_of(reader.listing.by_path.values() if fits_in_memory(reader) else (), fetch)
    return Catalogue(titles[path] for path in reader.listing.by_path if path in titles)


@dataclass(slots=True)
class _Opened:
    weight: int
    checked: dict[str, float] = field(default_factory=dict)  # when the origin last vouched for each file
    ready_until: dict[str, float] = field(default_factory=dict)  # by file: what follows for its chunks
    taken_at: float = field(default_factory=time.monotonic)


class CatalogueCache:
    def __init__(self, origin: OriginWatch, control: ControlPlane) -> None:
        self.origin = origin
        self._reader = reader = origin.reader
        self.turn_to(control)
        self._opened: OrderedDict[str, _Opened] = OrderedDict()  # the least recently used first
        self._weight = 0
        self._due: dict[str, str] = {}  # listed anew and not yet fetched, each with why the last try failed
        self._work = SharedWork[Failures | None]()
        for title in self._titles.catalogue:
            self._note(title)
        if fits_in_memory(reader):
            self._due = {path: "" for path in reader.listing.by_path if path not in self._opened}

    def turn_to(self, control: ControlPlane) -> None:
        """A new control plane, with the same titles at hand, has taken the old one's place."""
        self._control, self._titles = control, control.titles
        control.version1.folders = self._reader.version1_packages

    async def stop(self) -> None:
        await self._work.stop()

    @property
    def title_count(self) -> int:
        """A title that has just been found may not be listed yet."""
        return max(len(self._reader.listing), len(self._titles.by_path))

    @property
    def is_lazy(self) -> bool:
        return self._reader.fresh_s is not None or len(self._opened) < len(self._reader.listing)

    async def follow(self, changes: Iterable[Listed]) -> None:
        """Take in the listing's changes. What cannot be fetched now is tried at the next call."""
        listing, eager = self._reader.listing.by_path, fits_in_memory(self._reader)
        self._due |= {each.path: "" for each in changes if eager or each.path in self._titles.by_path}
        if not self._due:
            return
        titles, failed = [], {}

        async def fetch(listed: Listed) -> None:
            try:
                titles.append(await self._fetch(listed))
            except (Denial, InputError) as error:
                failed[listed.path] = str(error)

        with suppress(*NETWORK_ERRORS):
            await each_of([listing[path] for path in self._due if path in listing], fetch)
            overtaken = {path: "" for path in self._due if self._is_ahead_of_listing(path)}
            places = {path: place for place, path in enumerate(self._due) if path not in overtaken}
            titles = [title for title in titles if title.path not in overtaken]
            titles.sort(key=lambda title: places.get(title.path, 0))
            self._take(titles, [path for path in places if path not in listing])
            for path, cause in failed.items():
                if self._due[path] != cause:
                    log.warning("a title's details cannot be had", title=path, cause=cause)
            self._due = overtaken | failed

    def _is_ahead_of_listing(self, path: str) -> bool:
        """A request may have found a newer version upstream since the last poll began."""
        opened, reader = self._opened.get(path), self._reader
        return reader.fresh_s is not None and opened is not None and opened.taken_at > reader.as_of

    def is_listed(self, path: str) -> bool:
        return self._reader.fresh_s is None or self._titles.catalogue.find(path) is not None

    def is_ready(self, path: str, recheck: bool = True) -> bool:
        """Whether the control plane has all that it needs to answer for a file."""
        found = self._titles.catalogue.find(path)
        if found is None:
            return self._reader.fresh_s is None and not self._candidates(path)
        title, place = found
        self._opened.move_to_end(title.path)
        return not self._to_measure(title, place, recheck)

    async def prepare(self, path: str, recheck: bool = True) -> None:
        """Raises Denial."""
        for _ in range(limits.TITLES_TRIED + 1):
            if self.is_ready(path, recheck):
                return
            if len(self._work) >= limits.LOOKUPS:
                raise Denial(503, "too many requests are waiting for the origin")
            try:
                if found := self._titles.catalogue.find(path):
                    if await self._look_at(*found, recheck):
                        return
                elif self._reader.fresh_s is not None:
                    await self._work.do(("find", path), partial(self._discover, path))
                else:
                    await self._open(self._candidates(path)[0])
            except (InputError, *NETWORK_ERRORS) as error:
                raise Denial(503, f"the origin does not describe {path!r}: {explain(error)}") from None
        raise Denial(503, f"the origin keeps changing its mind about {path!r}")

    async def _look_at(self, title: Title, place: int, recheck: bool) -> bool:
        """Measure a file and the rest of its chunk. Gives whether the file itself is now known.

        If another file of the chunk stays unknown, there is no chunk yet, and the origin sends this one.
        """
        wanted, files = title.files[place], self._to_measure(title, place, recheck)
        measure = partial(self._measure, title.path, files, wanted)
        try:
            async with asyncio.timeout(limits.ANSWER_S if wanted.is_measured else None):
                failures = await self._work.do(("measure", files[0].path), measure) or {}
        except (Denial, InputError, *NETWORK_ERRORS):
            if not wanted.is_measured:
                raise
            self._vouch(title.path, files)  # what is known must do
            return True
        found = self._titles.catalogue.find(wanted.path)
        is_known = found is not None and found[0].files[found[1]].is_measured
        if not is_known and (failure := failures.get(wanted.path)):
            raise failure
        return is_known

    async def prepare_title(self, path: str) -> None:
        """All of the title that has this path or holds this file. Raises Denial."""
        listed = self._reader.listing.by_path.get(path)
        path = listed.front or path if listed else path
        await self.prepare(path)
        found = self._titles.catalogue.find(path)
        await each_of(
            [file.path for file in found[0].files if not file.is_measured] if found else (), self.prepare
        )

    async def prepare_join(self, join: messages.Join) -> None:
        """Raises ConnectionError, so that the box tries again: joining now would cost it its copies."""

        async def enter(held: messages.Held) -> None:
            for _ in range(limits.TITLES_TRIED):  # a title may be closed again before it is looked at
                if self._titles.held(held.chunk, held.path) or self._titles.catalogue.find(held.path):
                    return
                if not (candidates := self._candidates(held.path)):
                    return
                await self._open(candidates[0])
            raise ConnectionError("too many titles are being opened")

        try:
            await each_of(join.copies, enter)
            for _, folder in join.version1_packages:
                await each_of(self._candidates(f"{folder}/"), self._open)
        except (Denial, InputError, *NETWORK_ERRORS) as error:
            raise ConnectionError(explain(error)) from None

    def _candidates(self, path: str) -> list[Listed]:
        listed = islice(self._reader.listing.candidates(path), limits.TITLES_TRIED)
        return [each for each in listed if each.path not in self._opened]

    async def _open(self, listed: Listed) -> None:
        async def work() -> None:
            title = await self._fetch(listed)
            if self._reader.listing.by_path.get(listed.path) is listed and listed.path not in self._opened:
                self._take([title])

        await self._work.do(("open", listed.path), work)

    async def _fetch(self, listed: Listed) -> Title:
        return await self._completed(await self._reader.details(listed))

    async def _discover(self, path: str) -> None:
        title = await self._completed(await self._reader.discover(path))
        self._take([title])
        if self._titles.catalogue.find(path) is None:
            raise Denial(404, f"the origin has no {path!r}")

    async def _completed(self, title: Title) -> Title:
        """A title that is stored whole is one chunk, so all of it is measured."""
        if self._control.core.model.cuts_ladders and title.renditions:
            return title
        unmeasured = [file for file in title.files if file.role == "media" and not file.is_measured]
        answers = await each_of(unmeasured, self._ask)
        measured = {answer.path: answer for answer in answers if isinstance(answer, File)}
        return title.with_files(measured) if measured else title

    def _to_measure(self, title: Title, place: int, recheck: bool) -> list[File]:
        """The file, and the others in its chunks, if any has never been looked at or this one not of late."""
        fresh_s, file, opened = self._reader.fresh_s, title.files[place], self._opened[title.path]
        if fresh_s is None or (now := time.monotonic()) < opened.ready_until.get(file.path, 0.0):
            return []
        files = [file]
        if file.role == "media" and not (chunking := self._titles.chunking(title)).is_whole:
            files = [title.files[each] for each in chunking.files_beside(place)]
        if file.is_absent:
            fresh_s = min(fresh_s, limits.MISSING_S)
        elif file.growth == "possible":
            fresh_s = 0.0
        until = opened.checked.get(file.path, -fresh_s) + fresh_s
        if recheck and until <= now:
            return files
        if not (files := [each for each in files if not each.is_measured]):
            opened.ready_until[file.path] = until
        return files

    async def _ask(self, file: File, patience_s: float | None = None) -> File | Denial | None:
        """The file as it is now, or why the origin cannot say; None if that takes too long."""
        try:
            async with asyncio.timeout(patience_s):
                return replace(await self._reader.measure(file.path), role=file.role)
        except Denial as denial:
            is_absent = denial.status == 404
            return File(file.path, 0, file.piece_size, role="extra", version=ABSENT) if is_absent else denial
        except TimeoutError:
            if patience_s is None:
                raise
            return None

    async def _measure(self, path: str, files: list[File], wanted: File) -> Failures:
        async def ask(file: File) -> File | Denial | None:
            return await self._ask(file, None if file is wanted else limits.NEIGHBOUR_WAIT_S)

        answers = list(zip(files, await each_of(files, ask), strict=True))
        told = [(old, new) for old, new in answers if isinstance(new, File)]
        title = self._titles.catalogue.by_path.get(path)
        if any(old.is_measured and old.id != new.id for old, new in told):
            title = await self._discover_anew(path)
        if title is not None:
            known = {file.path: file for file in title.files}
            patch = {
                new.path: new
                for _, new in told
                if (old := known.get(new.path))
                and old.id != new.id
                and (not old.is_measured or new.is_absent)
            }
            self._take([title.with_files(patch) if patch else title])
            self._vouch(title.path, files)
        return {file.path: answer for file, answer in answers if isinstance(answer, Denial)}

    async def _discover_anew(self, path: str) -> Title | None:
        """None if the title is gone."""
        try:
            return await self._completed(await self._reader.discover(path))
        except Denial as denial:
            if denial.status != 404:
                raise
        self._take([], [path])
        return None

    def _vouch(self, path: str, files: list[File]) -> None:
        if opened := self._opened.get(path):
            opened.checked |= dict.fromkeys((file.path for file in files), time.monotonic())

    def _take(self, titles: list[Title], gone: Iterable[str] = ()) -> None:
        catalogue = self._titles.catalogue
        titles = [_keeping_measures(title, catalogue.by_path.get(title.path)) for title in titles]
        titles = [title for title in titles if title != catalogue.by_path.get(title.path)]
        # A playlist or segment that was asked for alone, and has now turned out to be part of a title.
        absorbed = (
            file.path for title in titles for file in title.files[1:] if file.path in self._titles.by_path
        )
        gone = [*gone, *absorbed] if self._reader.fresh_s is not None else list(gone)
        for path in gone:
            self._weight -= self._opened.pop(path, _Opened(0)).weight
        for title in titles:
            self._note(title)
        self._control.update(titles, gone)
        while (
            self._weight > limits.DETAILS_BYTES and len(self._opened) > 1 and not fits_in_memory(self._reader)
        ):
            path, opened = self._opened.popitem(last=False)
            self._weight -= opened.weight
            self._titles.close(path)

    def _note(self, title: Title) -> None:
        old = self._opened.pop(title.path, _Opened(0))
        self._opened[title.path] = opened = _Opened(weight_of(title), old.checked)
        self._weight += opened.weight - old.weight


def _keeping_measures(title: Title, known: Title | None) -> Title:
    """Details that were on their way while files were measured must not undo that."""
    if known is None or all(file.is_measured for file in title.files):
        return title
    measured = {file.path: file for file in known.files if file.is_measured}
    kept = {
        file.path: old if old.is_absent else replace(old, role=file.role)
        for file in title.files
        if not file.is_measured and (old := measured.get(file.path))
    }
    return title.with_files(kept) if kept else title
