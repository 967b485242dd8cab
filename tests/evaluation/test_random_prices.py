"""Random prices through the wrappers, the harness and the commands."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from rivers import make_env, quick
from small_rivers import SPIKES, small_river

import evaluation
import hydro_env
import policies
from hydro_env import wrappers
from hydro_env.simulator.episodes import Episodes, acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.core.base import Clairvoyant
from policies.values.control_variate import ControlVariate

CASE = hydro_env.load_case(SPIKES)
CALM, DEAR = np.array([32, 33.6, 30.4, 32, 28.8]), np.array([32, 33.6, 95, 100, 90])


@pytest.mark.parametrize("name", policies.names())
def test_no_action_depends_on_a_later_price_but_the_oracles(name):
    policy, actions = quick(name).fit(CASE), []
    for prices in (CALM, DEAR):
        (episode,) = Launcher(CASE).launch(keys_of([0]), {"price_per_mwh": prices})
        policy.reset()
        if isinstance(policy, Clairvoyant):
            policy.foresee(episode.future(0))
        actions.append(episode.trace(acting(policy.act, policy.acts_on_batches), 2).requests)
    assert np.array_equal(*actions) != isinstance(policy, Clairvoyant)


def test_the_oracle_earns_its_known_mean():
    realisations, states, chances = CASE.process().every_path(100)
    oracle, codec, scores = policies.Oracle().fit(CASE), hydro_env.Codec(CASE), []
    rivers = np.repeat(codec.layout.initial_state()[:, None], len(chances), axis=1)
    paths = Episodes(codec, codec.timeline, np.arange(len(chances)), rivers, realisations, states)
    for path in paths.members:
        oracle.foresee((episode := paths.select(np.array([path]))).future(0))
        scores += [*episode.scores(acting(oracle.act, False))]
    assert scores @ chances == pytest.approx(388669.54, rel=1e-5)


def test_no_wrapper_shows_a_later_price():
    def seen(prices):
        env = wrappers.ForecastObservations(wrappers.ScheduleObservations(make_env(CASE)))
        env = wrappers.NamedObservations(env)
        first = env.reset(seed=0, options={"price_per_mwh": prices})[0]
        return first, *(env.step(np.zeros(1, np.float32))[0] for _ in range(2))

    calm, dear = seen(CALM), seen(DEAR)
    assert all((calm[t][key] == dear[t][key]).all() for t in (0, 1) for key in calm[t])
    assert dear[2]["price_per_mwh"] == pytest.approx(95) and dear[2]["price_state"][1] == 1
    assert dear[0]["market.price_per_mwh"][:5] == pytest.approx([40, 42, 38, 40, 36])


def test_a_vector_has_the_prices_of_its_seeds_and_scaled_standardises_them():
    many = gymnasium.make_vec("hydro_env/River-v0", 2000, case=CASE)
    many.reset(seed=0)
    prices = many.step(np.zeros((2000, 1), np.float32))[4]["price_per_mwh"][:, 0]
    one = make_env(CASE).unwrapped
    alone = [one.codec.decode(one.reset(seed=seed)[0]).price_per_mwh for seed in range(9)]
    assert prices[:9] == pytest.approx(alone) and (prices > 50).mean() == pytest.approx(0.3, 0.1)
    scaled = wrappers.scaled(many).reset(seed=0)[0][:, -3:]
    assert np.abs(scaled.mean(0)).max() < 0.3 and scaled.std(0) == pytest.approx(1, abs=0.2)


def test_the_control_variate_has_a_mean_of_zero_and_steadies_scores():
    launcher, keys = Launcher(small_river(3, prices=True)), keys_of(range(1500))
    found, (episodes,) = ControlVariate.fitted(launcher, 0), launcher.launch(keys)
    trace = episodes.trace(acting(found.guide.act))
    luck = found.of(episodes, keys, trace)
    assert abs(luck.mean()) < 3 * luck.std() / len(keys) ** 0.5
    assert (trace.scores - luck).var() < 0.6 * trace.scores.var()


def test_a_report_shows_the_prices_and_says_what_was_known_of_them(tmp_path):
    quiet = {"workers": 1, "progress": False}
    result = evaluation.compare(CASE, ["constant", "random"], 20, out=tmp_path, **quiet)
    assert "later ones only the markov model" in (tmp_path / "report.html").read_text("utf-8")
    paths = result.paths["constant"]["price_per_mwh"][..., 0]
    rows = result.episodes.query("policy == 'constant'")
    assert rows["mean_price_per_mwh"].tolist() == pytest.approx(paths.mean(1))
    assert set(paths[:, 0].round()) == {32, 100}
    known = evaluation.compare(CASE.replace({"market.price_model": None}), ["constant"], 1, **quiet)
    assert known.inflows.endswith("All prices are known in advance.")


@pytest.mark.slow
def test_the_command_fits_a_price_file_that_a_case_can_name(cli, tmp_path):
    days = pd.date_range("2015-01-01", "2019-12-31", freq="7D")
    walk = pd.Series(np.random.default_rng(0).lognormal(3.5, 0.6, len(days))).ewm(3).mean()
    pd.DataFrame({"date": days, "price EUR/MWh": walk}).to_csv("spot.csv", index=False)
    assert "range from 5% to 95%" in cli("fit", "spot.csv")
    assert "Price model for spot.csv" in (tmp_path / "spot-model.html").read_text("utf-8")
    market = {"market": {"price_model": "spot-model.toml"}, "calendar.step": "1 week"}
    case = hydro_env.load_case(SPIKES, market)
    assert case.market.price_per_mwh.on(case.calendar.timeline) == pytest.approx(40, rel=0.25)
    assert "for flows alone" in cli("fit", "spot.csv", "--order", "1", "--overwrite", status=2)


def test_given_prices_need_a_model():
    with pytest.raises(ValueError, match=r"needs market\.price_model"):
        make_env(CASE.replace({"market.price_model": None})).reset(options={"price_per_mwh": CALM})
