"""A lease: the tracker's signed word that one stream may use one slot of one box.

Each box makes up a secret key and shows it to the tracker alone. The box's id and the key that signs
its leases both derive from it, so a lease is good at one box only, and no box can act as another.
The expiry is written in that box's own clock.
"""

import binascii
import hashlib
import hmac
import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import Final, NamedTuple
from urllib.parse import quote

KEY_BYTES: Final = 32

# How a stream behaves.
MOVABLE: Final = 1  # its viewer goes on elsewhere when it is cut
SEGMENTED: Final = 2  # it moves only between responses
OWNED: Final = 4  # its viewer has a link to the tracker, and releases it there
SLOTLESS: Final = 8  # read inside the viewer's own box
PROBE: Final = 16  # good for HEAD only

_BODY: Final = struct.Struct(">QQ16sBBd")
_MAC_BYTES: Final = 16
LEASE_BYTES: Final = _BODY.size + _MAC_BYTES


class Lease(NamedTuple):
    stream: int
    serial: int  # grows with every lease, so a box can void a stream's older ones
    title: bytes
    part: int
    flags: int
    expires: float


def box_id(key: bytes) -> str:
    return hashlib.blake2s(b"id", key=key, digest_size=12).hexdigest()


def to_token(signed: bytes) -> str:
    return urlsafe_b64encode(signed).decode()


def leased_url(box_url: str, signed: bytes, name: str | None = None) -> str:
    """Where a lease is used: with a file's name for a player, without for the copy's own bytes."""
    return f"{box_url}/v/{to_token(signed)}" + ("" if name is None else f"/{quote(name)}")


def stream_of(signed: bytes) -> int:
    """The stream that a lease is for. Its holder can read that without the key."""
    return int.from_bytes(signed[:8])


class Signer:
    """Signs and checks the leases of one box."""

    __slots__ = ("_keyed",)

    def __init__(self, key: bytes) -> None:
        self._keyed = hashlib.blake2s(b"lease", key=key, digest_size=_MAC_BYTES)

    def sign(self, stream: int, serial: int, title: bytes, part: int, flags: int, expires: float) -> bytes:
        body = _BODY.pack(stream, serial, title, part, flags, expires)
        mac = self._keyed.copy()
        mac.update(body)
        return body + mac.digest()

    def verify(self, signed: bytes) -> Lease | None:
        """The lease, if this box's key signed it. Whether it has expired is for the caller to judge."""
        if len(signed) != LEASE_BYTES:
            return None
        mac = self._keyed.copy()
        mac.update(signed[: _BODY.size])
        if not hmac.compare_digest(mac.digest(), signed[_BODY.size :]):
            return None
        return Lease(*_BODY.unpack_from(signed))

    def verify_token(self, token: str) -> Lease | None:
        try:
            signed = urlsafe_b64decode(token)
        except (binascii.Error, ValueError):
            return None
        return self.verify(signed) if to_token(signed) == token else None
