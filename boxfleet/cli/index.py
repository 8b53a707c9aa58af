"""boxfleet index"""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from boxfleet.results import summary
from boxfleet.units import show_bytes
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import explain
from origin_server.catalogue_folder import CatalogueFolder
from origin_server.index import Indexer
from origin_server.scan import scan


def index(
    media: Annotated[Path, typer.Argument(metavar="MEDIA_DIR")],
    watch: Annotated[bool, typer.Option("--watch", help="Keep running, and follow changes.")] = False,
) -> None:
    """Write the catalogue into a media folder. With it, any static HTTP server can be the origin."""
    file = media / CATALOGUE_FILE
    total = 0
    if not (watch or file.exists()) and not (total := sum(each.size for each in scan(media))):
        raise InputError(f"the media folder {media} holds no files")
    done = 0

    def hashed(length: int) -> None:
        nonlocal done
        done += length
        update(done, show_bytes(done))

    def warn(path: str, cause: str) -> None:
        print(summary.printable(f"{path}: {cause}"), file=sys.stderr)

    indexer, written = Indexer(media, warn, hashed), CatalogueFolder(media)

    def write() -> None:
        entries = indexer.titles.entries
        try:
            written.write(entries, indexer.titles.annexes)
        except OSError as error:
            raise InputError(f"cannot write {file}: {explain(error)}") from None
        size = show_bytes(sum(listed.size for listed in entries.values()))
        print(f"{file}: {len(entries):,} titles, {size}", flush=True)

    with summary.progress("Hashing", total) as update:
        indexer.refresh()
    write()
    while watch:
        time.sleep(indexer.rest_s)
        if indexer.refresh():
            write()
