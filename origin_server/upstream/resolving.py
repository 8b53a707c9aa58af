"""Making a playlist's URLs mean through the fleet what they mean at the upstream itself."""

import posixpath
from urllib.parse import quote, unquote, urljoin

from boxfleet_wire.catalogue.files import Variables
from boxfleet_wire.catalogue.playlists.formats import relocate
from boxfleet_wire.catalogue.playlists.urls import (
    Relocator,
    folder_of,
    is_absolute,
    join,
    parameters_of,
    split,
)
from origin_server.upstream.addresses import Address
from origin_server.upstream.answers import UpstreamAnswer
from origin_server.upstream.references import Reference


class _Resolver(Relocator):
    """Resolves URLs as a player would at the upstream itself, and makes those below it relative again."""

    keeps_definitions = False  # a variable may be a token

    def __init__(
        self, path: str, target: str, address: Address, found_at: str | None, variables: Variables
    ) -> None:
        """`found_at` is where `target` was redirected to, if that changes what its URLs mean."""
        super().__init__(path, address.bases, variables)
        self.keeps_plain_urls = found_at is None
        self._found_at, self._own_urls = found_at, [base + target for base in address.bases]

    def relative(self, url: str, base: str = "") -> str:
        if not (is_absolute(url) or is_absolute(base) or self._stays_right(url, base)):
            self.changed, url = True, self._absolute(url, base)
        return super().relative(url, base)

    def _stays_right(self, url: str, base: str) -> bool:
        path = split(url)[1]
        if not path or path.startswith("/") or (self._found_at and not base):
            return False
        return not from_top(self.playlist, join(base, path)).startswith("../")

    def _absolute(self, url: str, base: str) -> str:
        """A bucket has several URLs, and a path from the server's root may be meant for any of them."""
        places = [self._found_at] if self._found_at and not base else self._own_urls
        try:
            urls = [urljoin(urljoin(place, base), url) for place in places]
        except ValueError:
            return url
        return next((each for each in urls if self.inside(each) is not None), urls[0])


def from_top(playlist: str, url_path: str) -> str:
    """The path below the upstream's URL that a relative one leads to, still percent-encoded."""
    path = posixpath.normpath(quote(folder_of(playlist)) + url_path)
    return f"{path}/" if url_path.endswith("/") or path == ".." else path


def _found_at(answer: UpstreamAnswer, target: str, address: Address) -> str | None:
    """Another server that has the file under the same path is a mirror, where we go on by redirects."""
    url, path = str(answer.url), unquote(split(target)[1])
    is_mirror = not url.startswith(address.bases[0]) and answer.url.path.endswith(f"/{path}")
    return url if answer.is_redirected and not is_mirror else None


def resolved(
    data: bytes, path: str, answer: UpstreamAnswer, address: Address, reference: Reference | None
) -> tuple[bytes, list[str], Variables]:
    """With its variables filled in, and relative URLs for all that is below the upstream's URL."""
    variables = reference.variables + parameters_of(reference.target) if reference else ()
    variables += parameters_of(str(answer.url)) if answer.is_redirected else ()
    target = reference.target if reference else quote(path)
    resolver = _Resolver(path, target, address, _found_at(answer, target, address), variables)
    return *relocate(data, resolver), variables
