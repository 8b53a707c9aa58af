"""Three ways to draw sets of `size` titles with probability proportional to the product of their weights.

Each sampler returns `count` sets as rows of title numbers in ascending order.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from boxfleet_wire.errors import InputError

Floats = NDArray[np.float64]
Sets = NDArray[np.int64]

# A rejection sampler that would need more random numbers than this for one box is refused.
MAX_DRAWS_PER_SET = 200_000
_BATCH_DRAWS = 2_000_000


def sample_exact(weights: ArrayLike, size: int, count: int, rng: np.random.Generator) -> Sets:
    """Draw each set's members in order. With r still to draw, the next is at or after title j with
    probability proportional to e_r(weights[j:]), the elementary symmetric polynomial.
    """
    logs = _log_weights(weights, size)
    sets = np.empty((count, size), dtype=np.int64)
    start = np.zeros(count, dtype=np.int64)
    for column, tails in enumerate(_tails_descending(logs, size)):
        threshold = tails[start] + np.log1p(-rng.random(count))
        sets[:, column] = np.searchsorted(-tails, -threshold, side="right") - 1
        start = sets[:, column] + 1
    return sets


def sample_retry(weights: ArrayLike, size: int, count: int, rng: np.random.Generator) -> Sets:
    """The paper's first sampler: draw `size` titles independently, and start again if two are the same."""
    logs = _log_weights(weights, size)
    shares = np.exp(logs)

    def attempt(tries: int) -> Sets:
        drawn = np.sort(rng.choice(len(shares), size=(tries, size), p=shares / shares.sum()), axis=1)
        distinct: Sets = drawn[(np.diff(drawn, axis=1) > 0).all(axis=1)]
        return distinct

    log_chance = math.lgamma(size + 1) + _log_polynomial(logs, size)
    return _until_enough("retry", attempt, log_chance, size, size, count, MAX_DRAWS_PER_SET)


def sample_bernoulli(weights: ArrayLike, size: int, count: int, rng: np.random.Generator) -> Sets:
    """The paper's second sampler: toss a coin for each title, and start again unless `size` come up."""
    logs = _log_weights(weights, size)
    if size in (0, np.isfinite(logs).sum()):  # only one set, and no finite beta
        return sample_exact(weights, size, count, rng)
    odds = logs + math.log(best_beta(weights, size))
    chances = np.exp(odds - np.logaddexp(0, odds))

    def attempt(tries: int) -> Sets:
        heads = rng.random((tries, len(chances))) < chances
        return np.nonzero(heads[heads.sum(axis=1) == size])[1].reshape(-1, size)

    log_chance = _log_polynomial(odds, size) - float(np.logaddexp(0, odds).sum())
    # Its draws are several times cheaper than the other sampler's.
    return _until_enough("bernoulli", attempt, log_chance, len(logs), size, count, 5 * MAX_DRAWS_PER_SET)


def best_beta(weights: ArrayLike, size: int) -> float:
    """The beta at which the Bernoulli sampler's coins come up `size` times on average."""
    logs = _log_weights(weights, size)
    low, high = -700.0, 700.0
    for _ in range(64):
        middle = (low + high) / 2
        if np.exp(logs + middle - np.logaddexp(0, logs + middle)).sum() < size:
            low = middle
        else:
            high = middle
    return math.exp(high)


def _log_weights(weights: ArrayLike, size: int) -> Floats:
    values = np.asarray(weights, dtype=np.float64)
    if np.count_nonzero(values > 0) < size:
        raise InputError(f"cannot draw {size} different titles: fewer than that are ever requested")
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(values / values.sum())
    return logs


def _next_tails(logs: Floats, tails: Floats) -> Floats:
    """From log e_r(weights[j:]) for every j, the same for r + 1. Logarithms, because these underflow."""
    return np.append(np.logaddexp.accumulate((logs + tails[1:])[::-1])[::-1], -np.inf)


def _log_polynomial(logs: Floats, size: int) -> float:
    return float(next(_tails_descending(logs, size))[0]) if size else 0.0


def _tails_descending(logs: Floats, size: int) -> Iterator[Floats]:
    """The tails for r = size down to 1, recomputed in blocks so that few are in memory at once."""
    block = max(32, math.isqrt(max(size, 0)))
    starts = [np.zeros(len(logs) + 1)]
    for _ in range(block, size, block):
        tails = starts[-1]
        for _ in range(block):
            tails = _next_tails(logs, tails)
        starts.append(tails)
    for number in reversed(range(len(starts))):
        rows = [starts[number]]
        for _ in range(min(block, size - number * block)):
            rows.append(_next_tails(logs, rows[-1]))
        yield from rows[:0:-1]


def _until_enough(
    name: str,
    attempt: Callable[[int], Sets],
    log_chance: float,
    draws: int,
    size: int,
    count: int,
    limit: int,
) -> Sets:
    if math.log(max(draws, 1)) - log_chance > math.log(limit):
        raise InputError(
            f"the {name} sampler would not finish: it keeps one try in 10^{-log_chance / math.log(10):.1f} "
            f"here, at {draws:,} draws a try. Use --sampler exact, which draws from the same law"
        )
    found = [np.empty((0, size), dtype=np.int64)]
    missing = count
    while missing > 0:
        tries = min(1.2 * missing / math.exp(log_chance), _BATCH_DRAWS / max(draws, 1))
        found.append(attempt(math.ceil(tries)))
        missing -= len(found[-1])
    return np.concatenate(found)[:count]


SAMPLERS = {"exact": sample_exact, "retry": sample_retry, "bernoulli": sample_bernoulli}
