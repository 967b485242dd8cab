"""Stratified episodes: unbiased, more exact, and weighted in every figure."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import flood_river, one_lake, play, random_grid, synthetic_record

import evaluation
import hydro_env
import policies
from evaluation.engine.rollout import roll_out
from evaluation.engine.sampling import Features
from evaluation.results.scores import sample_of
from evaluation.statistics.designs import Strata
from evaluation.store.checkpoints import Checkpoints
from hydro_env.simulator.launcher import Launcher

pytestmark = pytest.mark.usefixtures("without_pictures")
FLOODS = flood_river()


@pytest.fixture
def small_pool(monkeypatch):
    monkeypatch.setattr("evaluation.engine.sampling._USUAL_POOL", 500)


def rules():
    return {"plain": policies.SOP(rule="plain", tune=False), "curves": policies.SOP(tune=False)}


def stratified(case=FLOODS, contenders=None, episodes=200, **options):
    options = {"sampling": "stratified", "workers": 1} | options
    return evaluation.compare(case, contenders or rules(), episodes, **options)


@cache
def truth():
    return evaluation.compare(FLOODS, rules(), 200_000, seed=9, workers=1)


def test_weights_undo_the_choice_whatever_the_features():
    random = np.random.default_rng(0)
    features = random.lognormal(0, 1.5, (400, 1))
    strata, times_weighted = Strata(features), np.zeros((3, len(features)))
    for _ in range(300):
        samples = list(strata.samples([16, 20, 43], random))
        for own, drawn in zip(times_weighted, samples, strict=True):
            assert drawn["place"].is_unique and drawn["weight"].sum() == pytest.approx(1)
            assert drawn["place"].equals(samples[-1]["place"][: len(drawn)])
            own[drawn["place"]] += drawn["weight"] / 300
    in_order = times_weighted[:, np.argsort(features[:, 0])].reshape(3, 8, -1).sum(2)
    np.testing.assert_allclose(in_order, 1 / 8, rtol=0.15)


def test_every_figure_agrees_with_a_very_large_plain_run():
    result, large = stratified(), truth()
    ours, theirs = (r.summary.set_index("policy").loc["plain"] for r in (result, large))
    assert ours["ci_low"] < theirs["mean"] < ours["ci_high"]
    assert ours["cvar_ci_low"] < theirs["cvar"] < ours["cvar_ci_high"]
    columns = ["energy_mwh", "spill_hm3", "flood_hm3", "flood_probability", "reliability"]
    assert ours[columns].tolist() == pytest.approx(theirs[columns].tolist(), rel=0.15)
    rates = (r.violations[["episode_rate", "step_rate"]].to_numpy() for r in (result, large))
    np.testing.assert_allclose(*rates, atol=0.04)
    own = result.episodes.query("policy == 'plain'")
    assert own["score"] @ own["weight"] == pytest.approx(ours["mean"])
    assert own["score"].mean() < ours["ci_low"]  # unweighted, the floods count far too much
    plain_width = (theirs["ci_high"] - theirs["ci_low"]) * (200_000 / 200) ** 0.5
    assert ours["ci_high"] - ours["ci_low"] < plain_width / 3


def test_rows_replay_and_the_episodes_do_not_depend_on_the_contenders(tmp_path, small_pool):
    contenders = {"mpc": policies.MPC(final_value="case")}
    result = stratified(contenders=contenders, episodes=12, out=tmp_path)
    assert (
        result.episodes["seed"].tolist() == stratified(episodes=12).episodes["seed"][:12].tolist()
    )
    for row in result.episodes[::4].itertuples():
        score, _, infos = play(FLOODS, contenders["mpc"], row.seed)
        assert row.score == pytest.approx(score)
        storages = result.paths["mpc"]["storage_hm3"][row.episode]
        np.testing.assert_array_equal(storages, [info["storage_hm3"] for info in infos])
    assert "12 weighted episodes" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="another sampling"):
        stratified(contenders=contenders, episodes=12, out=tmp_path, sampling="plain")


def test_an_interrupted_run_resumes(tmp_path, monkeypatch, small_pool):
    stored, keep = [], Checkpoints.keep

    def keep_and_stop_once(self, name, seeds, rollout):
        keep(self, name, seeds, rollout)
        stored.extend(seeds)
        if len(stored) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "keep", keep_and_stop_once)
    with pytest.raises(KeyboardInterrupt):
        stratified(contenders=["oracle"], episodes=12, out=tmp_path)
    result = stratified(contenders=["oracle"], episodes=12, out=tmp_path)
    assert stored == result.episodes["seed"].tolist()


def test_experiments_and_assessments_use_the_weights(tmp_path, small_pool):
    FLOODS.save(path := Path(tmp_path, "floods.toml"))
    expected = stratified(episodes=20).summary.set_index("policy")["mean"]["curves"]
    design = {"cases": [str(path)], "policies": {"sop": {"tune": False}}, "episodes": 20}
    experiment = evaluation.run_experiment(design | {"sampling": "stratified"}, workers=1)
    assert experiment.summary["mean"].tolist() == [expected]
    options = {"sampling": "stratified", "stress": False, "workers": 1}
    assessed = evaluation.assess(FLOODS, rules()["curves"], ["random"], 20, **options)
    learner = assessed.summary.set_index("policy").loc["sop"]
    assert learner[["mean", "worst_seed"]].tolist() == pytest.approx([expected] * 2)


def test_a_grid_is_stratified_and_certain_inflows_make_one_stratum(small_pool):
    on_a_grid = stratified(random_grid(0, steps=2), ["random"], 12).episodes
    assert on_a_grid["stratum"].nunique() == 3
    np.testing.assert_allclose(stratified(one_lake(), episodes=12).episodes["weight"], 1 / 12)


def test_on_a_grid_the_features_tell_which_episodes_lose_load():
    launcher, seeds = Launcher(random_grid(0, steps=4)), range(200)
    rule = policies.SOP(tune=False).fit(launcher.case)
    lost = roll_out(launcher, "sop", rule, seeds, 0).rows["score_shortage"]
    assert np.corrcoef(Features(launcher, 0).of(seeds)[:, 2], lost)[0, 1] > 0.9


def test_what_cannot_be_stratified():
    record = hydro_env.on_record("gatineau", synthetic_record(), model="log-normal")
    for arguments, message in (
        ({"case": record, "episodes": None}, "record cannot be stratified.*plain"),
        ({"episodes": 5}, "12 to 100,000 episodes"),
        ({"sampling": "stratifed"}, "did you mean 'stratified'"),
    ):
        with pytest.raises(ValueError, match=message):
            stratified(**arguments)


def test_the_pools_own_error_is_counted():
    """Scores that are the same within each stratum leave only the error of the strata's sizes."""
    rows = pd.DataFrame({"stratum": [0, 0, 1, 1], "stratum_size": [90, 90, 10, 10]})
    sample = sample_of(rows.assign(weight=rows["stratum_size"] / 200))
    assert sample.uncertainty([0, 0, 1, 1])[0] == pytest.approx((0.1 * 0.9 / 100) ** 0.5)
