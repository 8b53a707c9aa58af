"""boxfleet fetch and boxfleet sign"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import Annotated, BinaryIO
from urllib.parse import quote, urlencode

import typer

from boxfleet.cli import options
from boxfleet.results import summary
from boxfleet.serving.process import run_loop
from boxfleet.units import parse_seconds, show_bytes
from boxfleet_wire.errors import Denial, InputError
from boxfleet_wire.http.network import explain
from boxfleet_wire.util.labels import LABEL_RULE, is_label
from boxfleet_wire.viewing.sessions import WATCH
from boxfleet_wire.viewing.signing import signature
from client.reading.viewer import Viewer, split_watch_url

Url = Annotated[str, typer.Argument(metavar="URL", help="Such as http://127.0.0.1:8080/watch/film.mp4")]


@contextmanager
def _writing(output: str) -> Iterator[BinaryIO]:
    """The file takes its name only when it is whole."""
    if output == "-":
        yield sys.stdout.buffer
        return
    direct = os.path.exists(output) and not os.path.isfile(output)  # such as /dev/null, or a pipe
    path = Path(output if direct else os.path.realpath(output))  # a link stays a link
    partial = path if direct else path.with_name(f".boxfleet-{os.getpid()}.partial")
    try:
        file = partial.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {output}: {explain(error)}") from None
    try:
        with file:
            yield file
        if not direct:
            partial.replace(path)
    finally:
        if not direct:
            partial.unlink(missing_ok=True)


def fetch(
    url: Url,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="- for standard output. Default: its own name."),
    ] = None,
    origin: options.SpareOrigin = None,
    tls_ca: options.TlsCa = None,
) -> None:
    """Download one file through a fleet, verified, across moves and faults."""
    tracker, path, query = split_watch_url(url)
    if output is None:
        output = path.rpartition("/")[2]
        if os.path.lexists(output):
            raise InputError(f"./{output} exists already; name the file to write with -o")

    async def main(output: str) -> None:
        async with Viewer(tracker, origin=origin, tls_ca=tls_ca) as viewer:
            size, done = await viewer.size(path), 0
            with _writing(output) as file, summary.progress("Fetching", size) as update:
                async with aclosing(viewer.stream(path, query=query)) as chunks:
                    async for chunk in chunks:
                        done += file.write(chunk)
                        update(done, show_bytes(done))
        print(f"{summary.printable(path)}: {show_bytes(size)}, verified", file=sys.stderr)

    try:
        run_loop(main(output))
    except Denial as denied:
        if denied.status in (403, 404):
            raise InputError(str(denied)) from None
        raise


def sign(
    url: Url,
    valid: Annotated[str, typer.Option("--valid", metavar="TIME", help="For how long.")] = "12h",
    viewer_class: Annotated[
        str,
        typer.Option(
            "--viewer-class",
            metavar="NAME",
            help="Such as premium, for the policies to see.",
            show_default=False,
        ),
    ] = "",
    viewer_secret_file: options.ViewerSecretFile = None,
) -> None:
    """Sign a watch URL, for a tracker that has a viewer secret."""
    secret = options.read_secret("viewer secret", viewer_secret_file)
    if secret is None:
        raise InputError("signing needs the tracker's viewer secret; set BOXFLEET_VIEWER_SECRET")
    tracker, path, query = split_watch_url(url)
    expires = str(int(time.time() + parse_seconds(valid)))
    query.pop("viewer_class", None)
    if viewer_class:
        if not is_label(viewer_class):
            raise InputError(f"--viewer-class must be {LABEL_RULE}, not {viewer_class!r}")
        query["viewer_class"] = viewer_class
    query |= {"expires": expires, "signature": signature(secret, path, expires, viewer_class)}
    print(f"{tracker}{WATCH}{quote(path)}?{urlencode(query)}")
