"""What a file is, and which title it belongs to. The files of an HLS or DASH package are one title."""

import enum
import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from boxfleet.traces.urls import is_segment
from boxfleet_wire.catalogue.files import PLAYLISTS


class FileKind(enum.IntEnum):
    SINGLE = 0  # a title by itself
    PLAYLIST = 1
    VIDEO = 2  # segments, unless their use shows them to be audio
    AUDIO = 3
    SUPPORT = 4  # init segments, subtitles and keys


_VIDEO_FILES = (
    *(".mp4", ".m4v", ".webm", ".mkv", ".mov", ".avi", ".flv", ".ogv", ".wmv", ".mpg", ".mpeg", ".3gp"),
    ".mp3",  # sound is streamed just as well
)
_ASSETS = (
    *("/", ".html", ".htm", ".js", ".mjs", ".css", ".map", ".wasm", ".json", ".xml", ".txt", ".webmanifest"),
    *(".ico", ".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp", ".avif", ".bmp", ".bif", ".swf"),
    *(".woff", ".woff2", ".ttf", ".otf", ".eot", ".vtt", ".webvtt", ".srt", ".ttml", ".key"),
)
_SUPPORT = (".vtt", ".webvtt", ".key", ".cmft")
_COMPANIONS = (".mp4", ".m4a", ".m4v", ".webm", ".aac", ".ac3", ".ec3", *_SUPPORT)
_SUPPORT_NAME = re.compile(r"(?:^|[-_./])(?:init|subs?|subtitles?|text(?:stream)?)(?![a-z])")
_AUDIO_NAME = re.compile(r"(?<![a-z])audio(?![a-z])|\.(?:aac|m4a|cmfa|[ae]c3)$|-a\d\.")
_VIDEO_NAME = re.compile(r"video[=_]\w*\d|-v\d|\d{3}p")

_QUALITY = r"(?:\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d{2,5}k(?:bps)?)"
_TRACK = (
    r"(?:audio|subs?|subtitles?)(?:[-_=/][a-z]{2,3}(?:-[a-z]{2})?|[-_=/]?\d+k?|[-_/](?:aac|mp4a|stereo))*"
)
_QUALITY_FOLDER = re.compile(rf"/(?:[a-z]+[-_])?{_QUALITY}$", re.IGNORECASE)
_TRACK_FOLDER = re.compile(rf"(?<=[^/])/(?:{_TRACK}|video|hd|sd|low|mid|high)$", re.IGNORECASE)
_RENDITION_SUFFIX = re.compile(rf"(?:(?:^|[-_.])(?:{_QUALITY}|{_TRACK}|video|low|mid|high))+$", re.IGNORECASE)
_TOP_STEMS = ("master", "manifest")
_PLAIN_STEM = re.compile(
    r"(?:master|manifest|index|playlist|main|stream|prog_index|chunklist.*|media|)[-_]?\d*(?:-[fva]\d+)*"
)
_LEVELS_IN_A_PACKAGE = 3


def is_asset(path: str) -> bool:
    return path.lower().endswith(_ASSETS)


def is_video_file(path: str) -> bool:
    return path.lower().endswith(_VIDEO_FILES)


def _split(path: str) -> tuple[str, str]:
    folder, _, file = path.rpartition("/")
    return folder, file.rpartition(".")[0][-255:]


def kind_in_package(path: str, title: str) -> FileKind:
    own = path.removeprefix(title).lower()  # a film may have "audio" in its name
    if own.endswith(PLAYLISTS):
        return FileKind.PLAYLIST
    if own.endswith(_SUPPORT) or _SUPPORT_NAME.search(own):
        return FileKind.SUPPORT
    return FileKind.AUDIO if _AUDIO_NAME.search(own) and not _VIDEO_NAME.search(own) else FileKind.VIDEO


def titles_of(paths: Iterable[str]) -> Iterator[str | None]:
    """For each path the package that its name puts it in, or None for a file that stands alone."""
    stems: dict[str, set[str]] = defaultdict(set)  # of the playlists in each folder
    for path in paths:
        if path.lower().endswith(PLAYLISTS):
            folder, stem = _split(path)
            stems[folder].add(_RENDITION_SUFFIX.sub("", stem))
    tops = {folder for folder, own in stems.items() if any(stem.lower() in _TOP_STEMS for stem in own)}
    packages = {
        folder
        for folder, own in stems.items()
        if any(_PLAIN_STEM.fullmatch(stem.lower()) or folder.endswith("/" + stem) for stem in own)
    }

    @functools.cache
    def root_of(folder: str) -> str:
        """The outermost package folder near above, where a master playlist ends the search."""
        root = _QUALITY_FOLDER.sub("", folder)
        if root not in tops and (root in packages or root not in stems):
            root = _TRACK_FOLDER.sub("", root)
        above = root
        for _ in range(_LEVELS_IN_A_PACKAGE):
            if root in tops or not (above := above.rpartition("/")[0]):
                break
            if above in packages:
                root = above
        return root

    def companion_of(path: str) -> str | None:
        """For a file that could also stand alone, such as an mp4, the package that it seems made for."""
        folder, stem = _split(path)
        root = root_of(folder)
        playlists = stems.get(root, set())
        if folder and root in packages:
            return root
        bare = _RENDITION_SUFFIX.sub("", re.sub(r"[-_.](?:0\d{2,}|init)$", "", stem))
        if bare in playlists and (bare != stem or not is_video_file(path)):
            return f"{root}/{bare}"
        if is_video_file(path):  # films may have numbers for names, and share a folder with playlists
            belongs = stem == "init" or (stem.isdecimal() and len(playlists) == 1 and bare not in playlists)
        else:
            belongs = stem[-1:].isdecimal() or path.lower().endswith(_SUPPORT)
        if not playlists and root in segmented and root.rpartition("/")[0] in stems:  # a rendition's folder
            return root
        near = playlists or (root != folder and root in segmented)
        return _by_stem(root, stem, playlists) if belongs and near else None

    segmented = {root_of(_split(path)[0]) for path in paths if is_segment(path)}
    for path in paths:
        if path.lower().endswith(PLAYLISTS) or is_segment(path):
            folder, stem = _split(path)
            root = root_of(folder)
            yield (root or "/") if root in packages else _by_stem(root, stem, stems.get(root, set()))
        else:
            yield companion_of(path) if (stems or segmented) and path.lower().endswith(_COMPANIONS) else None


def _by_stem(folder: str, stem: str, playlists: set[str]) -> str:
    """In a folder that several titles share, a file goes with the playlist whose name begins its own."""
    ends = [match.start() for match in re.finditer(r"[-_.]|$", stem)]
    stem = _RENDITION_SUFFIX.sub("", stem)
    for end in reversed(ends):
        if stem[:end] in playlists:
            return f"{folder}/{stem[:end]}"
    return f"{folder}/{next(iter(playlists))}" if len(playlists) == 1 else folder or "/"


def could_lead(master: str, other: str, other_has_playlist: bool) -> bool:
    """Whether a playlist of the title `master` could list the files of `other`, by where they lie."""
    folder, _, stem = master.rpartition("/")
    folders = other.split("/")[: -1 if other_has_playlist else None]  # many titles may have a film.m3u8
    return f"{other}/".startswith(f"{folder}/") or stem in folders


def extends(master: str, other: str) -> bool:
    """Whether one name is the other with something added, as film_en is to film."""
    return other.startswith(master) and other[len(master) : len(master) + 1] in ("/", "_", "-", ".")
