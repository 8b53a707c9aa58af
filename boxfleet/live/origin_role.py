"""The origin, as a launcher's child."""

from boxfleet.live.jobs import HOST, OriginFigures, OriginJob
from boxfleet.live.worker import Parent
from boxfleet.origin.library import Folder, Synthetic
from boxfleet.origin.server import Origin


async def work(job: OriginJob, parent: Parent) -> None:
    origin = Origin(
        Folder(job.media) if job.media else Synthetic(job.sizes, job.durations, job.seed, job.parts)
    )

    def figures() -> OriginFigures:
        titles = [(title.path, title.size) for title in origin.catalogue]
        return OriginFigures(origin.listener.url, origin.listener.port, origin.sent_bytes, titles)

    await parent.serve(origin.run(HOST, job.port), origin.ready.wait, figures)
