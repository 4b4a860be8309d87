"""The benchmark gives a verdict only where its samples allow one."""

import pytest

from benchmarks.intervals import Interval


@pytest.mark.parametrize(
    ("samples", "verdict"),
    [
        ([1.20, 1.22, 1.19, 1.21], "met"),
        ([0.80, 0.82, 0.79, 0.81], "missed"),
        ([0.95, 1.10, 0.97, 1.04], "cannot tell"),
        ([5.0], "cannot tell"),
        ([1.0, 1.0], "met"),
    ],
)
def test_a_verdict_needs_the_whole_interval_on_one_side(samples, verdict):
    assert Interval.of(samples).verdict(at_least=1) == verdict
    assert Interval.of([1 / sample for sample in samples]).verdict(at_most=1) == verdict
