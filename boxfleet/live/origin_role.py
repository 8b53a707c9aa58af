"""The origin, as a launcher's child."""

from boxfleet.live.jobs import HOST, OriginJob, OriginStatus
from boxfleet.live.worker import Parent
from boxfleet_wire.catalogue.rates import least_rate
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
    origin = Origin(_library(job))

    def status() -> OriginStatus:
        stored = [title for title in origin.catalogue if title.has_media]
        fronts = [title.front_path for title in stored if title.duration]
        example = min(fronts, key=lambda path: not path.lower().endswith((".mp4", ".webm")), default=None)
        titles = [(title.path, title.size) for title in stored]
        listener = origin.listener
        return OriginStatus(
            listener.url, listener.port, origin.sent_bytes, titles, least_rate(stored), example
        )

    await parent.serve(origin.run(HOST, job.port), origin.ready.wait, status)
