import numpy as np
import pytest

from evaluation.statistics.intervals import Sample, Scores
from evaluation.statistics.standings import episodes_to_settle, is_too_skewed, leading_group


def plain(values):
    return Scores(values[None], Sample.plain(len(values)))


def test_among_equals_a_given_one_is_seldom_ruled_out():
    random, kept = np.random.default_rng(0), []
    for scores in random.normal(size=(120, 6, 20)):
        best_first = np.argsort(-scores.mean(1))
        kept.append(0 in leading_group({name: plain(scores[name]) for name in best_first}))
    assert np.mean(kept) >= 0.95
    assert leading_group(dict(enumerate(map(plain, scores + np.c_[[5, 5, 0, 0, 0, 0]])))) == [0, 1]


def test_the_episodes_that_would_settle_a_lead():
    """The textbook size for a lead of a tenth of its spread, at 5% and a power of 80%, is 785."""
    lead = plain(np.resize([1.1, -0.9], 100))
    assert episodes_to_settle(lead, 2) == pytest.approx(785 - 100, rel=0.02)
    assert episodes_to_settle(plain(lead.values[0] + 3), 2, 3) == pytest.approx(685, rel=0.02)
    assert not is_too_skewed(lead)
    assert is_too_skewed(plain(np.r_[np.zeros(99), -50]))
