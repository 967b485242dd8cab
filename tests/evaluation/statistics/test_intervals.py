"""Intervals that cover skewed scores, dependent years and several fits."""

import numpy as np
import pytest
from scipy.signal import lfilter

from evaluation.statistics.intervals import Sample, Scores, dependent_interval
from policies.core.simulation import mean_interval


def coverage(interval, samples, truth):
    return np.mean([(i := interval(x))["ci_low"] < truth < i["ci_high"] for x in samples])


def test_intervals_cover_a_skewed_mean_and_its_tail_risk():
    losses, sample = -np.random.default_rng(0).lognormal(0, 1.3, (1500, 100)), Sample.plain(100)
    mean, worst_tenth = -np.exp(1.3**2 / 2), np.sort(losses.ravel())[: losses.size // 10].mean()
    assert coverage(mean_interval, losses, mean) < 0.91
    assert coverage(sample.interval, losses, mean) > 0.93
    tails = (sample.tail_values(x, 0.1) for x in losses)
    assert coverage(sample.interval, tails, worst_tenth) > 0.88


@pytest.mark.parametrize(("count", "tail"), [(100, 0.1), (200, 0.05), (20, 0.5)])
def test_a_tail_has_an_interval_only_from_ten_episodes(count, tail):
    scores = np.random.default_rng(1).standard_normal((1, count))
    enough = Scores(scores, Sample.plain(count)).tail_interval(tail)
    assert enough["ci_low"] < enough["mean"] < enough["ci_high"]
    assert enough["mean"] == pytest.approx(np.sort(scores[0])[:10].mean())
    fewer = Scores(scores[:, 1:], Sample.plain(count - 1)).tail_interval(tail)
    assert np.isnan([*fewer.values()]).tolist() == [False, True, True]


def test_a_pool_that_is_scored_whole_has_the_skew_of_a_plain_sample():
    losses = np.sort(np.random.default_rng(2).lognormal(0, 1, 4000))
    whole = Sample(np.full(4000, 1 / 4000), np.arange(4000) // 500, pool=4000)
    expected = Sample.plain(4000).uncertainty(losses)[:2]
    assert whole.uncertainty(losses)[:2] == pytest.approx(expected, rel=0.01)


def test_the_long_side_of_a_few_years_ends_at_the_worst_one():
    years = np.array([155, 250, 340, 360, 380, 390, 400, 400, 410, 415])
    assert Sample.plain(10).interval(years)["ci_low"] == pytest.approx(155)


def test_a_surer_interval_is_lengthened_by_the_same_factor():
    losses = -np.random.default_rng(0).lognormal(0, 1, 100)
    found = [Sample.plain(100).interval(losses, confidence) for confidence in (0.95, 0.999)]
    usual, surer = ((i["mean"] - i["ci_low"]) / (i["ci_high"] - i["mean"]) for i in found)
    assert surer == pytest.approx(usual) and usual > 1.1


def test_intervals_cover_for_persistent_years_where_students_do_not():
    shocks = np.random.default_rng(7).standard_normal((500, 80))
    series = lfilter([1], [1, -0.7], shocks)[:, 40:]
    assert 0.91 <= coverage(dependent_interval, series, 0) <= 0.98
    assert coverage(mean_interval, series, 0) < 0.7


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
    alone = Scores(years[None], Sample.plain(20), dependent=True).interval()
    assert alone == pytest.approx(dependent_interval(years))
    fits = Scores(years + np.c_[[-3, 0, 3]], Sample.plain(20), dependent=True)
    assert fits.interval()["ci_high"] > alone["ci_high"]


def test_a_lead_is_over_the_episodes_that_both_played_with_their_weights():
    many = Scores(np.array([[1.0, 5, 100], [3, 7, 100]]), Sample.plain(3))
    few = Scores(np.array([[0.0, 2]]), Sample(np.array([0.75, 0.25]), np.zeros(2, dtype=int)))
    assert many.less(few).mean == -few.less(many).mean == 0.75 * 2 + 0.25 * 4
