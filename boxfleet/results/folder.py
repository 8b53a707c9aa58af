"""The folder that results are written to."""

import tempfile
from pathlib import Path

from boxfleet_wire.errors import InputError


def check_writable(folder: Path) -> None:
    """Makes the folder and tries it, so that a mistake shows before the runs and not after them."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write into the folder {folder}: {reason}") from None
