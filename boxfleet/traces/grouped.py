"""Sums, means and medians over groups of rows, where `groups` numbers each row's group from 0."""

import functools

import numpy as np

from boxfleet.arrays import Bools, Column, Floats, Ints


def changes(*columns: Column) -> Bools:
    """Where a row differs from the one before it in any of the columns; the first row does."""
    changed = np.zeros(len(columns[0]), np.bool_)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


def distinct(*columns: Column) -> tuple[Ints, Column]:
    """One row for each distinct combination of values, in their order; and each row's combination."""
    order = np.lexsort(columns[::-1])
    firsts = functools.reduce(np.logical_or, (changes(column[order]) for column in columns))
    groups = np.empty(len(order), np.int32)
    groups[order] = firsts.cumsum(dtype=np.int32) - 1
    return order[firsts], groups


def sums(groups: Column, values: Column, count: int) -> Floats:
    return np.bincount(groups, values, count).astype(np.float64)


def means(groups: Column, values: Column, count: int) -> Floats:
    return sums(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def largest(groups: Column, values: Column, count: int) -> Column:
    """0 for a group with no rows."""
    found = np.zeros(count, values.dtype)
    np.maximum.at(found, groups, values)
    return found


def smallest(groups: Column, values: Column, count: int) -> Column:
    found = largest(groups, values, count)
    np.minimum.at(found, groups, values)
    return found


def medians(groups: Column, values: Column, count: int, weights: Column | None = None) -> Floats:
    """0 for a group with no rows. Weights are whole numbers."""
    order = np.lexsort((values, groups))
    weights = np.ones(len(order)) if weights is None else weights
    totals = sums(groups, weights, count)
    middles = np.searchsorted(weights[order].cumsum(), totals.cumsum() - totals / 2)
    found = np.zeros(count)
    found[totals > 0] = values[order[middles[totals > 0]]]
    return found


def before(firsts: Bools, values: Column) -> Column:
    """For rows in runs that begin at `firsts`, the sum of the earlier values of the same run."""
    totals = values.cumsum() - values
    earlier: Column = totals - totals[firsts][firsts.cumsum() - 1]
    return earlier
