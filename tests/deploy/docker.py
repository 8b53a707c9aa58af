"""The shipped Compose stack on this machine's Docker engine, with no need of an image registry."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from benchmarks.ports import free_port
from tests.deploy.shell import CHECKOUT, clean_environment
from tests.support.tools import lacking, need

BASE = "boxfleet-test-base:bookworm"
BASE_PYTHON = "3.11"
BASE_LABEL = "boxfleet.test-base=bookworm"  # every image built on the base inherits it
_UNUSED = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale", "usr/share/man")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout.strip()


def docker(*arguments):
    return run("docker", *arguments)


def _works(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


def find_compose():
    if not _works(need("docker"), "version"):
        lacking("the Docker engine does not answer")
    return ["docker", "compose"] if _works("docker", "compose", "version") else [need("docker-compose")]


def make_base():
    """A minimal Debian with Python. It takes minutes, so it stays under its tag for the next run."""
    if _works("docker", "image", "inspect", BASE):
        return
    debootstrap = need("debootstrap")
    if os.geteuid():
        lacking(f"only root can make the image {BASE}")
    with tempfile.TemporaryDirectory() as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        # In a mount namespace of its own, so that a failure leaves no /proc mounted in the folder.
        options = "--variant=minbase", "--include=python3,python3-venv"
        run("unshare", "--mount", debootstrap, *options, "bookworm", root)
        run("tar", "-C", root, *(f"--exclude=./{path}/*" for path in _UNUSED), "-cf", archive, ".")
        docker("import", "--change", f"LABEL {BASE_LABEL}", archive, BASE)


def fetch_wheels(cache):
    """What the Dockerfile would download, in a folder that is kept while the requirements stay the same."""
    wanted = run(sys.executable, CHECKOUT / "deploy/image/requirements.py", CHECKOUT / "pyproject.toml")
    folder = cache / hashlib.sha256(wanted.encode()).hexdigest()[:16]
    if not folder.exists():
        scratch = tempfile.mkdtemp(dir=cache)
        options = "--quiet", "--only-binary=:all:", "--python-version", BASE_PYTHON, "--dest", scratch
        run(sys.executable, "-m", "pip", "download", *options, "hatchling", *wanted.splitlines())
        os.rename(scratch, folder)
    return folder


class Stack:
    """A copy of the checkout, so that wheels and results stay out of the real one."""

    def __init__(self, compose, folder, wheels):
        self._compose, self.folder = compose, folder / "deploy"
        ignored = shutil.ignore_patterns(".git", ".venv*", ".*_cache", "__pycache__", "*.whl", "result*.json")
        shutil.copytree(CHECKOUT, folder, ignore=ignored, symlinks=True)
        shutil.copytree(wheels, self.folder / "wheels", dirs_exist_ok=True)
        self.name = f"boxfleet-test-{uuid.uuid4().hex[:8]}"
        tracker, gateway = free_port(), free_port()
        self.tracker, self.gateway = f"http://127.0.0.1:{tracker}", f"http://127.0.0.1:{gateway}"
        self.variables = {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": 300,
            "BOXFLEET_BASE": BASE,
            "BOXFLEET_IMAGE": self.name,
            "BOXFLEET_TRACKER_PORT": tracker,
            "BOXFLEET_GATEWAY_PORT": gateway,
        }

    def compose(self, *arguments, **variables):
        environment = clean_environment(**self.variables | variables)
        return run(*self._compose, *arguments, cwd=self.folder, env=environment)

    def attempt(self, *arguments, **variables):
        """For a command that may fail: all that it prints. It must end."""
        options = {"cwd": self.folder, "env": clean_environment(**self.variables | variables), "timeout": 120}
        return subprocess.run(
            [*self._compose, *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        ).stdout

    def keep_dependencies(self):
        """Tag the stages that hold no source of ours, so that the next run finds them in the build cache."""
        for stage in "tools", "runtime":
            options = f"--target={stage}", f"--tag=boxfleet-test-cache:{stage}", f"--build-arg=BASE={BASE}"
            docker("build", *options, "--file", self.folder / "Dockerfile", self.folder.parent)

    def _listed(self, *command, service=None):
        labels = [f"project={self.name}"] + [f"service={service}"] * bool(service)
        return docker(
            *command, "--quiet", *(f"--filter=label=com.docker.compose.{x}" for x in labels)
        ).split()

    def containers(self, service=None):
        return self._listed("ps", "--all", service=service)

    def networks(self):
        return self._listed("network", "ls")

    def volumes(self):
        return self._listed("volume", "ls")

    def inspect(self, service=None):
        return json.loads(docker("inspect", *self.containers(service)))

    def result(self):
        """Wait for the load generator to end, and take its result from the host's folder."""
        (container,) = self.containers("load")
        assert docker("wait", container) == "0", self.compose("logs", "--no-color", "--tail=40")
        return json.loads((self.folder / "results/result.json").read_text())

    def remove(self):
        self.compose("down", "--volumes", "--timeout", "1")
        if _works("docker", "image", "inspect", self.name):
            docker("image", "rm", self.name)
        docker("image", "prune", "--force", f"--filter=label={BASE_LABEL}")  # the build stage
