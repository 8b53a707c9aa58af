"""The renditions of titles, and the stretches of them that viewers watch, as tables of numpy columns.

A formula and a real log both fill these tables, and both drivers play from them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints


class Ladder(NamedTuple):
    """One title's renditions, in bytes a second. A single file has no segments, and at most one rate."""

    video: Sequence[float] = ()  # from the lowest rate up
    audio: Sequence[float] = ()  # tracks that are played beside the video; numbered after it
    segment_s: float = 0.0  # the play time of a segment


@dataclass(frozen=True, eq=False)
class Ladders:
    """The ladders of a catalogue. Rendition r of title t is row `first[t] + r` of `rates` and `is_audio`."""

    first: Ints  # by title, and then the number of rows
    segment_s: Floats  # by title
    rates: Floats
    is_audio: Bools

    @classmethod
    def of(cls, ladders: Iterable[Ladder]) -> Self:
        ladders = [each if each.video else Ladder(each.audio, (), each.segment_s) for each in ladders]
        tracks = np.array([(len(each.video), len(each.audio)) for each in ladders], np.int64).reshape(-1, 2)
        return cls(
            np.concatenate([[0], tracks.sum(axis=1).cumsum()]),
            np.array([each.segment_s for each in ladders], np.float64),
            np.array([rate for each in ladders for rate in (*each.video, *each.audio)], np.float64),
            np.tile([False, True], len(ladders)).repeat(tracks.ravel()),
        )

    @classmethod
    def of_files(cls, rates: Floats) -> Self:
        return cls(np.arange(len(rates) + 1), np.zeros(len(rates)), rates, np.zeros(len(rates), bool))

    def __len__(self) -> int:
        return len(self.segment_s)

    def __getitem__(self, title: int) -> Ladder:
        rows = slice(self.first[title], self.first[title + 1])
        rates, is_audio = self.rates[rows], self.is_audio[rows]
        return Ladder(
            tuple(rates[~is_audio].tolist()), tuple(rates[is_audio].tolist()), float(self.segment_s[title])
        )

    @cached_property
    def counts(self) -> Ints:
        """How many renditions each title has."""
        return np.diff(self.first)

    @cached_property
    def video_counts(self) -> Ints:
        return np.bincount(self.titles[~self.is_audio], minlength=len(self))

    @cached_property
    def titles(self) -> Ints:
        """Each row's title."""
        return np.arange(len(self)).repeat(self.counts)

    @cached_property
    def places(self) -> Ints:
        """Each row's place in its ladder."""
        return places_within(self.counts)

    @cached_property
    def is_segmented(self) -> bool:
        """Whether any title is more than a single file."""
        return bool(self.segment_s.any())

    @cached_property
    def fullest(self) -> Ladder:
        """The most video renditions that a title has, with the most audio tracks that one has."""
        audio_counts = self.counts - self.video_counts
        return Ladder(self[int(self.video_counts.argmax())].video, self[int(audio_counts.argmax())].audio)

    @cached_property
    def kinds(self) -> Ints:
        """Each row's place in `fullest`, which is the same for like renditions of different titles."""
        video = np.log(self.fullest.video)
        nearest = np.searchsorted((video[:-1] + video[1:]) / 2, np.log(self.rates))
        choices = self.video_counts[self.titles]
        kinds: Ints = np.where(choices == len(video), self.places, nearest)
        return np.where(self.is_audio, self.places - choices + len(video), kinds)

    @cached_property
    def top_rates(self) -> Floats:
        """By title, the most that one viewing takes: the top rendition, and any separate audio."""
        audio = np.zeros(len(self))
        np.maximum.at(audio, self.titles[self.is_audio], self.rates[self.is_audio])
        return self.rates[self.first[:-1] + self.video_counts - 1] + audio

    def with_files(self, rates: Floats) -> Self:
        """These ladders, with its one rate for each title that has no rendition."""
        files = np.flatnonzero(self.counts == 0)
        first = np.concatenate([[0], np.maximum(self.counts, 1).cumsum()])
        places = self.first[files]
        rows = np.insert(self.rates, places, rates[files]), np.insert(self.is_audio, places, False)
        return type(self)(first, np.where(self.counts, self.segment_s, 0), *rows)

    def stretched(self, factors: Floats | float) -> Self:
        """The same bytes, when each title takes that many times as long to play."""
        factors = np.broadcast_to(factors, len(self))
        return replace(self, segment_s=self.segment_s * factors, rates=self.rates / factors[self.titles])

    def take(self, titles: Ints) -> Self:
        """The ladders of these titles, in this order."""
        counts = self.counts[titles]
        rows = self.first[titles].repeat(counts) + places_within(counts)
        first = np.concatenate([[0], counts.cumsum()])
        return type(self)(first, self.segment_s[titles], self.rates[rows], self.is_audio[rows])


@dataclass(frozen=True, eq=False)
class Stretches:
    """What viewings watch. Each row plays one rendition from `starts` to `stops`, at the speed of the clock.

    A switch of rendition or a seek begins a new row, and separate audio has rows of its own beside the
    video's. Rows are in the order of their viewings, and within one in the order of their delays.
    """

    viewings: Ints
    renditions: Ints  # within the title's ladder; 0 in a single file
    starts: Floats  # seconds into the title
    stops: Floats
    delays: Floats  # seconds from the viewing's start until this row's

    @classmethod
    def end_to_end(cls, tables: Sequence[Self]) -> Self:
        """Joins the rows of these tables, without sorting them."""
        return cls(
            *(np.concatenate([getattr(each, column.name) for each in tables]) for column in fields(cls))
        )

    def __len__(self) -> int:
        return len(self.viewings)

    def rows(self, kept: Bools | Ints | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[kept] for column in fields(self)))

    def beside(self, other: Self) -> Self:
        """The rows of both, in order."""
        if not len(other):
            return self
        both = self.end_to_end([self, other])
        return both.rows(np.lexsort((both.delays, both.viewings)))

    def scaled(self, factors: Floats) -> Self:
        """Each row's positions and delay, times its factor."""
        return replace(
            self, starts=self.starts * factors, stops=self.stops * factors, delays=self.delays * factors
        )

    def of_viewings(self, kept: Bools) -> Self:
        """The rows of the viewings that are kept, which are numbered anew."""
        rows = self.rows(kept[self.viewings])
        return replace(rows, viewings=(kept.cumsum() - 1)[rows.viewings])


def nearest_rates(rates: Sequence[float] | Floats, ladder: Sequence[float]) -> Ints:
    """The rung of `ladder` that stands in for each rising rate: by rank, or else by share of the top rate."""
    if len(rates) in (0, len(ladder)):
        return np.arange(len(rates))
    wanted, offered = (np.log(np.divide(each, each[-1])) for each in (rates, ladder))
    nearest: Ints = np.abs(wanted[:, None] - offered).argmin(axis=1)
    return nearest


def places_within(counts: Ints) -> Ints:
    """For groups of these sizes laid end to end, each member's place in its group: [2, 3] gives 0 1 0 1 2."""
    places: Ints = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    return places
