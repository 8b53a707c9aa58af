"""The little that a box keeps in memory of every copy, whether or not its header is loaded."""

import sys
from dataclasses import dataclass

import msgspec

from box_agent.copy_map import CopyMap

CopyKey = tuple[bytes, int]  # a chunk's id, and the stripe


class CopySummary(msgspec.Struct, array_like=True, gc=False):
    """The index stores these, so a change to the fields raises its version."""

    title: str
    folder: str  # of the first file, with its slash. It is kept apart, so that many copies share the string
    name: str
    stripes: int
    size: int  # of this stripe; of a chunk that grows, the estimate
    real_size: int
    share: float  # the whole chunk's, of its title
    on_demand: bool
    version1_folder: str | None  # of a package that version 1 stored whole

    def __post_init__(self) -> None:
        self.title, self.folder = sys.intern(self.title), sys.intern(self.folder)

    @classmethod
    def of(cls, copy: CopyMap) -> "CopySummary":
        chunk, layout = copy.chunk, copy.layout
        folder, slash, name = chunk.path.rpartition("/")
        return cls(
            chunk.title,
            folder + slash,
            name,
            layout.stripes,
            chunk.estimate or layout.size,
            layout.size,
            min(chunk.share, 1.0),  # the tracker refuses a box that lists more
            copy.on_demand,
            copy.version1.path if copy.version1 else None,
        )

    @property
    def path(self) -> str:
        return self.folder + self.name

    @property
    def overrun(self) -> int:
        """By how much a chunk that grows has passed its estimate."""
        return max(0, self.real_size - self.size)


@dataclass(slots=True, eq=False)
class HeldCopy:
    key: CopyKey
    summary: CopySummary
    is_whole: bool = False
    has_file: bool = False  # it is made when the first piece is written
    unsaved: bytes | None = None  # the newest description, as a header, until the file has it
    gone: bool = False
