"""The exact law that the samplers of sets should follow."""

import numpy as np

from tracker.placement.sampling import _log_polynomial, _log_weights, _next_tails, _tails_descending


def inclusion_probabilities(weights, size):
    """The chance that each title is in a set."""
    logs = _log_weights(weights, size)
    total = _log_polynomial(logs, size)
    chances = np.zeros(len(logs))
    heads = np.zeros(len(logs) + 1)  # of the reversed weights: the titles before each one
    after = _tails_descending(logs, size - 1)
    for _ in range(size):
        tails = next(after, np.zeros(len(logs) + 1))
        chances += np.exp(heads[:0:-1] + logs + tails[1:] - total)
        heads = _next_tails(logs[::-1], heads)
    return chances
