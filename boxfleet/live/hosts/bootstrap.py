"""The first thing that runs on a remote host. It finds or installs the launcher's boxfleet, and starts it.

The launcher sends this file's text, so it may import only the standard library. An old Python must be able
to read it, in order to say that it is too old.
"""

from __future__ import annotations

import base64
import contextlib
import fcntl
import hashlib
import importlib.util
import io
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

PACKAGES = ("boxfleet", "boxfleet_wire", "tracker", "box_agent", "client", "origin_server")
STATUS = "boxfleet-status: "  # begins a line that says what is going on
_DEPUTY = "import sys; sys.path.insert(0, sys.argv[1]); import boxfleet.live.hosts.deputy as d; d.main()"


def source_files(root: Path) -> list[str]:
    found = (path for package in PACKAGES for path in (root / package).rglob("*") if path.is_file())
    return sorted(str(path.relative_to(root)) for path in found if "__pycache__" not in path.parts)


def digest_of(root: Path) -> str:
    digest = hashlib.sha256()
    for name in source_files(root):
        digest.update(os.fsencode(name) + hashlib.sha256((root / name).read_bytes()).digest())
    return digest.hexdigest()[:16]


def main(digest: str, archive: str, requirements: list[str], silence_s: float) -> None:
    signal.alarm(0)  # it was set in case the connection dropped while this text was on its way
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"its Python is {sys.version.split()[0]}, and boxfleet needs 3.11; name another as `python`")
    try:
        python, root = _already_here(digest) or _installed(digest, archive, requirements)
    except OSError as error:
        sys.exit(f"cannot install boxfleet: {error}")
    os.execv(python, [python, "-P", "-c", _DEPUTY, str(root), str(silence_s)])


def _already_here(digest: str) -> tuple[str, Path] | None:
    with contextlib.suppress(ValueError):
        sys.path.remove("")  # a checkout in the home folder is not an installation
    spec = importlib.util.find_spec("boxfleet")
    root = Path(spec.origin).parents[1] if spec and spec.origin else None
    return (sys.executable, root) if root and digest_of(root) == digest else None


def _installed(digest: str, archive: str, requirements: list[str]) -> tuple[str, Path]:
    """One environment serves every version of boxfleet that has the same requirements."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "boxfleet")
    home.mkdir(parents=True, exist_ok=True)
    venv = home / ("venv-" + hashlib.sha256(repr([sys.version, requirements]).encode()).hexdigest()[:16])
    python, root = str(venv / "bin/python"), venv / f"boxfleet-{digest}"
    with open(home / "lock", "w") as lock:  # several hosts may share a home folder
        while not _has_locked(lock.fileno()):
            _say("waiting for another installation")
            time.sleep(1)
        if not (venv / "complete").exists():
            _run("make a virtual environment", [sys.executable, "-m", "venv", "--clear", str(venv)])
            pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            _run("install what boxfleet needs", pip + requirements)
            (venv / "complete").touch()
        if not root.exists():
            shutil.rmtree(venv / "unpacking", ignore_errors=True)
            zipfile.ZipFile(io.BytesIO(base64.b64decode(archive))).extractall(venv / "unpacking")
            (venv / "unpacking").rename(root)
    return python, root


def _has_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _say(status: str) -> None:
    """Raises BrokenPipeError once the launcher has gone."""
    os.write(1, f"{STATUS}{status}\n".encode())


def _run(purpose: str, command: list[str]) -> None:
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
        try:
            while process.poll() is None:
                _say(f"trying to {purpose}")
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.5)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
        if process.returncode:
            output.seek(0)
            said = output.read().decode(errors="replace").strip()
            print(said, file=sys.stderr)
            lines = [line.strip() for line in said.splitlines()] or [f"status {process.returncode}"]
            cause = next((line for line in lines if "ERROR" in line or "apt install" in line), lines[-1])
            sys.exit(f"cannot {purpose}: {cause}")
