"""The catalogue as a file, in each of its versions."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from boxfleet_wire.catalogue.compact import compacted, spelt_out
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.listing import VERSION, Head, Listed, encode
from boxfleet_wire.catalogue.playlists import group, is_playlist, read_playlist
from boxfleet_wire.catalogue.playlists.model import Playlist
from boxfleet_wire.catalogue.playlists.roles import role_by_name, unusualness
from boxfleet_wire.catalogue.titles import ROOT, Title
from boxfleet_wire.catalogue.version1 import TitleV1
from boxfleet_wire.errors import InputError
from boxfleet_wire.util.logs import Log

T = TypeVar("T")

log = Log("catalogue")


class _Versioned(msgspec.Struct):
    version: int


class _Version1(_Versioned):
    titles: list[TitleV1]

    def __post_init__(self) -> None:
        _refuse_twice(title.path for title in self.titles)
        _refuse_twice(file.path for title in self.titles for file in title.split())


def decode_annex(data: bytes, kind: type[T], source: str) -> T:
    try:
        if (encoding := json.detect_encoding(data)) != "utf-8":
            data = data.decode(encoding).encode()
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not a catalogue ({error}); `boxfleet index` writes one") from None


def decode_head(data: bytes, source: str) -> Head | list[TitleV1]:
    """Version 1 is one file with every title's digests. Version 2 is version 3 with no title compact."""
    version = decode_annex(data, _Versioned, source).version
    if 2 <= version <= VERSION:
        return decode_annex(data, Head, source)
    if version != 1:
        raise InputError(f"{source} has format version {version}; this boxfleet reads 1 to {VERSION}")
    return decode_annex(data, _Version1, source).titles


def encode_whole(titles: Iterable[Title], version: int = VERSION) -> bytes:
    """In one file. For a version before the present one, the titles must have their digests."""
    if version == 1:
        return _encode_version1(titles)
    titles = titles if version == VERSION else map(spelt_out, titles)
    return encode(Head(version, [Listed.of(title, inline=True) for title in titles]))


def _encode_version1(titles: Iterable[Title]) -> bytes:
    """For programs that know no other. A package that it cannot express is listed file by file."""
    old = []
    for title in titles:
        files = [file for file in title.files if not file.version]
        home = "" if title.path == ROOT else f"{title.path}/"
        step = max((file.piece_size for file in files), default=0)
        fits = (file.path.startswith(home) and (file.piece_size == step or file.pieces < 2) for file in files)
        if title.is_package and len(files) == len(title.files) and all(fits):
            files.sort(key=lambda file: file.path.split("/"))
            names = [(file.path.removeprefix(home), file.size) for file in files]
            digests = b"".join(file.digests for file in files)
            old.append(TitleV1(title.path, names, step, digests, title.duration))
        else:
            duration = None if title.is_package else title.duration
            old += [
                TitleV1(file.path, [("", file.size)], file.piece_size, file.digests, duration, file.stamp)
                for file in files
                if file.size
            ]
    return msgspec.json.encode({"version": 1, "titles": old}) + b"\n"


def _refuse_twice(paths: Iterable[str]) -> None:
    for path, times in Counter(paths).items():
        if times > 1:
            raise ValueError(f"{path!r} is listed twice")


def playlists_needed(titles: Iterable[TitleV1]) -> Iterator[File]:
    """Version 1 does not say what its playlists hold."""
    for title in titles:
        if title.is_package:
            yield from (file for file in title.split() if is_playlist(file.path))


def regroup(old: Sequence[TitleV1], playlists: Mapping[bytes, bytes]) -> list[Title]:
    """`playlists` has the content of those that are needed, by file id, as far as it could be had."""
    whole, files = [], []
    read: dict[str, Playlist] = {}
    for title in old:
        needed = list(playlists_needed([title]))
        if title.is_package and not (needed and all(file.id in playlists for file in needed)):
            whole.append(_unread(title))
        else:
            files += title.split()
            read |= {file.path: it for file in needed if (it := read_playlist(playlists[file.id], file.path))}
    durations = {title.path: title.duration for title in old}
    grouped = group(
        files,
        read,
        lambda file: durations.get(file.path),
        lambda path, cause: log.warning("trouble in the media folder", path=path, cause=cause),
    )
    places = {file.path: place for place, title in enumerate(old) for file in title.split()}
    return sorted(grouped + whole, key=lambda title: places[title.front_path])


def _unread(title: TitleV1) -> Title:
    files = [
        replace(file, role="playlist" if is_playlist(file.path) else role_by_name(file.path, file.size))
        for file in title.split()
    ]
    files.sort(key=lambda file: (file.role != "playlist", file.path.count("/"), unusualness(file.path)))
    return compacted(Title(title.path, tuple(files), title.duration))
