"""From a playlist's URLs to the files that they name."""

from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

from boxfleet_wire.catalogue.playlists.model import MOST_URL_CHARS, Track
from boxfleet_wire.catalogue.playlists.siblings import in_folder, name_in, siblings_in
from boxfleet_wire.catalogue.playlists.urls import LeavesFolder, folder_of, is_absolute, path_of


@dataclass(frozen=True)
class AnyPath:
    """In place of a list of files: whatever a relative URL names is taken to be there, if it is allowed."""

    allows_all: Callable[[Sequence[str]], bool]

    def __contains__(self, path: object) -> bool:
        return isinstance(path, str) and self.allows_all([path])


class PathFinder:
    """For the URLs of one playlist. One that names no file has an empty path."""

    def __init__(self, playlist: str, files: Container[str]) -> None:
        self._playlist, self._files = playlist, files
        self.faults: dict[str, list[str]] = defaultdict(list)  # the URLs that have each

    def find_track(self, track: Track) -> Track:
        paths: list[str] = []
        for siblings in siblings_in(track.urls):
            first = self.find(siblings[0])
            paths += self._beside(first, siblings) or [first, *map(self.find, siblings[1:])]
        inits = [init._replace(url=self.find(init.url)) for init in track.inits]
        return replace(track, urls=paths, inits=inits)

    def find(self, url: str) -> str:
        if not url:
            return ""
        may_be_here = not (isinstance(self._files, AnyPath) and is_absolute(url))
        try:
            if may_be_here and (found := path_of(url, self._playlist, self._files)):
                return found
            if not is_absolute(url):
                self.faults["is not in the media folder"].append(url)
            elif url.lower().startswith(("http", "//")):
                self.faults["is on another server, and is left alone"].append(url)
        except LeavesFolder:
            self.faults["leads out of the media folder, and is refused"].append(url)
        return ""

    def _beside(self, first: str, siblings: Sequence[str]) -> Sequence[str] | None:
        """The paths of the siblings, if all are in the folder in which the first was found."""
        url, folder = siblings[0], folder_of(first)
        if len(siblings) == 1 or first != folder + unquote(name_in(url)) or "\n" in folder:
            return None
        text = "".join(siblings)
        if len(text) > MOST_URL_CHARS and max(map(len, siblings)) > MOST_URL_CHARS:
            return None
        if "?" in text:
            siblings = [each.partition("?")[0] for each in siblings]
        if "%" in text:
            paths: Sequence[str] = [folder + unquote(name) for name in in_folder("", siblings)]
        else:
            paths = in_folder(folder, siblings)
        return paths if self._has_all(paths) else None

    def _has_all(self, paths: Sequence[str]) -> bool:
        if isinstance(self._files, AnyPath):
            return self._files.allows_all(paths)
        return all(map(self._files.__contains__, paths))
