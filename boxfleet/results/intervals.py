"""Confidence intervals over runs."""

import math
import statistics
from collections.abc import Sequence


def half_width(samples: Sequence[float]) -> float:
    """Half the 95% confidence interval of the mean, by Student's t."""
    if len(samples) < 2:
        return 0.0
    return _student_t(len(samples) - 1) * statistics.stdev(samples) / math.sqrt(len(samples))


def _student_t(freedom: int) -> float:
    """The 97.5% point: tabled where Fisher's series in 1/freedom is not yet good to four digits."""
    if freedom <= 5:
        return (12.7062, 4.3027, 3.1824, 2.7764, 2.5706)[freedom - 1]
    return sum(
        term / freedom**power for power, term in enumerate((1.959964, 2.372272, 2.8225, 2.5558, 1.5895))
    )
