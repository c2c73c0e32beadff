"""Checks independent draws against a known distribution."""

from scipy import stats


def assert_law(draws, law, label=""):
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4, label
