"""The simulator's rival: python -m benchmarks.simpy_model HOLDERS.json LENGTH

The paper's fleet at load 1 as a plain SimPy program: a process for each viewer, and numpy to find the idlest
holder. It imports nothing of boxfleet, and is handed its placement.
"""

import json
import sys
from collections.abc import Generator
from pathlib import Path

import numpy as np
import simpy


class SimPyModel:
    def __init__(self, boxes: int, slots: int, holders: list[list[int]], popularity: list[float]) -> None:
        self.holders = [np.array(of_title, dtype=int) for of_title in holders]
        self.free = np.full(boxes, slots)
        self.requests = self.lost = 0
        self.env = simpy.Environment()
        self.env.process(self.arrivals(popularity, boxes * slots))

    def arrivals(self, popularity: list[float], rate: float) -> Generator[simpy.Event, None, None]:
        rng, batch = np.random.default_rng(0), 4096
        while True:
            titles = rng.choice(len(popularity), batch, p=popularity).tolist()
            gaps, holds = rng.exponential(1 / rate, batch).tolist(), rng.exponential(1, batch).tolist()
            for title, gap, hold in zip(titles, gaps, holds, strict=True):
                yield self.env.timeout(gap)
                self.requests += 1
                self.env.process(self.viewer(title, hold))

    def viewer(self, title: int, hold: float) -> Generator[simpy.Event, None, None]:
        holders = self.holders[title]
        box = holders[self.free[holders].argmax()] if len(holders) else None
        if box is None or not self.free[box]:
            self.lost += 1
            return
        self.free[box] -= 1
        yield self.env.timeout(hold)
        self.free[box] += 1


if __name__ == "__main__":
    model = SimPyModel(**json.loads(Path(sys.argv[1]).read_text()))
    model.env.run(float(sys.argv[2]))
    print(json.dumps({"requests": model.requests, "loss": model.lost / model.requests}))
