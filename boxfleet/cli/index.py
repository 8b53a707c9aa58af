"""boxfleet index"""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from boxfleet import summary
from boxfleet.origin.index import Indexer
from boxfleet.origin.scan import list_titles
from boxfleet_wire import limits
from boxfleet_wire.catalogue import CATALOGUE_FILE
from boxfleet_wire.errors import InputError
from boxfleet_wire.files import write_whole
from boxfleet_wire.network import explain
from boxfleet_wire.units import show_bytes


def index(
    media: Annotated[Path, typer.Argument(metavar="MEDIA_DIR")],
    watch: Annotated[bool, typer.Option("--watch", help="Keep running, and follow changes.")] = False,
) -> None:
    """Write boxfleet.json into a media folder. With it, any static HTTP server can be the origin."""
    file = media / CATALOGUE_FILE
    total = sum(size for _, size in list_titles(media)) if not (watch or file.exists()) else 0
    done = 0

    def hashed(length: int) -> None:
        nonlocal done
        done += length
        update(done, show_bytes(done))

    def skip(path: str, reason: str) -> None:
        print(f"left out {summary.printable(path)}: {reason}", file=sys.stderr)

    indexer = Indexer(media, skip, hashed)
    with summary.progress("Hashing", total) as update:
        changed = indexer.refresh()
    while True:
        if changed:
            try:
                write_whole(file, indexer.catalogue.encode())
            except OSError as error:
                raise InputError(f"cannot write {file}: {explain(error)}") from None
            size = show_bytes(sum(title.size for title in indexer.catalogue))
            print(f"{file}: {len(indexer.catalogue):,} titles, {size}", flush=True)
        if not watch:
            return
        time.sleep(limits.CATALOGUE_POLL_S)
        changed = indexer.refresh()
