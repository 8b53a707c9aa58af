"""A lease: the tracker's signed word that one stream may use one slot of one box.

Each box makes up a secret key and shows it to the tracker alone. The box's id and the key that signs
its leases both derive from it, so a lease is good at one box only, and no box can act as another.
The expiry is written in that box's own clock.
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

KEY_BYTES: Final = 32

# How a stream behaves.
MOVABLE: Final = 1  # its viewer goes on elsewhere when it is cut
SEGMENTED: Final = 2  # it moves only between responses
OWNED: Final = 4  # the tracker knows when it ends, so a box keeps its slot only during a response
SLOTLESS: Final = 8  # read inside the viewer's own box
PROBE: Final = 16  # good for HEAD only
IF_IDLE: Final = 32  # if somebody is reading on the stream, this is a second player, who needs its own
# A peer's word sets no other flag, or it could get a lease that needs no slot.
REPORTED_FLAGS: Final = MOVABLE | SEGMENTED | OWNED

_BODY: Final = struct.Struct(">QQ16sBBdII")
_ADDED_BYTES: Final = 8  # the rate and the term, which the leases of version 0.1 lack
_MAC_BYTES: Final = 16
LEASE_BYTES: Final = _BODY.size + _MAC_BYTES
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
    ) -> bytes:
        body = _BODY.pack(stream, serial, chunk, stripe, flags, expires, rate, term)
        mac = self._keyed.copy()
        mac.update(body)
        return body + mac.digest()

    def verify(self, signed: bytes) -> Lease | None:
        """The lease, if this box's key signed it. Whether it has expired is for the caller to judge."""
        if len(signed) not in (LEASE_BYTES, LEASE_BYTES - _ADDED_BYTES):
            return None
        body, mac = signed[:-_MAC_BYTES], self._keyed.copy()
        mac.update(body)
        if not hmac.compare_digest(mac.digest(), signed[-_MAC_BYTES:]):
            return None
        return Lease(*_BODY.unpack(body.ljust(_BODY.size, b"\0")))

    def verify_token(self, token: str) -> Lease | None:
        try:
            signed = urlsafe_b64decode(token)
        except (binascii.Error, ValueError):
            return None
        return self.verify(signed) if to_token(signed) == token else None
