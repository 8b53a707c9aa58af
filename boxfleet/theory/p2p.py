"""The best placement when the boxes are the viewers: OPT 2, solved by Theorem 2."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.theory.arguments import amount, count, shares
from tracker.placement.shares import hot_warm_cold_shares


@dataclass(frozen=True, eq=False)
class P2POptimum:
    shares: Floats  # of the boxes that hold each title
    absorbed_load: float  # read locally or served by a box, in the unit of `load`
    loss: float  # a floor for every policy at every size, reached as the fleet grows
    lossless_titles: int  # the paper's c*; every title where there is no c*


def p2p_optimum(popularity: ArrayLike, *, storage: int, load: float) -> P2POptimum:
    """Hot titles on every box, warm ones on just enough boxes to serve the rest, cold ones nowhere."""
    weights, load = shares("popularity", popularity), amount("load", load, positive=True)
    held = np.asarray(hot_warm_cold_shares(weights, min(count("storage", storage), len(weights)), load))
    remote = load * weights * (1 - held)
    unserved = np.maximum(remote - held, 0.0)
    unserved[unserved <= 1e-9 * load * weights] = 0.0  # rounding
    lost = float(unserved.sum())
    return P2POptimum(held, load - lost, lost / load, int((unserved == 0).sum()))
