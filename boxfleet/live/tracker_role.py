"""The tracker, as a launcher's child."""

from boxfleet.live.jobs import TrackerJob, TrackerStatus
from boxfleet.live.worker import Parent
from boxfleet.scenario import Scenario
from boxfleet.serving.tracker import tracker_settings
from boxfleet_wire.http.network import open_session
from tracker.shell.server import Tracker


async def work(job: TrackerJob, parent: Parent) -> None:
    scenario = Scenario.from_dict(job.scenario)
    async with open_session() as session:
        tracker = Tracker(
            tracker_settings(scenario, job.seed, job.popularity, job.strict, **job.settings), session
        )
        listener = tracker.listener
        await parent.serve(
            tracker.run(),
            tracker.ready.wait,
            lambda: TrackerStatus(listener.url, listener.port, tracker.control.boxes.settled),
        )
