"""A lease: the tracker's signed word that one stream may use one slot of one box.

Each box makes up a secret key and shows it to the tracker alone. The box's id and the key that signs
its leases both derive from it, so a lease is good at one box only, and no box can act as another.
The expiry is written in that box's own clock. If the stream goes to a zone, the zone's name ends the body.
"""

import binascii
import functools
import hashlib
import hmac
import struct
import zlib
from base64 import urlsafe_b64decode
from typing import Final, NamedTuple
from urllib.parse import quote

from boxfleet_wire.catalogue.files import VERSION_PARAMETER
from boxfleet_wire.util.labels import LABEL_CHARS

KEY_BYTES: Final = 32

# How a stream behaves.
MOVABLE: Final = 1  # its viewer goes on elsewhere when it is cut
SEGMENTED: Final = 2  # it moves only between responses
OWNED: Final = 4  # the tracker knows when it ends, so a box keeps its slot only during a response
SLOTLESS: Final = 8  # read inside the viewer's own box
PROBE: Final = 16  # good for HEAD only
IF_IDLE: Final = 32  # if somebody is reading on the stream, this is a second player, who needs its own
CROSSING: Final = 64  # its bytes enter the stream's zone from a box outside it
# A peer's word sets no other flag, or it could get a lease that needs no slot.
REPORTED_FLAGS: Final = MOVABLE | SEGMENTED | OWNED

_BODY: Final = struct.Struct(">QQ16sBBdII")
_ADDED_BYTES: Final = 8  # the rate and the term, which the leases of version 0.1 lack
_MAC_BYTES: Final = 16
LEASE_BYTES: Final = _BODY.size + _MAC_BYTES  # without a zone
LONGEST_LEASE_BYTES: Final = LEASE_BYTES + LABEL_CHARS
_FLAGS_AT: Final = struct.calcsize(">QQ16sB")
_URL_SAFE: Final = bytes.maketrans(b"+/", b"-_")


class Lease(NamedTuple):
    stream: int
    serial: int  # grows with every lease, so a box can void a stream's older ones
    chunk: bytes
    stripe: int
    flags: int
    expires: float
    rate: int = 0  # bytes a second
    term: int = 0  # of the tracker that signed it
    zone: str = ""  # that its bytes go to. A box gives it back to a tracker that has forgotten the stream

    @property
    def feeds_a_box(self) -> bool:
        return self.flags & ~CROSSING == OWNED


def box_id(key: bytes) -> str:
    return hashlib.blake2s(b"id", key=key, digest_size=12).hexdigest()


def to_token(signed: bytes) -> str:
    return binascii.b2a_base64(signed, newline=False).translate(_URL_SAFE).decode()


def leased_url(box_url: str, signed: bytes) -> str:
    """Where a lease gives the copy's own bytes."""
    return f"{box_url}/v/{to_token(signed)}"


def player_url(box_url: str, signed: bytes, extent: int, name: str, version: bytes = b"") -> str:
    """Where a lease gives the file of one of the chunk's extents, which the player knows by `name`."""
    return file_url(leased_url(box_url, signed), extent, name, version)


def file_url(leased: str, extent: int, name: str, version: bytes = b"") -> str:
    """`version` is the file's id, for a chunk that grows: its own id does not say what its files hold."""
    return f"{leased}.{extent}.{_checked(name)}" + (
        f"?{VERSION_PARAMETER}={version.hex()}" if version else ""
    )


@functools.lru_cache(16384)
def _checked(name: str) -> str:
    return f"{name_check(name)}/{quote(name)}"


def name_check(name: str) -> str:
    """Tells the name that was handed out from one that a player tries beside it, such as a subtitle's."""
    return f"{zlib.crc32(name.encode(errors='replace')):x}"


def stream_of(signed: bytes) -> int:
    """The stream that a lease is for. Its holder can read that without the key."""
    return int.from_bytes(signed[:8])


def rate_of(signed: bytes) -> int:
    return int.from_bytes(signed[_BODY.size - _ADDED_BYTES : _BODY.size][:4])


def is_crossing(url: str) -> bool:
    """Whether the bytes at a URL that holds a lease come from another zone."""
    token = url.rpartition("/v/")[2][: (_FLAGS_AT // 3 + 1) * 4]
    try:
        return bool(urlsafe_b64decode(token)[_FLAGS_AT] & CROSSING)
    except (ValueError, IndexError):
        return False


class Signer:
    """Signs and checks the leases of one box."""

    __slots__ = ("_keyed",)

    def __init__(self, key: bytes) -> None:
        self._keyed = hashlib.blake2s(b"lease", key=key, digest_size=_MAC_BYTES)

    def sign(
        self,
        stream: int,
        serial: int,
        chunk: bytes,
        stripe: int,
        flags: int,
        expires: float,
        rate: int,
        term: int,
        zone: str = "",
    ) -> bytes:
        body = _BODY.pack(stream, serial, chunk, stripe, flags, expires, rate, term)
        if zone:
            body += zone.encode()
        mac = self._keyed.copy()
        mac.update(body)
        return body + mac.digest()

    def verify(self, signed: bytes) -> Lease | None:
        """The lease, if this box's key signed it. Whether it has expired is for the caller to judge."""
        if not LEASE_BYTES - _ADDED_BYTES <= len(signed) <= LONGEST_LEASE_BYTES:
            return None
        body, mac = signed[:-_MAC_BYTES], self._keyed.copy()
        mac.update(body)
        if not hmac.compare_digest(mac.digest(), signed[-_MAC_BYTES:]):
            return None
        fixed = _BODY.unpack_from(body.ljust(_BODY.size, b"\0"))
        return Lease._make((*fixed, body[_BODY.size :].decode()))

    def verify_token(self, token: str) -> Lease | None:
        try:
            signed = urlsafe_b64decode(token)
        except (binascii.Error, ValueError):
            return None
        return self.verify(signed) if to_token(signed) == token else None
