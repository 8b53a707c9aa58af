"""Make what a stack needs before it starts. Secrets and titles that are already there stay as they are."""

import argparse
import os
import secrets
import stat
from pathlib import Path

from boxfleet_wire.util.atomic_write import write_whole

USER = 10001  # the image's user and group
DEMO_TITLES = 100
DEMO_TITLE_BYTES = 256 << 10


def make_secret(file: Path) -> None:
    if not file.exists():
        write_whole(file, secrets.token_urlsafe(32).encode() + b"\n", 0o440)
    os.chown(file, -1, USER)


def make_demo(folder: Path) -> None:
    """One clip, made into distinct titles by an MP4 `free` box, which players skip.

    The clip is five seconds of the `testsrc` pattern of ffmpeg, in H.264.
    """
    clip = Path(__file__).with_name("clip.mp4").read_bytes()
    padding = DEMO_TITLE_BYTES - len(clip)
    for rank in range(1, DEMO_TITLES + 1):
        file = folder / f"demo-{rank:03}.mp4"
        if not file.exists():
            write_whole(file, clip + (padding.to_bytes(4) + b"free" + file.name.encode()).ljust(padding))


def share_folder(folder: Path) -> None:
    """Let the image's user write in a folder of the host's, which keeps its owner."""
    try:
        os.chown(folder, -1, USER)
        folder.chmod(folder.stat().st_mode | stat.S_IRWXG)
    except OSError as error:  # a desktop's file sharing has no owners, and needs none
        print(f"left {folder} as it is: {error.strerror}")


def clear_folder(folder: Path) -> None:
    """Forget how the last start went."""
    for file in folder.iterdir():
        file.unlink()
    os.chown(folder, USER, USER)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    steps = {"secret": make_secret, "demo": make_demo, "share": share_folder, "clear": clear_folder}
    for name in steps:
        parser.add_argument(f"--{name}", type=Path, action="append", default=[], metavar="PATH")
    for name, paths in vars(parser.parse_args()).items():
        for path in paths:
            steps[name](path)
