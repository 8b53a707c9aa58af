"""Which renditions made-up viewers choose, and when they switch."""

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladders, Stretches, nearest_rates
from boxfleet.scenario import Scenario

_SWITCHING_UNIT_S = 60.0


def rendition_shares(scenario: Scenario, ladders: Ladders) -> Floats:
    """By row of `ladders`, the share of its title's play time in which it is played.

    Without [[renditions]] all are equally likely. Of separate audio tracks, everyone plays the first.
    """
    choices = ladders.video_counts[ladders.titles]
    shares = np.where(ladders.is_audio, ladders.places == choices, 1 / choices)
    if scenario.renditions:
        rates, wanted = np.array(sorted((each.rate, each.share) for each in scenario.renditions)).T
        wanted /= wanted.sum()
        alike = ~ladders.is_audio & (choices == len(wanted))
        shares[alike] = wanted[ladders.places[alike]]
        for title in np.flatnonzero((ladders.video_counts != len(wanted)) & (ladders.video_counts > 1)):
            video, first = ladders[int(title)].video, ladders.first[title]
            shares[first : first + len(video)] = np.bincount(nearest_rates(rates, video), wanted, len(video))
    return shares


def draw_stretches(
    scenario: Scenario, ladders: Ladders, titles: Ints, holds: Floats, rng: np.random.Generator
) -> Stretches:
    """Viewings that play from the start for `holds`, and switch only between segments."""
    everyone = np.arange(len(titles))
    redraws = rng.poisson(scenario.switching * holds / _SWITCHING_UNIT_S) * (ladders.video_counts[titles] > 1)
    switching = everyone.repeat(redraws)
    segment_s = ladders.segment_s[titles[switching]]
    switches = np.ceil(rng.random(len(switching)) * holds[switching] / segment_s) * segment_s
    in_time = switches < holds[switching]

    viewings = np.concatenate([everyone, switching[in_time]])
    starts = np.concatenate([np.zeros(len(titles)), switches[in_time]])
    order = np.lexsort((starts, viewings))
    viewings, starts = _where_changed(viewings[order], starts[order])
    viewings, renditions, starts = _where_changed(
        viewings, _draw_video(scenario, ladders, titles[viewings], rng), starts
    )
    is_last = np.append(np.diff(viewings) > 0, True)[: len(viewings)]
    video = Stretches(
        viewings, renditions, starts, np.where(is_last, holds[viewings], np.roll(starts, -1)), starts
    )

    heard = np.flatnonzero((ladders.counts > ladders.video_counts)[titles])
    zeros = np.zeros(len(heard))
    return video.beside(Stretches(heard, ladders.video_counts[titles[heard]], zeros, holds[heard], zeros))


def _where_changed(viewings: Ints, values: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """The columns without the rows that repeat their viewing's previous value."""
    kept = (np.diff(viewings, prepend=-1) != 0) | (np.diff(values, prepend=-1) != 0)
    return [column[kept] for column in (viewings, values, *others)]


def _draw_video(scenario: Scenario, ladders: Ladders, titles: Ints, rng: np.random.Generator) -> Ints:
    """Each title's shares add up to 1, so in their running sum title t has the span from t to t + 1."""
    running = np.where(ladders.is_audio, 0, rendition_shares(scenario, ladders)).cumsum()
    rows = np.searchsorted(running, titles + rng.random(len(titles)), side="right")
    drawn: Ints = np.clip(rows - ladders.first[titles], 0, ladders.video_counts[titles] - 1)
    return drawn
