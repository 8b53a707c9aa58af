"""Working on a track's thousands of URLs in bulk.

Siblings are URLs in a row that have the same folder and extension, and plain file names. Whatever leads one
of them to another folder leads them all there, so only the first needs a close look.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Final

_FOLDER: Final = r"[^\n?]*/(?<!//)|"
_PLAIN: Final = r"A-Za-z0-9_~=,@+()\x80-\U0010ffff-"
_STEM: Final = rf"[{_PLAIN}][% .{_PLAIN}]*"
_QUERY: Final = r"(?:\?.*+)?+\n"
_RUN: Final = re.compile(rf"({_FOLDER}){_STEM}(\.\w+){_QUERY}(?:\1{_STEM}\2{_QUERY})*+|.*\n")


def siblings_in(urls: Sequence[str]) -> Iterator[Sequence[str]]:
    """All of them, in runs. A URL that is unusual in any way is a run by itself."""
    text, start = "\n".join([*urls, ""]), 0
    if "#" in text or text.count("\n") != len(urls):
        yield from ([url] for url in urls)
        return
    for run in _RUN.finditer(text):
        stop = len(urls) if run.end() == len(text) else start + text.count("\n", *run.span())
        yield urls[start:stop]
        start = stop


def name_in(url: str) -> str:
    """The last step of a sibling's path."""
    return url.partition("?")[0].rpartition("/")[2]


def in_folder(folder: str, siblings: Sequence[str]) -> Sequence[str]:
    """With this folder in place of their own."""
    own = siblings[0].partition("?")[0].removesuffix(name_in(siblings[0]))
    if own == folder:
        return siblings
    return "\n".join(["", *siblings]).replace(f"\n{own}", f"\n{folder}")[1:].split("\n")


def moved(siblings: Sequence[str], move: Callable[[str], str]) -> Sequence[str]:
    """What `move` makes of each. It must treat a folder alike whichever file follows."""
    first = move(siblings[0])
    path, mark, query = siblings[0].partition("?")
    end = name_in(path) + mark + query
    if len(siblings) > 1 and first.endswith(end) and "\n" not in first:
        return in_folder(first.removesuffix(end), siblings)
    return [first, *map(move, siblings[1:])]


def all_moved(urls: Sequence[str], move: Callable[[str], str]) -> list[str]:
    return list(chain.from_iterable(moved(siblings, move) for siblings in siblings_in(urls)))
