"""Fetching what the control plane must know of a title before it is asked about it.

A small catalogue is fetched whole, and then nothing waits here. Of a larger one, a title is opened when a
viewer names it, or a box holds it. From an origin that fronts an upstream, a title is found in the same way,
each file is measured when it is asked for, and both are checked again when they have aged.

Such a file is present, absent, or not known just now. Only the first two are ever recorded.
"""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.compact import with_measures
from boxfleet_wire.catalogue.files import ABSENT, File, annex_id
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, encode
from boxfleet_wire.catalogue.reader import CatalogueReader
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import Denial, InputError
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import SharedWork, each_of
from tracker.catalogue.opened import OpenedTitles
from tracker.catalogue.origin_watch import OriginWatch
from tracker.plane.control_plane import ControlPlane

_SAMPLES: Final = 15  # segments of a rendition that are measured for a preheat
_SAMPLED_EVERY: Final = 5  # of the segments that only one player asks for, one in this many is measured

log = Log("tracker")


def is_fetched_whole(reader: CatalogueReader) -> bool:
    is_small = (
        reader.listing.weight <= limits.DETAILS_AHEAD_BYTES and reader.listing.films <= limits.FILMS_AHEAD
    )
    return reader.fresh_s is None and is_small


async def first_details(reader: CatalogueReader) -> Catalogue:
    """Of every title, if the catalogue is small. Those that cannot be had now are fetched later."""
    titles = {}

    async def fetch(listed: Listed) -> None:
        with suppress(InputError):
            titles[listed.path] = await reader.details(listed)

    with suppress(*NETWORK_ERRORS):
        await each_of(reader.listing.by_path.values() if is_fetched_whole(reader) else (), fetch)
    return Catalogue(titles[path] for path in reader.listing.by_path if path in titles)


class CatalogueCache:
    def __init__(self, origin: OriginWatch, control: ControlPlane) -> None:
        self.origin = origin
        self._reader = reader = origin.reader
        self.turn_to(control)
        self._opened = OpenedTitles()
        self._checked: OrderedDict[str, float] = OrderedDict()  # when the origin last vouched for each file
        self._due: dict[str, str] = {}  # listed anew and not yet fetched, each with why the last try failed
        self._work = SharedWork[None]()
        self._was_full = False
        for title in self._titles.catalogue:
            self._opened.add(title, reader.listing.by_path[title.path].annex)
        if is_fetched_whole(reader):
            self._due = {path: "" for path in reader.listing.by_path if path not in self._opened.by_path}

    def turn_to(self, control: ControlPlane) -> None:
        """A new control plane, with the same titles at hand, has taken the old one's place."""
        self._control, self._titles = control, control.titles
        control.version1.folders = self._reader.version1_packages
        control.inventory.listing = self._reader.listing

    async def stop(self) -> None:
        await self._work.stop()

    @property
    def title_count(self) -> int:
        """A title that has just been found may not be listed yet."""
        return max(len(self._reader.listing), len(self._titles.by_path))

    @property
    def is_lazy(self) -> bool:
        return self._reader.fresh_s is not None or len(self._opened.by_path) < len(self._reader.listing)

    async def follow(self, changes: Iterable[Listed]) -> None:
        """Take in the listing's changes. What cannot be fetched now is tried at the next call."""
        listing, eager = self._reader.listing.by_path, is_fetched_whole(self._reader)
        for each in changes:
            is_known = each.path in self._titles.by_path or (
                each.is_gone and self._control.sleeping.of_title(each.path)
            )
            opened = self._opened.by_path.get(each.path)
            if (eager or is_known) and not (opened and opened.annex == each.annex):
                self._due[each.path] = ""
        if not self._due:
            return
        fetched, failed = {}, {}

        async def fetch(listed: Listed) -> None:
            try:
                fetched[listed.path] = await self._fetch(listed), listed.annex
            except (Denial, InputError) as error:
                failed[listed.path] = str(error)

        with suppress(*NETWORK_ERRORS):
            await each_of([listing[path] for path in self._due if path in listing], fetch)
            overtaken = {path: "" for path in self._due if self._is_ahead_of_listing(path)}
            paths = [path for path in self._due if path not in overtaken]
            self._take(
                [fetched[path] for path in paths if path in fetched],
                [path for path in paths if path not in listing],
            )
            self._close_unwatched()
            for path, cause in failed.items():
                if self._due[path] != cause:
                    log.warning("a title's details cannot be had", title=path, cause=cause)
            self._due = overtaken | failed

    def _is_ahead_of_listing(self, path: str) -> bool:
        """A request may have found a newer version upstream since the last poll began."""
        opened, reader = self._opened.by_path.get(path), self._reader
        return reader.fresh_s is not None and opened is not None and opened.taken_at > reader.as_of

    async def open_ahead(self) -> None:
        """The titles that boxes hold, while memory allows, so that the placement hears of their copies."""
        listing = self._reader.listing.by_path
        wanted = self._control.preheats.titles_to_open()
        if self._opened.weight < limits.DETAILS_AHEAD_BYTES:
            wanted += islice(self._control.inventory.titles_to_open(), limits.TITLES_TRIED)
        for path in wanted:
            with suppress(Denial, InputError, *NETWORK_ERRORS):  # a viewer who asks is told why
                if path in listing and path not in self._opened.by_path:
                    await self._open(listing[path])

    def is_listed(self, path: str) -> bool:
        return self._reader.fresh_s is None or self._titles.catalogue.find(path) is not None

    def is_ready(self, path: str, recheck: bool = True) -> bool:
        """Whether the control plane has all that it needs to answer for a file."""
        found = self._titles.catalogue.find(path)
        if found is None:
            return self._reader.fresh_s is None and self._candidate(path) is None
        self._opened.note_asked(found.title.path)
        return not self._needs_a_look(found.file, recheck)

    async def prepare(self, path: str, recheck: bool = True) -> None:
        """Raises Denial."""
        for _ in range(limits.TITLES_TRIED + 1):
            if self.is_ready(path, recheck):
                return
            if len(self._work) >= limits.LOOKUPS:
                raise Denial(503, "too many requests are waiting for the origin")
            try:
                if found := self._titles.catalogue.find(path):
                    if await self._look_at(found.file):
                        return
                elif self._reader.fresh_s is not None:
                    await self._work.do(("find", path), partial(self._discover, path))
                elif listed := self._candidate(path):
                    await self._open(listed, path)
            except (InputError, *NETWORK_ERRORS) as error:
                raise Denial(503, f"the origin does not describe {path!r}: {explain(error)}") from None
        raise Denial(503, f"the origin has not settled which title has {path!r}")

    def can_go_unmeasured(self, path: str) -> bool:
        """Whether a player can be redirected for this file although it has never been looked at.

        It can for a segment, once its chunk's size can be estimated. The box then asks the origin which
        version of it to send. The segment is measured meanwhile if it is asked for a second time, so that
        boxes need not ask for every viewer, or if it is one of the samples for that estimate.
        """
        found = self._titles.catalogue.find(path)
        if (
            found is None
            or found.file.is_measured
            or not self._titles.chunking(found.title).has_estimate(found.place)
        ):
            return False
        is_due = found.file.path in self._checked or not found.place % _SAMPLED_EVERY
        if is_due and len(self._work) < limits.LOOKUPS:
            self._work.begin(("measure", found.file.path), partial(self._measure, found.file))
        self._vouch(found.file.path)
        return True

    async def prepare_title(self, path: str) -> None:
        """The title that has this path or holds this file, for a preheat. Raises Denial."""
        listed = self._reader.listing.by_path.get(path)
        path = listed.front or path if listed else path
        await self.prepare(path)
        if self._reader.fresh_s is not None and (found := self._titles.catalogue.find(path)):
            await each_of(_worth_measuring(found.title), self.prepare)

    async def prepare_version1(self, join: messages.Join) -> None:
        """Raises ConnectionError, so that the box tries again: joining now would cost it those packages."""
        try:
            for _, folder in join.version1_packages:
                await each_of(list(self._candidates(f"{folder}/")), self._open)
        except (Denial, InputError, *NETWORK_ERRORS) as error:
            raise ConnectionError(explain(error)) from None

    def _candidates(self, path: str) -> Iterator[Listed]:
        """The titles that are not at hand, and may have this file."""
        return (
            each for each in self._reader.listing.candidates(path) if each.path not in self._opened.by_path
        )

    def _candidate(self, path: str) -> Listed | None:
        return next(self._candidates(path), None)

    async def _open(self, listed: Listed, wanted: str | None = None) -> None:
        """If it has the file that is `wanted`, it is watched from then on."""

        async def work() -> None:
            self._require_room()
            title = await self._fetch(listed)
            if (
                self._reader.listing.by_path.get(listed.path) is listed
                and listed.path not in self._opened.by_path
            ):
                self._take([(title, listed.annex)])
                self._note_asked(wanted)

        await self._work.do(("open", listed.path), work)

    def _note_asked(self, path: str | None) -> None:
        if path is not None and (found := self._titles.catalogue.find(path)):
            self._opened.note_asked(found.title.path)

    def _close_unwatched(self) -> None:
        def with_streams() -> set[str]:
            return {path for ticket in self._control.tickets.by_id.values() for path in ticket.record.titles}

        for path in self._opened.give_way(with_streams):
            self._titles.close(path)

    def _require_room(self) -> None:
        """Raises Denial."""
        self._close_unwatched()
        was_full, self._was_full = self._was_full, self._opened.is_full
        if self._opened.is_full:
            cause = (
                f"the {len(self._opened.by_path):,} titles that are being watched fill the "
                f"{limits.DETAILS_BYTES // limits.MIB} MiB that a tracker has for their details"
            )
            if not was_full:
                log.warning("no further title can be opened", cause=cause)
            raise Denial(503, f"no further title can be opened just now: {cause}")

    async def _fetch(self, listed: Listed) -> Title:
        return await self._completed(await self._reader.details(listed))

    async def _discover(self, path: str) -> None:
        self._require_room()
        await self._learn(path)
        if self._titles.catalogue.find(path) is None:
            raise Denial(404, f"the origin has no {path!r}")
        self._note_asked(path)

    async def _learn(self, path: str) -> None:
        title = await self._reader.discover(path)
        self._take([(await self._completed(title), annex_id(encode(title)))])

    async def _completed(self, title: Title) -> Title:
        """A title that is stored whole is one chunk of a known size, so all of it is measured."""
        if self._reader.fresh_s is None or (self._control.core.model.cuts_ladders and title.renditions):
            return title
        measured = {}

        async def measure(file: File) -> None:
            with suppress(Denial):
                measured[file.path] = await self._ask(file, is_wanted=False)

        await each_of(
            (file for file in title.files if file.role == "media" and not file.is_measured), measure
        )
        return with_measures(title, measured) if measured else title

    def _needs_a_look(self, file: File, recheck: bool) -> bool:
        """Whether an upstream's file has never been looked at, or else not of late."""
        if (fresh_s := self._reader.fresh_s) is None:
            return False
        if file.is_absent:
            fresh_s = min(fresh_s, limits.MISSING_S)
        elif file.growth == "possible":
            fresh_s = 0.0
        is_old = self._checked.get(file.path, -math.inf) + fresh_s <= time.monotonic()
        return not file.is_measured or (recheck and is_old)

    async def _look_at(self, file: File) -> bool:
        """Gives whether the file is known afterwards."""
        try:
            async with asyncio.timeout(limits.ANSWER_S if file.is_measured else None):
                await self._work.do(("measure", file.path), partial(self._measure, file))
        except (Denial, InputError, *NETWORK_ERRORS):
            if not file.is_measured:
                raise
            self._vouch(file.path)  # what is known must do
        found = self._titles.catalogue.find(file.path)
        return found is not None and found.file.is_measured

    async def _ask(self, file: File, is_wanted: bool = True) -> File:
        """The file as it is now. Raises Denial if the origin cannot say."""
        try:
            return replace(await self._reader.measure(file.path, is_wanted), role=file.role)
        except Denial as denial:
            if denial.status != 404:
                raise
            return File(file.path, 0, file.piece_size, role="extra", version=ABSENT)

    async def _measure(self, old: File) -> None:
        new, catalogue = await self._ask(old), self._titles.catalogue
        if old.is_measured and old.id != new.id and (found := catalogue.find(old.path)):
            await self._learn_anew(found.title.path)
        if (found := self._titles.catalogue.find(old.path)) and found.file.id != new.id:
            self._control.note_measured(found, new)
        self._vouch(old.path)

    async def _learn_anew(self, path: str) -> None:
        try:
            await self._learn(path)
        except Denial as denial:
            if denial.status != 404:
                raise
            self._take([], [path])

    def _vouch(self, path: str) -> None:
        self._checked.pop(path, None)
        remember(self._checked, path, time.monotonic(), limits.MEASURED_FILES)

    def _take(self, fetched: list[tuple[Title, str | None]], gone: Iterable[str] = ()) -> None:
        """Each title comes with the annex that it is from."""
        titles = [title for title, _ in fetched if title != self._titles.catalogue.by_path.get(title.path)]
        gone = list(gone)
        for title in titles if self._reader.fresh_s is not None else ():
            # A playlist or segment that was asked for alone, and has now turned out to be part of a title.
            gone += filter(self._titles.by_path.__contains__, islice(title.files.paths(), 1, None))
        for path in gone:
            self._opened.remove(path)
        for title, annex in fetched:
            self._opened.add(title, annex)
        self._control.update(titles, gone)


def _worth_measuring(title: Title) -> Iterator[str]:
    """Its documents, and a few segments of each rendition, by which the sizes of its chunks are estimated."""
    yield from (file.path for file in title.singles if file.is_document and not file.is_measured)
    for rendition in range(len(title.renditions)):
        segments = title.segments(rendition)
        for segment in segments[:: math.ceil(len(segments) / _SAMPLES) or 1]:
            yield title.files[segment.file].path
