"""Hashing a media folder into a catalogue, and keeping that up to date."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final

from boxfleet.origin.duration import duration_of
from boxfleet.origin.scan import Found, Member, Skip, scan
from boxfleet_wire import limits
from boxfleet_wire.catalogue import CATALOGUE_FILE, Catalogue, File, Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.network import explain

_PIECES_AIMED_AT: Final = 2048
_MOST_PIECES_AIMED_AT: Final = 16384  # past a MiB a piece, a longer manifest costs less than larger buffers
_LEAST_PIECE_BYTES: Final = 16 * limits.KIB
_USUAL_PIECE_BYTES: Final = 64 * limits.KIB


class _Changed(Exception):
    pass


def piece_size_for(size: int) -> int:
    """A viewer waits for a whole piece before it trusts any, while each piece costs 32 bytes of manifest."""
    if size <= limits.MIB:
        return _LEAST_PIECE_BYTES
    wanted = min(limits.MIB, max(_USUAL_PIECE_BYTES, 1 << (size // _PIECES_AIMED_AT).bit_length()))
    return min(limits.PIECE_BYTES, max(wanted, 1 << (size // _MOST_PIECES_AIMED_AT).bit_length()))


def _stamp(found: Found) -> str:
    facts = [(member.name, member.size, member.modified_ns) for member in found.members]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


class Indexer:
    """Hashes only what is new or changed, starting from the folder's catalogue file if it has one."""

    def __init__(self, root: Path, skip: Skip, hashed: Callable[[int], None] = lambda length: None) -> None:
        self._root, self._skip, self._hashed = root, skip, hashed
        self.catalogue = Catalogue()
        self.members: dict[str, tuple[Member, ...]] = {}  # by title
        self._seen: set[Found] | None = None
        self._said: set[tuple[str, str]] = set()
        with suppress(OSError, InputError):
            self.catalogue = Catalogue.decode((root / CATALOGUE_FILE).read_bytes(), CATALOGUE_FILE)

    def refresh(self) -> bool:
        """Whether the catalogue changed. Later than at the start, a file must first sit still."""
        first, founds = self._seen is None, scan(self._root, self._say)
        titles, members = [], {}
        for found in founds:
            title, known = self.catalogue.by_path.get(found.path), self.members.get(found.path)
            if known != found.members:
                if self._seen is not None and found not in self._seen:
                    pass  # it may still be being written
                elif first and title is not None and title.stamp == _stamp(found):
                    known = found.members
                else:
                    title, known = self._hash(found), found.members
            if title is not None and known is not None:
                titles.append(title)
                members[found.path] = known
        changed = first or titles != list(self.catalogue)
        self.catalogue, self.members, self._seen = Catalogue(titles), members, set(founds)
        return changed

    def _say(self, path: str, reason: str) -> None:
        if (path, reason) not in self._said:
            self._said.add((path, reason))
            self._skip(path, reason)

    def _hash(self, found: Found) -> Title | None:
        files = tuple(File(member.name, member.size) for member in found.members)
        piece_size = piece_size_for(sum(file.size for file in files))
        try:
            digests = b"".join(
                digest for member in found.members for digest in self._digests(member, piece_size)
            )
            return Title(found.path, files, piece_size, digests, duration_of(found), _stamp(found))
        except _Changed:
            self._say(found.path, "it changed while it was read")
        except (OSError, ValueError) as error:
            self._say(found.path, explain(error))
        return None

    def _digests(self, member: Member, piece_size: int) -> Iterator[bytes]:
        with open(member.location, "rb") as file:
            for _ in range(0, member.size, piece_size):
                piece = file.read(piece_size)
                self._hashed(len(piece))
                yield hashlib.sha256(piece).digest()
            if not member.matches(os.fstat(file.fileno())):
                raise _Changed
