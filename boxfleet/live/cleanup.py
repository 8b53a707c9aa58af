"""Cleans up after a launcher, however that ends. Run as a script, it needs nothing but the standard library.

It leads the process group that the launcher's children join, and owns their scratch folder. When its
standard input closes, the launcher is gone: it ends the group and removes the folder.
"""

import os
import shutil
import signal
import sys
import tempfile
import time


def main() -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # which ends the children, as they have no handler for it
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # sent to a group that is orphaned with a stopped member
    scratch = tempfile.mkdtemp(prefix="boxfleet-")
    try:
        os.write(1, os.fsencode(scratch))
        os.close(1)
        sys.stdin.buffer.read()
    finally:
        os.killpg(0, signal.SIGUSR1)
        os.killpg(0, signal.SIGCONT)
        for _ in range(50):  # a child may write one more file as it goes
            shutil.rmtree(scratch, ignore_errors=True)
            time.sleep(0.02)
            if not os.path.exists(scratch):
                break
        os.killpg(0, signal.SIGKILL)  # for any other program that ignores SIGUSR1; it ends this one too


if __name__ == "__main__":
    main()
