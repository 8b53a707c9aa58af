"""Titles that the origin fails to deliver. The whole fleet leaves each alone, for longer each time."""

from collections.abc import Callable
from dataclasses import dataclass

from boxfleet_wire import limits
from tracker.control.records import TitleRecord
from tracker.core import Core


@dataclass(slots=True)
class Failure:
    cause: str
    wait_s: float
    retry_at: float


class FailingTitles:
    def __init__(self, core: Core, log: Callable[..., None]) -> None:
        self._core, self._log = core, log
        self.by_title: dict[TitleRecord, Failure] = {}

    def report(self, entry: TitleRecord, cause: str, box_name: str, now: float) -> None:
        last = self.by_title.get(entry)
        if last is not None and now < last.retry_at:
            return  # one more of the fills that were under way
        wait_s = limits.FAILING_FIRST_S if last is None else min(2 * last.wait_s, limits.FAILING_MOST_S)
        self.by_title[entry] = Failure(cause, wait_s, now + wait_s)
        self._core.bar_fills(entry.index, True)
        self._log("title fails", title=entry.title.path, cause=cause, box=box_name)

    def delivered(self, entry: TitleRecord, now: float) -> None:
        """A fill has ended well. For a ladder that says nothing of the chunk that failed."""
        failure = self.by_title.get(entry)
        if failure is not None and entry.whole is not None and now >= failure.retry_at:
            self.forget(entry)

    def forget(self, entry: TitleRecord) -> None:
        if self.by_title.pop(entry, None):
            self._core.bar_fills(entry.index, False)

    def tick(self, now: float) -> None:
        for entry, failure in list(self.by_title.items()):
            if entry.retired or now > failure.retry_at + limits.FAILING_MOST_S:
                self.forget(entry)
            elif now >= failure.retry_at:
                self._core.bar_fills(entry.index, False)
