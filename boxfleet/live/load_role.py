"""A share of the load, as a launcher's child."""

import asyncio
from contextlib import suppress

from boxfleet.live.jobs import LoadJob, LoadProgress
from boxfleet.live.worker import Parent
from boxfleet_wire import messages
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.fetching import read_catalogue
from boxfleet_wire.network import NETWORK_ERRORS, explain, open_session
from client.link import Denied, TrackerLink
from client.load import Generator


async def work(job: LoadJob, parent: Parent) -> None:
    async with open_session(job.tls_ca) as session:
        link = TrackerLink(session, job.tracker, job.admin_token)
        await link.open(required=True)
        try:
            catalogue = await read_catalogue(session, f"{job.tracker}/api/v1/catalogue")
            generator = Generator(
                link, [catalogue.by_path[path] for path in job.paths], job.warmup_s, job.buffer_s
            )
        except KeyError as error:
            raise BoxfleetError(f"{error} has just left the catalogue") from None
        except NETWORK_ERRORS as error:
            raise BoxfleetError(f"cannot get the catalogue from the tracker: {explain(error)}") from None
        parent.say("ready")
        playing = asyncio.create_task(generator.play(job.requests, await parent.hear(), job.span_s))
        tally = generator.tally
        while not playing.done():
            await asyncio.wait([playing], timeout=0.25)
            lost = tally.pulled + tally.rejected + tally.interrupted
            parent.say(
                LoadProgress(generator.started, len(generator.viewers), tally.requests, lost, playing.done())
            )
        playing.result()

        await parent.hear()  # the fills have ended, and one round trip brings in their last bytes
        with suppress(Denied):
            await link.question(messages.Describe(next(link.refs), job.paths[0], None))
        tally.origin_fill_bytes, tally.box_fill_bytes = link.charged.origin_bytes, link.charged.box_bytes
        await link.close()
        parent.say((tally, generator.problems))
        await parent.hear()
