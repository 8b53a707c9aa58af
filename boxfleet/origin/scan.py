"""Finding the titles in a media folder. Hidden files, and links that lead out of the folder, are left out."""

import os
import posixpath
import re
import stat
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Final, NamedTuple
from urllib.parse import unquote

from boxfleet_wire import limits
from boxfleet_wire.catalogue import CATALOGUE_FILE, PLAYLISTS, ROOT, is_safe_path
from boxfleet_wire.errors import InputError
from boxfleet_wire.network import explain

_PLAYLIST_BYTES: Final = 16 * limits.MIB
_REFERENCE: Final = re.compile(r'^[ \t]*([^#\s].*?)\s*$|URI="([^"]+)"', re.MULTILINE)
_DASH_REFERENCE: Final = re.compile(r'(?:media|initialization|sourceURL)="([^"]+)"|<BaseURL>([^<]+)<')

Skip = Callable[[str, str], None]  # hears of each path that is left out, and why


class Member(NamedTuple):
    """A file as it was when scanned."""

    name: str  # within its package; empty for a title that is one file
    location: str
    size: int
    modified_ns: int
    inode: int

    def matches(self, status: os.stat_result) -> bool:
        return (status.st_size, status.st_mtime_ns, status.st_ino) == self[2:]


class Found(NamedTuple):
    path: str
    members: tuple[Member, ...]


def read_playlist(member: Member) -> str:
    with suppress(OSError), open(member.location, "rb") as file:
        data = file.read(_PLAYLIST_BYTES)
        encoding = "utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
        return re.sub(r"\r\n?", "\n", data.decode(encoding, errors="replace"))
    return ""


@lru_cache(maxsize=1 << 16)  # a watched folder is scanned again and again
def _is_streaming_playlist(member: Member) -> bool:
    """A music or video player's own list of files may end in .m3u8 too."""
    return member.name.lower().endswith(".mpd") or "#EXT-X-" in read_playlist(member)


def references(playlist: Member) -> Iterator[str]:
    """The relative URLs in a playlist, as paths from its own folder. DASH templates stay as they are."""
    pattern = _DASH_REFERENCE if playlist.name.lower().endswith(".mpd") else _REFERENCE
    for match in pattern.finditer(read_playlist(playlist)):
        yield unquote((match[1] or match[2]).partition("?")[0])


def _walk(root: str, folder: str, skip: Skip) -> Iterator[Member]:
    """Every usable file below a folder, named by its path from the root."""
    try:
        entries = sorted(os.scandir(os.path.join(root, folder)), key=lambda entry: entry.name)
    except OSError as error:
        if not folder:
            raise InputError(f"cannot read the media folder {root}: {explain(error)}") from None
        skip(folder, explain(error))
        return
    for entry in entries:
        path = posixpath.join(folder, entry.name)
        if entry.name.startswith(".") or path == CATALOGUE_FILE:
            continue
        try:
            if path != path.encode(errors="replace").decode():
                skip(ascii(path), "its name is not UTF-8")
            elif not is_safe_path(path):
                skip(path, "its path is too long")
            elif entry.is_dir(follow_symlinks=False):
                yield from _walk(root, path, skip)
            elif entry.is_symlink() and not Path(entry.path).resolve().is_relative_to(Path(root).resolve()):
                skip(path, "it links to somewhere outside the media folder")
            elif stat.S_ISREG((status := entry.stat()).st_mode):
                yield Member(path, entry.path, status.st_size, status.st_mtime_ns, status.st_ino)
            else:
                skip(path, "it is not a plain file")
        except (OSError, RuntimeError) as error:
            skip(path, explain(error))


def _used_by_playlists(files: dict[str, Member], playlists: list[str]) -> set[str]:
    used, waiting = set(playlists), list(playlists)
    while waiting:
        playlist = files[waiting.pop()]
        for reference in references(playlist):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(playlist.name), reference))
            template = ".+".join(map(re.escape, re.split(r"\$[^$]*\$", path)))
            paths = [name for name in files if re.fullmatch(template, name)] if "$" in path else [path]
            for name in paths:
                if name in files and name not in used:
                    used.add(name)
                    waiting += [name] * name.lower().endswith(PLAYLISTS)
    return used


def scan(root: Path, skip: Skip = lambda path, reason: None) -> list[Found]:
    """A folder with an HLS or DASH playlist is one title, with all that is below it.

    Playlists in the media folder itself take only the files that they name. Any other file is a title.
    """
    files = {member.name: member for member in _walk(str(root), "", skip)}
    playlists = [
        path for path in files if path.lower().endswith(PLAYLISTS) and _is_streaming_playlist(files[path])
    ]
    at_root = _used_by_playlists(files, [path for path in playlists if "/" not in path])
    packages = {posixpath.dirname(path) for path in playlists if path not in at_root}
    titles: dict[str, list[Member]] = {}
    for path, member in files.items():
        steps = path.split("/")
        folders = ("/".join(steps[:depth]) for depth in range(1, len(steps)))
        package = next((folder for folder in folders if folder in packages), None)
        if package is not None:
            titles.setdefault(package, []).append(member._replace(name=path[len(package) + 1 :]))
        elif path in at_root:
            titles.setdefault(ROOT, []).append(member)
        else:
            titles[path] = [member._replace(name="")]
    for path in [path for path, members in titles.items() if not any(member.size for member in members)]:
        skip(path, "it is empty")
        del titles[path]
    return [Found(path, tuple(members)) for path, members in sorted(titles.items())]


def list_titles(root: Path) -> list[tuple[str, int]]:
    """Each title's path and size, in the catalogue's order."""
    titles = [(found.path, sum(member.size for member in found.members)) for found in scan(root)]
    if not titles:
        raise InputError(f"the media folder {root} holds no files")
    return titles
