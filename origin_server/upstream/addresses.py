"""Where an upstream's files are, and the credentials that open them."""

import re
from collections.abc import Sequence
from typing import Protocol
from urllib.parse import quote

from yarl import URL

from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import check_url
from origin_server.upstream.answers import TurnedAway, UpstreamAnswer


class Address(Protocol):
    name: str  # as the operator gave it; it holds no secret
    bases: Sequence[str]  # the URLs under which its playlists may name its files
    headers: dict[str, str]  # sent to URLs below the first base, and nowhere else

    async def url(self, method: str, target: str) -> URL:
        """For a percent-encoded path with any query. It may hold a signature, so it must never be shown."""

    def query_that_counts(self, query: str) -> str:
        """The part of a query that can make a difference to this upstream."""
        return query

    async def corrects(self, answer: UpstreamAnswer) -> bool:
        """Whether a refusal has shown how to ask instead."""
        return False

    def complaint(self, answer: UpstreamAnswer) -> TurnedAway | None:
        """For an answer that is no success. None if it says that there is no such file."""

    def judge(self, answer: UpstreamAnswer, top_status: int) -> str | None:
        """What may be wrong with the upstream, by its first answers. Raises InputError if it surely is wrong.

        `answer` is for a file that is most likely not there, and `top_status` for the folder itself.
        """

    def unusable(self, cause: str) -> InputError:
        return InputError(f"cannot use {self.name}: {cause}")


class WebAddress(Address):
    def __init__(self, url: str, header: str | None) -> None:
        if re.match(r"[^/]*//[^/]*@", url):
            raise InputError("the upstream's URL must not hold a password; use BOXFLEET_UPSTREAM_HEADER")
        if "?" in url:
            raise InputError(
                "the upstream's URL must not have a query; use BOXFLEET_UPSTREAM_HEADER for a token"
            )
        checked = check_url(quote(url, safe="%/:[]@!$&'()*+,;=#"), "the upstream")
        self.name = str(URL(checked)).rstrip("/") + "/"
        self.bases: Sequence[str] = [self.name]
        self.headers = dict([_header(header)] if header else [])
        self._hides_missing = False  # it answers 403 for a file that is not there

    async def url(self, method: str, target: str) -> URL:
        return URL(self.name + target, encoded=True)

    def complaint(self, answer: UpstreamAnswer) -> TurnedAway | None:
        if answer.status in (404, 410) or (answer.status == 403 and self._hides_missing):
            return None
        return TurnedAway(f"HTTP {answer.status}", is_general=answer.status == 401)

    def judge(self, answer: UpstreamAnswer, top_status: int) -> str | None:
        status = answer.status
        if status == 401 or (status == top_status == 403 and self.headers):
            wrong = "refuses the credentials in" if self.headers else "wants credentials; give them with"
            raise self.unusable(f"it {wrong} BOXFLEET_UPSTREAM_HEADER (HTTP {status})")
        self._hides_missing = status == 403
        if status == top_status == 403:
            return "it answers HTTP 403; if it wants credentials, see BOXFLEET_UPSTREAM_HEADER"
        if top_status == 404 and URL(self.name).path != "/":
            return "it answers HTTP 404 for the folder itself; if nothing plays, check the URL"
        return None


def _header(line: str) -> tuple[str, str]:
    match = re.fullmatch(r"\s*([\w-]+):[ \t]*([!-~][ -~]*?)\s*", line, re.ASCII)
    if match is None:
        raise InputError("BOXFLEET_UPSTREAM_HEADER must look like 'Authorization: Bearer TOKEN'")
    return match[1], match[2]
