"""The tracker, as a launcher's child."""

from boxfleet.live.jobs import TrackerJob, TrackerStatus
from boxfleet.live.worker import Parent
from boxfleet.serving.tracker import tracker_settings
from boxfleet_wire.http.network import open_session
from tracker.shell.server import Tracker


async def work(job: TrackerJob, parent: Parent) -> None:
    settings = tracker_settings(job.scenario, job.seed, job.popularity, job.strict, **job.settings)
    async with open_session() as session:
        tracker = Tracker(settings, session)
        await parent.serve(
            tracker.run(),
            tracker.ready.wait,
            lambda: TrackerStatus(tracker.listener.port, tracker.control.boxes.settled),
        )
