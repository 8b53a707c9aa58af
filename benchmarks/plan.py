"""How long `plan` takes to answer both its questions, beside one of its trials: python -m benchmarks.plan"""

import subprocess
import sys
import time

from benchmarks.harness import Needs, alternate, state_needs


def seconds(*words: str) -> float:
    started = time.monotonic()
    subprocess.run([sys.executable, "-m", "boxfleet", *words], check=True, capture_output=True)
    return time.monotonic() - started


def main() -> None:
    state_needs("plan", Needs(memory_gb=0.5))
    plan, trial = alternate(
        2,
        lambda: seconds("plan", "--titles", "2000", "--offload", "0.9"),
        lambda: seconds("simulate", "--titles", "2000", "--storage", "115", "--length", "1953"),
    )
    print(f"plan: {plan:.1f} s (aim: under 20 s), as long as {plan / trial:.1f} simulations of {trial:.1f} s")


if __name__ == "__main__":
    main()
