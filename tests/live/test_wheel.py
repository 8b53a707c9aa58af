"""The built wheel holds all that a run needs."""

import json
import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

from boxfleet.version import VERSION

CHECKOUT = Path(__file__).parents[2]


def test_a_run_from_the_wheel_alone(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
        names = set(wheel.namelist())
    pages = {str(path.relative_to(CHECKOUT)) for path in (CHECKOUT / "tracker").rglob("*.html")}
    assert pages and pages <= names
    assert f"boxfleet-{VERSION}.dist-info/METADATA" in names

    # -S leaves out the editable install of the checkout; its libraries are named by hand.
    paths = os.pathsep.join([str(tmp_path / "installed"), sysconfig.get_path("purelib")])
    command = [
        sys.executable,
        "-S",
        "-m",
        "boxfleet",
        "run",
        "--boxes=2",
        "--duration=0.5s",
        "--length=4",
        "--json",
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["requests"] > 0
