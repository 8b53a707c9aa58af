"""All that the tracker does for the packages of format version 1, each of which was a whole folder."""

import posixpath
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from boxfleet_wire import limits
from boxfleet_wire.catalogue.titles import ROOT, Title
from boxfleet_wire.protocol.messages import Resume
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.viewing.sessions import session_path
from tracker.control.access import AccessControl
from tracker.control.titles import TitleIndex


class Version1Packages:
    def __init__(self, titles: TitleIndex, access: AccessControl) -> None:
        self._titles, self._access = titles, access
        self.folders: dict[bytes, str] = {}  # by the package's id
        self._sessions: OrderedDict[tuple[int, str], str] = OrderedDict()  # by stream and playlist

    def titles_of(self, package: bytes, folder: str) -> list[Title]:
        """The titles that a joining box's package has become."""
        self.folders[package], prefix = folder, "" if folder == ROOT else f"{folder}/"
        return [
            each for each in self._titles.catalogue if each.has_media and each.front_path.startswith(prefix)
        ]

    def rekeyed(self, learnt: Iterable[tuple[bytes, Any]]) -> list[tuple[bytes, Any]]:
        """What a snapshot has learnt of such a package goes to the title at the same path."""
        by_path = self._titles.by_path
        keys = {package: by_path[folder].key for package, folder in self.folders.items() if folder in by_path}
        return [(keys.get(key, key), value) for key, value in learnt]

    def into_session(self, resume: Resume, now: float) -> str | None:
        """A player had a lease for a whole package. Gives the path at which it goes on in a session."""
        path = posixpath.normpath(posixpath.join(self.folders[resume.running.chunk], resume.name))
        found = self._titles.catalogue.find(path)
        if found is None or ".." in resume.name.split("/") or resume.name.startswith("/"):
            return None
        key = resume.running.stream, found.title.front_path
        token = self._sessions.get(key) or self._access.gate.open_session(key[1], self._access.unix(now))
        return session_path(remember(self._sessions, key, token, limits.REMEMBERED_VIEWERS), path)
