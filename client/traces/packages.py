"""From a requested URL to its title. The playlists and segments of an HLS or DASH package are one title."""

import functools
import re
import urllib.parse
from collections import defaultdict
from collections.abc import Iterable, Iterator

_PLAYLISTS = (".m3u8", ".mpd")
_SEGMENTS = (".ts", ".m4s", ".m4f", ".cmfv", ".cmfa", ".cmft", ".fmp4")
_SEGMENT_WORD = re.compile("init|seg|chunk|frag")  # a quick test before the next
_SEGMENT_BY_NAME = re.compile(
    r"(?:.*[-_.])?(?:init|seg|segment|chunk|frag|fragment)(?:[-_]?\d.*|-stream.*)?\.(?:mp4|m4[av]|webm|aac|vtt)"
)
_LONGEST_FILE_NAME = 255
_COMPANIONS = (".mp4", ".m4a", ".m4v", ".aac", ".vtt", ".webvtt", ".key")
_SERIAL = re.compile(r"(?<!\d)\d++(?=\.\w+$)")
_QUALITY = r"(?:\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d{2,5}k(?:bps)?)"
_RENDITION_FOLDER = re.compile(rf"/(?:[a-z]+[-_])?{_QUALITY}$", re.IGNORECASE)
_RENDITION_SUFFIX = re.compile(rf"(?:^|[-_.])(?:{_QUALITY}|audio|video|low|mid|high)$", re.IGNORECASE)
_TOP_STEMS = ("master", "manifest")
_PLAIN_STEM = re.compile(
    r"(?:master|manifest|index|playlist|main|stream|prog_index|chunklist.*|media|)[-_]?\d*"
)
_LEVELS_IN_A_PACKAGE = 3


@functools.lru_cache(maxsize=1 << 14)
def path_of(url: str) -> tuple[str, bool]:
    """The path, and whether it is a segment. Those lose their serial number, or there would be millions."""
    path = url if url.startswith("/") else re.sub(r"^\w{1,10}://[^/]*", "", url) or "/"
    if "%" in path:
        path = urllib.parse.unquote(path, errors="backslashreplace")
    return (_SERIAL.sub("", path), True) if _is_segment(path) else (path, False)


def _is_segment(path: str) -> bool:
    file = path.rpartition("/")[2][-_LONGEST_FILE_NAME:].lower()
    return file.endswith(_SEGMENTS) or bool(_SEGMENT_WORD.search(file) and _SEGMENT_BY_NAME.fullmatch(file))


def _split(path: str) -> tuple[str, str]:
    folder, _, file = path.rpartition("/")
    return folder, file.rpartition(".")[0]


def titles_of(paths: Iterable[str]) -> Iterator[str | None]:
    """For each path the package that it is part of, or None for a file that stands alone."""
    stems: dict[str, set[str]] = defaultdict(set)  # of the playlists in each folder
    for path in paths:
        if path.lower().endswith(_PLAYLISTS):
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
        root = above = _RENDITION_FOLDER.sub("", folder)
        for _ in range(_LEVELS_IN_A_PACKAGE):
            if root in tops or not (above := above.rpartition("/")[0]):
                break
            if above in packages:
                root = above
        return root

    for path in paths:
        folder, stem = _split(path)
        if path.lower().endswith(_PLAYLISTS) or _is_segment(path):
            root = root_of(folder)
            yield (root or "/") if root in packages else _by_stem(root, stem, stems.get(root, set()))
        elif packages and path.lower().endswith(_COMPANIONS) and folder and root_of(folder) in packages:
            yield root_of(folder)
        else:
            yield None


def _by_stem(folder: str, stem: str, playlists: set[str]) -> str:
    """In a folder that several titles share, a file goes with the playlist whose name begins its own."""
    ends = [match.start() for match in re.finditer(r"[-_.]|$", stem)]
    stem = _RENDITION_SUFFIX.sub("", stem)
    for end in reversed(ends):
        if stem[:end] in playlists:
            return f"{folder}/{stem[:end]}"
    return f"{folder}/{next(iter(playlists))}" if len(playlists) == 1 else folder or "/"
