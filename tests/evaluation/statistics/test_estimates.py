"""Intervals that cover skewed scores, and a verdict that allows for many comparisons."""

import re

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake, spell_river

import evaluation
import policies
from evaluation.report.verdict import verdict
from evaluation.results.leaders import episodes_to_settle, is_too_skewed, leading_group
from evaluation.results.matching import matched, mean_of, untilted_notes
from evaluation.statistics.estimates import Sample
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


def test_the_long_side_of_a_few_years_ends_at_the_worst_one():
    years = np.array([155, 250, 340, 360, 380, 390, 400, 400, 410, 415])
    assert Sample.plain(10).interval(years)["ci_low"] == pytest.approx(155)


def table(scores):
    return {str(name): pd.DataFrame({"score": own}) for name, own in enumerate(scores)}


def test_among_equals_a_given_one_is_seldom_ruled_out():
    random, kept = np.random.default_rng(0), []
    for scores in random.normal(size=(120, 6, 20)):
        best_first = [str(place) for place in np.argsort(-scores.mean(1))]
        kept.append("0" in leading_group(table(scores), best_first))
    assert np.mean(kept) >= 0.95
    assert leading_group(table(scores + np.c_[[5, 5, 0, 0, 0, 0]]), list("012345")) == ["0", "1"]


def test_the_episodes_that_would_settle_a_lead():
    """The textbook size for a lead of a tenth of its spread, at 5% and a power of 80%, is 785."""
    own, other = (pd.DataFrame({"score": x}) for x in (np.resize([1.1, -0.9], 100), np.zeros(100)))
    assert episodes_to_settle(own, other, 2) == pytest.approx(785 - 100, rel=0.02)
    assert not is_too_skewed(own, other)
    assert is_too_skewed(pd.DataFrame({"score": np.r_[np.zeros(99), -50]}))


def test_the_verdict_names_the_winner_or_the_tie():
    def holding(action):
        return lambda observation: [action]

    contenders = {"open": holding(0.1), "shut": holding(-1), "half": holding(-0.5)}
    clear = evaluation.compare(one_lake(), contenders, 3, workers=1)
    assert clear.summary["among_best"].tolist() == [True, False, False]
    assert "best with 95% confidence, allowing for the 2 comparisons" in verdict(clear)
    tied = evaluation.compare(one_lake(), contenders | {"twin": holding(0.1)}, 3, workers=1)
    assert "cannot tell it from twin. No practical number" in verdict(tied)


def unsteady(*actions):
    """Each of three fitting seeds gives it another action."""

    @policies.with_settings
    class Unsteady(policies.Policy):
        def act(self, observation):
            return np.array([actions[self.seed % 3]])

    return Unsteady()


def test_the_verdict_asks_for_seeds_where_no_number_of_episodes_would_do():
    """The inflows are certain, so all that hides the lead is the luck of fitting."""
    named = {"open": lambda observation: [0.1], "unsteady": unsteady(0.1, 0.1, -0.9)}
    text = verdict(evaluation.compare(one_lake(), named, 3, fitting_seeds=3, workers=1))
    assert "For unsteady, the fits differ too much" in text and "settle" not in text


def test_the_verdict_calls_no_lead_a_tie_whose_own_interval_excludes_zero():
    named = {
        "open": lambda observation: [0.1],
        "level": unsteady(0.1, 0.1, -0.9),
        "behind": unsteady(-0.1, -0.55, -1),
        "shut": lambda observation: [-1],
    }
    result = evaluation.compare(one_lake(), named, 3, fitting_seeds=3, workers=1)
    assert result.differences.set_index(["policy", "other"])["ci_low"]["open", "behind"] > 0
    assert "cannot tell it from level. It leads behind, but not surely enough" in verdict(result)


def test_a_policy_with_few_episodes_is_matched_to_one_with_many():
    """Its true mean is -1. Years differ ten times as much as the two policies do."""
    random, found, unmatched = np.random.default_rng(0), [], []
    for _ in range(200):
        years = random.normal(0, 10, 2000)
        groups = table([years, years[:30] - 1 + random.normal(size=30)])
        groups = {name: own.assign(weight=1 / len(own)) for name, own in groups.items()}
        unmatched.append(mean_of("1", groups)["mean"])
        groups = matched(groups, controls=["0"])
        found.append(mean_of("1", groups))
        assert found[-1]["mean"] == pytest.approx(groups["1"]["score"] @ groups["1"]["weight"])
    found = pd.DataFrame(found)
    assert found["mean"].mean() == pytest.approx(-1, abs=0.06)
    assert found["mean"].std() < np.std(unmatched) / 5
    assert 0.92 < ((found["ci_low"] < -1) & (found["ci_high"] > -1)).mean() < 0.99


def test_a_control_that_tells_nothing_is_not_used():
    random = np.random.default_rng(0)
    groups = table([random.normal(0, 100, 200), random.normal(size=30)])
    groups = {name: own.assign(weight=1 / len(own)) for name, own in groups.items()}
    assert "matched_to" not in matched(groups, controls=["0"])["1"]


def test_a_control_variate_narrows_a_lead_and_all_tables_agree(tmp_path):
    case, options = spell_river({"calendar.steps": 8}), {"sampling": "stratified", "workers": 1}
    named = {"textbook": policies.SDP(textbook=True), "tables": policies.SDP(coarse=True)}
    plain = evaluation.compare(case, named, 40, **options)
    result = evaluation.compare(case, named, 40, control_variate=True, out=tmp_path, **options)
    assert result.episodes["score"].tolist() == plain.episodes["score"].tolist()

    means = result.summary.set_index("policy")["mean"]
    before, (lead, back) = plain.differences.iloc[0], result.differences.to_dict("records")
    assert lead["mean"] == -back["mean"] == pytest.approx(means["textbook"] - means["tables"])
    assert lead["ci_high"] - lead["ci_low"] < before["ci_high"] - before["ci_low"]
    for name, own in result.episodes.groupby("policy"):
        assert own["score"] @ own["weight"] == pytest.approx(means[name])
    with pytest.raises(ValueError, match="with or without a control variate"):
        evaluation.compare(case, named, 40, out=tmp_path, **options)


def test_a_case_without_a_control_variate_says_why():
    result = evaluation.compare(one_lake(), ["random"], 3, control_variate=True, workers=1)
    assert "luck" not in result.episodes
    assert any(note.startswith("There is no control variate, as ") for note in result.notes)


def test_luck_that_only_adds_noise_is_left_on():
    random = np.random.default_rng(0)
    years, luck = random.normal(0, 10, (2, 200))
    groups = table([years, years - 5 + random.normal(size=200), years - 5 + luck])
    groups = {name: own.assign(luck=luck * (name != "0")) for name, own in groups.items()}
    assert [own["luck"].any() for own in matched(groups, ["0"]).values()] == [False, False, True]


def test_a_surer_interval_is_lengthened_by_the_same_factor():
    losses = -np.random.default_rng(0).lognormal(0, 1, 100)
    found = [Sample.plain(100).interval(losses, confidence) for confidence in (0.95, 0.999)]
    usual, surer = ((i["mean"] - i["ci_low"]) / (i["ci_high"] - i["mean"]) for i in found)
    assert surer == pytest.approx(usual) and usual > 1.1


def test_the_verdict_gives_a_small_lead_its_own_digits():
    named = {"a": lambda _: [0.0], "b": lambda _: [1e-5]}
    result = evaluation.compare("firm-energy", named, 20, workers=1)
    said = float(re.search(r", ([\d.]+) more than", verdict(result))[1])
    assert said == pytest.approx(abs(result.differences["mean"][0]), rel=0.2) and said > 0


def test_a_mean_that_no_weights_can_give_gets_a_note():
    """The short run met only the poorest episodes, so its matched mean lies above them all."""
    scores = np.arange(40.0)
    long, short = (pd.DataFrame({"score": own}) for own in (scores, scores[:6] - 1))
    groups = matched({"long": long, "short": short}, ["long"])
    assert mean_of("short", groups)["mean"] == pytest.approx(18.5)
    (note,) = untilted_notes(groups)
    assert note.startswith("short's own episodes") and note.endswith("a mean of 1.5.")
    shuffled = pd.DataFrame({"score": scores[np.r_[::8, 39, 1:35]]})
    assert not untilted_notes(matched({"long": shuffled, "short": shuffled[:6] - 1}, ["long"]))


def test_a_policy_is_matched_to_the_control_that_is_most_like_it():
    """The better control differs from it in each episode, and the other only by a constant."""
    random = np.random.default_rng(0)
    years = random.normal(0, 10, 2000)
    scores = {"best": years + random.normal(1, 5, 2000), "like": years[:1000], "few": years[:8] - 1}
    groups = matched({n: pd.DataFrame({"score": x}) for n, x in scores.items()}, list(scores))
    assert groups["few"]["matched_to"][0] == "like"
    assert mean_of("few", groups)["mean"] == pytest.approx(mean_of("like", groups)["mean"] - 1)
