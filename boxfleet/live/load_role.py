"""A share of the load, as a launcher's child."""

import asyncio
from contextlib import suppress

from boxfleet.live.box_names import BoxNames
from boxfleet.live.counters import TrackerCounters, count_fills
from boxfleet.live.jobs import LoadJob, LoadProgress
from boxfleet.live.worker import Parent
from boxfleet_wire.catalogue.reader import read_catalogue
from boxfleet_wire.errors import BoxfleetError, Denial
from boxfleet_wire.http.network import NETWORK_ERRORS, explain, open_session
from boxfleet_wire.protocol import messages
from boxfleet_wire.viewing.sessions import WATCH
from client.load.generator import Generator
from client.load.stock_player import Site
from client.reading.link import TrackerLink


async def work(job: LoadJob, parent: Parent) -> None:
    tracker, admin_token, tls_ca = job.target
    async with open_session(tls_ca) as session:
        link = TrackerLink(session, tracker, admin_token)
        await link.open(required=True)
        try:
            catalogue = await read_catalogue(session, f"{link.tracker}/api/v1/catalogue")
            titles = [catalogue.by_path[path] for path in job.paths]
        except KeyError as error:
            raise BoxfleetError(f"{error} has just left the catalogue") from None
        except NETWORK_ERRORS as error:
            raise BoxfleetError(f"cannot get the catalogue from the tracker: {explain(error)}") from None
        names = BoxNames(session, link)
        await names.learn()
        parent.say("ready")
        board = job.board.starting_at(await parent.hear())
        assert link.welcome is not None
        site = Site(
            session,
            lambda: (job.gateway or link.tracker) + WATCH,
            link.welcome.origin,
            catalogue,
            admin_token,
        )
        parent.forget_lags()
        generator, tally = Generator(site, link, titles, board), board.tally
        playing = asyncio.create_task(generator.play(job.requests))
        counters = TrackerCounters(session, link, board, job.counted_share)
        naming = asyncio.create_task(names.follow(tally))
        all_done = asyncio.Event()  # the other generators' viewers too
        is_following = job.counted_share or job.has_players
        following = asyncio.create_task(counters.follow(all_done.is_set)) if is_following else None
        while not playing.done():
            await asyncio.wait([playing], timeout=0.25)
            lost = tally.pulled + tally.rejected + tally.interrupted
            parent.say(
                LoadProgress(generator.started, len(generator.viewers), tally.requests, lost, playing.done())
            )
        playing.result()

        await parent.hear()  # the fills have ended, and one round trip brings in their last bytes
        all_done.set()
        if following is not None:
            await following
        with suppress(Denial):
            await link.question(messages.Describe(next(link.refs), job.paths[0], None))
        for zone, took in () if job.has_players else link.charged.items():
            where = zone if job.has_zones else None
            count_fills(tally, where, took.origin_bytes, took.box_bytes, took.crossing_bytes)
        counters.write(tally, traffic=job.has_players)
        naming.cancel()
        await names.rename(tally)
        await link.close()
        parent.say((tally, board.problems))
        await parent.hear()
