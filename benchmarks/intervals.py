"""A figure with its uncertainty, and the verdict that this allows."""

import math
import statistics
from typing import NamedTuple

# Student's t for 95% on both sides, by the number of samples. For more, the last errs on the wide
# side.
_T = {2: 12.71, 3: 4.31, 4: 3.19, 5: 2.78, 6: 2.58, 7: 2.45, 8: 2.37, 9: 2.31, 10: 2.27, 12: 2.21}


class Interval(NamedTuple):
    """A geometric mean, and the range that holds the true one with 95% confidence."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples):
        """One sample says nothing of its spread, so its range is endless."""
        logs = [math.log(max(sample, 1e-9)) for sample in samples]
        middle = statistics.fmean(logs)
        if len(logs) == 1:
            return cls(math.exp(middle), 0, math.inf)
        t = _T[max(count for count in _T if count <= len(logs))]
        margin = t * statistics.stdev(logs) / math.sqrt(len(logs))
        return cls(*map(math.exp, (middle, middle - margin, middle + margin)))

    def show(self, unit):
        digits = 0 if self.mean >= 20 else 2
        mean, low, high = (f"{number:,.{digits}f}" for number in self)
        is_bare = low == high or self.high == math.inf
        return f"{mean}{unit}" if is_bare else f"{mean}{unit} ({low} to {high})"

    def verdict(self, *, at_least=0, at_most=math.inf):
        low, high = round(self.low, 9), round(self.high, 9)
        if at_least <= low and high <= at_most:
            return "met"
        return "missed" if high < at_least or low > at_most else "cannot tell"
