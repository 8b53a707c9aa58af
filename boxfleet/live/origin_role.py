"""The origin, as a launcher's child."""

from boxfleet.live.jobs import OriginJob, OriginStatus
from boxfleet.live.worker import Parent
from origin_server.library import Folder, Library
from origin_server.server import Origin
from origin_server.synthetic import HlsShape, Synthetic
from origin_server.upstream.library import Upstream


def _library(job: OriginJob) -> Library:
    if job.upstream:
        return Upstream(job.upstream)
    if job.media:
        return Folder(job.media)
    shapes = [HlsShape(*ladder) for ladder in job.ladders]
    return Synthetic(job.sizes, job.durations, job.seed, job.stripes, shapes)


async def work(job: OriginJob, parent: Parent) -> None:
    library = _library(job)
    origin = Origin(library)

    def status() -> OriginStatus:
        stored = library.stored_titles()
        fronts = [listed.front or listed.path for listed, _ in stored if listed.duration]
        example = min(fronts, key=lambda path: not path.lower().endswith((".mp4", ".webm")), default=None)
        titles = [(listed.path, listed.size) for listed, _ in stored]
        least_rate = min((rate for _, rate in stored if rate), default=0.0)
        return OriginStatus(origin.listener.port, origin.sent_bytes, titles, least_rate, example)

    await parent.serve(origin.run(job.host, job.port), origin.ready.wait, status)
