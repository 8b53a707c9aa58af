"""What an upstream says of a file, and whether two answers are about the same version of it."""

import re
from typing import Final

import msgspec
from aiohttp import ClientResponse

_COMPRESSIONS: Final = ("gzip", "deflate", "br", "zstd")


def compressions_of(response: ClientResponse) -> list[str]:
    """Buckets keep whatever an upload gave as its Content-Encoding, such as "aws-chunked" or "utf-8"."""
    tokens = (token.strip() for token in response.headers.get("Content-Encoding", "").lower().split(","))
    return [token for token in tokens if token in _COMPRESSIONS]


class Facts(msgspec.Struct, frozen=True, omit_defaults=True):
    size: int | None = None
    etag: str = ""
    modified: str = ""
    opening: bytes = b""  # the digest of its first bytes, where the server gives neither of those two
    whole_only: bool = False  # it is stored compressed, so its ranges are not those of its content
    has_playlist_type: bool = False

    @classmethod
    def of(cls, response: ClientResponse) -> "Facts":
        headers, size = response.headers, response.content_length
        if response.status == 206:
            total = re.search(r"/(\d{1,18})$", headers.get("Content-Range", ""))
            size = int(total[1]) if total else None
        encoded = bool(compressions_of(response))
        etag, modified = (_plain(headers.get(name, "")) for name in ("ETag", "Last-Modified"))
        is_typed = response.content_type.endswith(("mpegurl", "dash+xml"))
        return cls(None if encoded else size, etag, modified, b"", encoded, is_typed)

    @property
    def has_validator(self) -> bool:
        return bool(self.etag or self.modified)

    @property
    def conditions(self) -> dict[str, str]:
        """The headers that ask for the file only if it has changed."""
        if self.etag:
            return {"If-None-Match": self.etag}
        return {"If-Modified-Since": self.modified} if self.modified else {}

    def agrees_with(self, other: "Facts") -> bool:
        """Only what both answers state is compared: a server may say less for HEAD, or for a range."""
        pairs: list[tuple[object, object]] = [(self.size, other.size), (self.opening, other.opening)]
        pairs.append((self.etag.removeprefix("W/"), other.etag.removeprefix("W/")))
        if not (self.etag.startswith('"') and other.etag.startswith('"')):
            pairs.append((self.modified, other.modified))
        return all(one == two or one in (None, "", b"") or two in (None, "", b"") for one, two in pairs)


def _plain(header: str) -> str:
    return header if header.isascii() and header.isprintable() else ""
