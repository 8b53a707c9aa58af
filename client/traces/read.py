import csv

import numpy as np

from client.traces.model import Reading, Trace


def read_file(path: str, reading: Reading, expect: str | None = None) -> Trace:
    """Reads a clean `time,title` table."""
    with open(path, newline="") as file:
        rows = list(csv.reader(file))[1:]
    times = np.array([float(row[0]) for row in rows])
    names, ids, views = np.unique([row[1] for row in rows], return_inverse=True, return_counts=True)
    by_views, order = np.argsort(-views, kind="stable"), np.argsort(times, kind="stable")
    return Trace(
        "csv",
        names[by_views].tolist(),
        views[by_views].astype(float),
        times=times[order] - times.min(),
        ranks=np.argsort(by_views)[ids][order],
    )
