import numpy as np
import pytest
from scipy import stats

from evaluation.statistics.intervals import Sample, Scores
from evaluation.statistics.standings import episodes_to_settle, is_too_skewed, standings


def plain(values):
    return Scores(values[None], Sample.plain(len(values)))


def best_first(values):
    contenders = {name: Scores(own, Sample.plain(own.shape[1])) for name, own in enumerate(values)}
    return dict(sorted(contenders.items(), key=lambda pair: -pair[1].mean))


@pytest.mark.parametrize("luck_of_fits", [0, 1])
def test_among_equals_a_given_one_is_seldom_behind_even_without_a_margin(luck_of_fits):
    random = np.random.default_rng(0)
    runs = random.normal(size=(150, 6, 1, 30)) + luck_of_fits * random.normal(size=(150, 6, 3, 1))
    assert np.mean([standings(best_first(run), 0)[0] == "behind" for run in runs]) <= 0.05


def test_the_margin_decides_and_noise_earns_nothing():
    years, noise = np.linspace(0, 50, 40)[None], np.resize([1.0, -1.0], 40)
    scores = [years, years - 0.3, years - 0.3 + 3 * noise, years - 0.7, years - 3 + 3 * noise]
    assert standings(best_first(scores), 0.5) == dict(
        enumerate(["leading", "leading", "undecided", "behind", "behind"])
    )
    assert set(standings(best_first(scores), 5).values()) == {"leading"}
    one_episode = best_first([own[:, :1] for own in scores[:2]])
    assert standings(one_episode, 0.5) == {0: "leading", 1: "undecided"}


def test_a_policys_own_fits_do_not_shelter_it_among_many_contenders():
    """Allowing for 12 comparisons, three fits would have an interval 3.6 times as wide."""
    years = np.linspace(0, 50, 40)[None]
    unsteady = years - np.c_[[1.7, 2.0, 2.3]]
    assert standings(best_first([years] * 12 + [unsteady]), 0.35)[12] == "behind"


def test_unequal_numbers_of_fits_are_independent_errors():
    ten, three = np.arange(10.0), np.array([1.0, 2.0, 6.0])
    first, second = (Scores(np.c_[own] + np.zeros(40), Sample.plain(40)) for own in (ten, three))
    half = np.hypot(*(stats.t.ppf(0.975, len(own) - 1) * stats.sem(own) for own in (ten, three)))
    for lead, mean in ((first.less(second), 1.5), (second.less(first), -1.5)):
        assert list(lead.interval().values()) == pytest.approx([mean, mean - half, mean + half])


def test_the_episodes_that_would_settle_a_lead():
    """The textbook size for a lead of a tenth of its spread, at 5% and a power of 80%, is 785."""
    lead = plain(np.resize([1.1, -0.9], 100))
    assert episodes_to_settle(lead, 2, 0) == pytest.approx(785 - 100, rel=0.02)
    assert episodes_to_settle(plain(lead.values[0] + 3), 2, 3) == pytest.approx(685, rel=0.02)
    assert not is_too_skewed(lead)
    assert is_too_skewed(plain(np.r_[np.zeros(99), -50]))
