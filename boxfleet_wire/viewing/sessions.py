"""Who may fetch what: signed URLs, and the viewing sessions that a playlist's URL is exchanged for.

A session lies in the path, `/watch/~TOKEN/show/master.m3u8`, so the playlist's relative URLs keep it. The
token holds all there is to know, so a restarted tracker, a standby and a gateway honour it alike.
"""

import binascii
import functools
import hmac
import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterable
from typing import Final, NamedTuple
from urllib.parse import quote

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.finding import Catalogue, Found
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import Denial
from boxfleet_wire.viewing.signing import Proof, is_signed

WATCH: Final = "/watch/"
REPLACED: Final = "the title was replaced during this viewing; start it again"
UNSIGNED: Final = "this fleet needs a signed URL, and this one is unsigned, altered or expired"

_MARK: Final = "~"
_MAC_BYTES: Final = 12
_USUAL_TOKEN_CHARS: Final = 256


class Session(msgspec.Struct, frozen=True, array_like=True, gc=False):
    nonce: bytes
    began: float  # Unix time
    playlist: str  # that was asked for
    viewer_class: str = ""


class Credentials(NamedTuple):
    """All that a request carries to show that it may have a file."""

    proof: Proof | None = None
    session: str = ""


def session_path(token: str, path: str) -> str:
    return f"{WATCH}{_MARK}{token}/{quote(path)}"


def split_session(path: str) -> tuple[str, str]:
    """The token, if any, and the media path in what follows /watch/. A folder's name may begin with ~."""
    first, _, rest = path.partition("/")
    return (first[1:], rest) if first.startswith(_MARK) and _decode(first[1:]) else ("", path)


def _decode(token: str) -> tuple[Session, bytes] | None:
    """Every segment's request brings its token again. A stranger's may be long, and is not kept."""
    return (_read_token if len(token) <= _USUAL_TOKEN_CHARS else _read_token.__wrapped__)(token)


@functools.lru_cache(limits.REMEMBERED_VIEWERS // 4)
def _read_token(token: str) -> tuple[Session, bytes] | None:
    try:
        signed = urlsafe_b64decode(token + "==")
        return msgspec.msgpack.decode(signed[:-_MAC_BYTES], type=Session), signed
    except (binascii.Error, ValueError, msgspec.DecodeError):
        return None


class Gate:
    """Without a viewer secret anyone may watch, and a session only tells viewers apart."""

    def __init__(self, secret: str | None) -> None:
        self.secret = secret
        self._replaced: dict[str, float] = {}  # when, by path

    def _mac(self, body: bytes) -> bytes:
        return hmac.digest(f"session {self.secret or ''}".encode(), body, "sha256")[:_MAC_BYTES]

    def open_session(self, playlist: str, unix_now: float, viewer_class: str = "") -> str:
        body = msgspec.msgpack.encode(Session(secrets.token_bytes(8), unix_now, playlist, viewer_class))
        return urlsafe_b64encode(body + self._mac(body)).rstrip(b"=").decode()

    def session_of(self, token: str, unix_now: float) -> Session:
        session, signed = _decode(token) or (None, b"")
        if session is None or (
            self.secret is not None
            and not hmac.compare_digest(self._mac(signed[:-_MAC_BYTES]), signed[-_MAC_BYTES:])
        ):
            raise Denial(403, UNSIGNED)
        if not unix_now - session.began < limits.RESUME_S:
            raise Denial(410, "this viewing has expired; open the watch URL again")
        return session

    def exchange(self, file: File, credentials: Credentials, unix_now: float) -> str:
        """A new session's token if a playlist is asked for without one, and else nothing."""
        if file.role != "playlist" or credentials.session:
            return ""
        return self.open_session(file.path, unix_now, self.class_of(credentials))

    def class_of(self, credentials: Credentials) -> str:
        """Only for credentials that have been admitted. Without a secret anyone could make them up."""
        if self.secret is None:
            return ""
        if credentials.session:
            decoded = _decode(credentials.session)
            return decoded[0].viewer_class if decoded else ""
        return credentials.proof[2] if credentials.proof else ""

    def check(self, path: str, credentials: Credentials, unix_now: float) -> Session | None:
        """What can be judged without the catalogue. Raises Denial."""
        if credentials.session:
            return self.session_of(credentials.session, unix_now)
        if self.secret is not None and not is_signed(self.secret, path, credentials.proof, unix_now):
            raise Denial(403, UNSIGNED)
        return None

    def admit(self, catalogue: Catalogue, path: str, credentials: Credentials, unix_now: float) -> Found:
        """The title and file at a path. Raises Denial unless the credentials are good for it."""
        session = self.check(path, credentials, unix_now)
        found = catalogue.require(path)
        if session is not None:
            self._check_file(catalogue, session, found.title, found.file.path)
        return found

    def _check_file(self, catalogue: Catalogue, session: Session, title: Title, path: str) -> None:
        if self.secret is not None and not _names(catalogue, session.playlist, title, path):
            raise Denial(403, UNSIGNED)
        if self._replaced.get(path, 0.0) > session.began:
            raise Denial(410, REPLACED)

    def admits_all(
        self, catalogue: Catalogue, title: Title, chunk: Chunk, token: str, unix_now: float
    ) -> bool:
        """Whether a session may have every file of a chunk."""
        try:
            session = self.session_of(token, unix_now)
            for extent in chunk.extents:
                self._check_file(catalogue, session, title, extent.path)
        except Denial:
            return False
        return True

    def note_changes(self, before: Iterable[File], after: Iterable[File], unix_now: float) -> bool:
        """Older sessions are refused the files that differ, or a player would mix two versions.

        Gives whether there are any.
        """
        guarded = (file for file in before if file.role not in ("playlist", "extra"))
        versions = {file.path: file.id for file in guarded if file.is_measured}
        measured = (file for file in after if file.is_measured)
        replaced = [file.path for file in measured if versions.get(file.path, file.id) != file.id]
        if replaced:
            self._replaced = {
                path: at for path, at in self._replaced.items() if unix_now - at < limits.RESUME_S
            }
            self._replaced |= dict.fromkeys(replaced, unix_now)
        return bool(replaced)


def _names(catalogue: Catalogue, playlist: str, owner: Title, path: str) -> bool:
    found = catalogue.find(playlist)
    return found is not None and (found.title is owner or path in found.title.borrowed)
