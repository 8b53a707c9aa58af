"""What the launcher sends a host first: the bootstrap's text, with this very boxfleet packed into it."""

import base64
import functools
import importlib.metadata
import io
import shlex
import zipfile
from pathlib import Path
from typing import Final

from boxfleet.live.hosts import bootstrap
from boxfleet_wire.errors import BoxfleetError

_ARRIVAL_S: Final = 600
# It reads one line and runs it. Any shell can take these characters between single quotes.
_LOADER: Final = f"import signal; signal.alarm({_ARRIVAL_S}); exec(eval(input()))"


def remote_command(python: str) -> str:
    """A path that begins with ~/ is left for the host's shell to complete."""
    home, rest = ("~/", python[2:]) if python.startswith("~/") else ("", python)
    return f"exec {home}{shlex.quote(rest)} -c '{_LOADER}'"


def _requirements() -> list[str]:
    try:
        return [each for each in importlib.metadata.requires("boxfleet") or () if "extra ==" not in each]
    except importlib.metadata.PackageNotFoundError:
        raise BoxfleetError("--hosts needs boxfleet to be installed here, as by `pip install .`") from None


@functools.cache
def shipment(silence_s: float) -> bytes:
    root, archive = Path(__file__).parents[3], io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for name in bootstrap.source_files(root):
            packed.writestr(name, (root / name).read_bytes())
    arguments = (
        bootstrap.digest_of(root),
        base64.b64encode(archive.getvalue()).decode(),
        _requirements(),
        silence_s,
    )
    text = f"{Path(bootstrap.__file__).read_text()}\nmain{arguments!r}\n"
    return f"{text!a}\n".encode()
