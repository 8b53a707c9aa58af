"""The control messages. A frame is a msgpack array of them; each is an array that starts with its tag.

New fields go at the end with a default, and tags are never reused. Any other change raises PROTOCOL.
No message nests deeper than its type says, so the decoder refuses deep input at its first wrong level.
"""

from typing import Annotated, Any, Final, Generic, TypeVar

import msgspec
from msgspec import Meta

from boxfleet_wire import limits
from boxfleet_wire.catalogue import ID_BYTES, Title
from boxfleet_wire.errors import PeerError
from boxfleet_wire.lease import KEY_BYTES

PROTOCOL: Final = 1

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Byte = Annotated[int, Meta(ge=0, le=255)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
TitleId = Annotated[bytes, Meta(min_length=ID_BYTES, max_length=ID_BYTES)]
Signed = Annotated[bytes, Meta(max_length=128)]
Name = Annotated[str, Meta(max_length=limits.NAME_CHARS)]
Path = Annotated[str, Meta(max_length=limits.PATH_CHARS)]


class Message(msgspec.Struct, array_like=True, gc=False):
    pass


# --- From the tracker, on either link ---


class Welcome(Message, tag=1):
    """Sent on joining, and again whenever a value changes."""

    origin: str
    slot_rate: float  # bytes a second
    parts: int
    beat_s: float


class Refused(Message, tag=2):
    reason: str


class Charged(Message, tag=3):
    """Bytes of fills that one viewer's requests caused. Boxes send it, and the tracker passes it on."""

    account: Count
    origin_bytes: Count
    box_bytes: Count


# --- From a box ---


class Running(Message):
    stream: Count
    title: TitleId
    part: Byte
    flags: Byte


class Join(Message, tag=10):
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    name: Name
    url: Name
    slots: Annotated[int, Meta(ge=1, le=limits.SLOTS_PER_BOX)]
    storage_titles: Count | None
    storage_bytes: Count | None
    clock: Seconds
    copies: list[tuple[TitleId, Byte, Byte]]  # title, part, of how many parts
    running: list[Running]


class Beat(Message, tag=11):
    """A sign of life, and the truth about the box's slots, against which the tracker corrects its own."""

    clock: Seconds
    running: list[Running]


class Ended(Message, tag=12):
    stream: Count
    serial: Count


class Filled(Message, tag=13):
    title: TitleId
    part: Byte


class Lost(Message, tag=14):
    """The box could not fill or keep this copy."""

    title: TitleId
    part: Byte


class Resized(Message, tag=15):
    storage_titles: Count | None
    storage_bytes: Count | None


class Resume(Message, tag=16):
    """A viewer came with a lapsed lease: where is its stream now?"""

    running: Running
    name: Path  # the file asked for
    here_only: bool  # the viewer is pinned in mid-response, so a slot elsewhere is of no use


class Leaving(Message, tag=17):
    pass


# --- To a box ---


class Fill(Message, tag=20):
    title: Title
    part: int
    account: int
    source: str | None  # a leased URL at another box; None for the origin


class Evict(Message, tag=21):
    title: bytes
    part: int


class Drop(Message, tag=22):
    """Void this stream's leases up to `serial`, and give its slot back."""

    stream: int
    serial: int


class Resumed(Message, tag=23):
    """Answers come in the order of the questions."""

    lease: bytes  # a new one, if the stream is at the box that asked
    location: str | None  # or else where to send the viewer; None if the stream or its title is gone


class Drained(Message, tag=24):
    """Every stream that can move has been told to."""


# --- From a viewer. A viewer numbers its own viewings (`ref`). ---


class Hello(Message, tag=30):
    account: Count  # random, and the same after a reconnect
    running: list[tuple[Count, Byte, Signed]]  # ref, part, lease


class Ask(Message, tag=31):
    ref: Count
    path: Path
    hold_s: Seconds = 0.0  # 0: the title's duration
    counted: bool = False  # whether the fills that it causes are charged to this viewer's account
    home: Name = ""  # the name of the viewer's own box
    proof: tuple[Name, Name] | None = None  # `expires` and `signature` of a signed URL
    resume: TitleId | None = None  # not a new request: the viewer paused in this title


class Release(Message, tag=32):
    ref: Count


class Rehome(Message, tag=33):
    """The box that this lease names does not deliver."""

    ref: Count
    part: Byte
    lease: Signed


class Describe(Message, tag=34):
    ref: Count
    path: Path
    known: TitleId | None


# --- To a viewer ---

Grant = tuple[str, bytes]  # a box's URL and a lease


class Answer(Message, tag=40):
    ref: int
    outcome: int
    title: bytes
    grants: list[Grant]  # one a part; empty if rejected


class Moved(Message, tag=41):
    ref: int
    part: int
    grant: Grant | None  # None: go on at the origin


class Described(Message, tag=42):
    ref: int
    title: Title | None  # None: the one that the viewer knows


class Denied(Message, tag=43):
    ref: int
    status: int  # as HTTP would say it
    reason: str


FromBox = Join | Beat | Ended | Filled | Lost | Resized | Resume | Leaving | Charged
ToBox = Welcome | Refused | Fill | Evict | Drop | Resumed | Drained
FromViewer = Hello | Ask | Release | Rehome | Describe
ToViewer = Welcome | Refused | Charged | Answer | Moved | Described | Denied

M = TypeVar("M")


class Reader(Generic[M]):
    """Decodes and validates the frames of one direction of one link."""

    def __init__(self, kinds: Any) -> None:
        self._decode = msgspec.msgpack.Decoder(list[kinds]).decode

    def __call__(self, frame: bytes) -> list[M]:
        try:
            messages: list[M] = self._decode(frame)
        except (msgspec.DecodeError, RecursionError, UnicodeError, OverflowError) as error:
            raise PeerError(f"malformed message: {error}") from None
        return messages


read_from_box: Final = Reader[FromBox](FromBox)
read_to_box: Final = Reader[ToBox](ToBox)
read_from_viewer: Final = Reader[FromViewer](FromViewer)
read_to_viewer: Final = Reader[ToViewer](ToViewer)
encode: Final = msgspec.msgpack.Encoder().encode
encode_into: Final = msgspec.msgpack.Encoder().encode_into
