import numpy as np
import pytest
from scipy.signal import lfilter

from evaluation.results.intervals import crossed_interval
from evaluation.statistics.estimates import dependent_interval
from policies.core.simulation import mean_interval


def coverage(interval, series):
    return np.mean([own["ci_low"] <= 0 <= own["ci_high"] for own in map(interval, series)])


def test_intervals_cover_for_persistent_years_where_students_do_not():
    shocks = np.random.default_rng(7).standard_normal((500, 80))
    series = lfilter([1], [1, -0.7], shocks)[:, 40:]
    assert 0.91 <= coverage(dependent_interval, series) <= 0.98
    assert coverage(mean_interval, series) < 0.7


def test_the_interval_is_never_narrower_than_students_and_follows_the_unit():
    for years in np.random.default_rng(8).standard_normal((20, 12)):
        ours = dependent_interval(years)
        assert ours["ci_high"] >= mean_interval(years)["ci_high"]
        assert dependent_interval(1e9 * years + 5)["ci_low"] == pytest.approx(
            1e9 * ours["ci_low"] + 5
        )


def test_years_without_spread_or_company():
    for level in (0.0, 0.1, 25214284.247024):
        same = dependent_interval([level] * 3)
        assert same["ci_low"] == pytest.approx(level) == same["ci_high"]
    assert np.isnan(dependent_interval([4.0])["ci_low"])


def test_training_seeds_widen_the_interval_of_dependent_years():
    years = np.random.default_rng(9).standard_normal(20).cumsum()
    alone = crossed_interval(years[None], dependent=True)
    assert alone == pytest.approx(dependent_interval(years))
    assert crossed_interval(years + np.c_[[-3, 0, 3]], dependent=True)["ci_high"] > alone["ci_high"]
