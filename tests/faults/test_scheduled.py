"""Faults from a scenario file, live and simulated."""

import json
import subprocess
import sys

import pytest

SCENARIO = """
boxes = 5
titles = 10
storage = 4
duration = "1s"
title_size = "32KiB"
length = 7
warmup = 0
churn = { rate = 0.03 }
faults = [
  { kind = "kill-box", at = 1, boxes = "20%" },
  { kind = "restart-tracker", at = 2, down_for = 0.3 },
  { kind = "freeze-box", at = 3, down_for = 0.5 },
  { kind = "restart-tracker", at = 5, down_for = 0.5 },
  { kind = "restart-box", at = 5.2, down_for = 0.5 },
]
"""


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_no_viewer_loses_a_byte(tmp_path, command):
    (path := tmp_path / "faults.toml").write_text(SCENARIO)
    done = subprocess.run(
        [sys.executable, "-m", "boxfleet", command, path, "--json"], capture_output=True, timeout=240
    )
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr
    result = json.loads(done.stdout)
    assert result["failed"] == result["corrupt"] == 0
    assert (
        result["requests"] > 80
        and result["served"] + result["pulled"] > 0
        and result["rejections"]["tracker_down"] > 0
    )
    assert b"secret" not in done.stdout and b"token" not in done.stdout
