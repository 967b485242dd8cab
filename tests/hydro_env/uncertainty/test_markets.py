"""Markov prices as series of the joint process, against enumeration and Monte Carlo."""

import numpy as np
import pytest
from small_rivers import SPIKES, optimum, small_river

import hydro_env
from hydro_env.envs.single import RiverEnv
from hydro_env.uncertainty.noise import keys_of

TIMINGS = ("decision-first", "inflow-first")
RAIN = {
    "inflows.shares": {"rain": {"lake": 1}},
    "inflows.model": {"kind": "outcomes", "sites": {"rain": [[0, 30]]}},
}
THREE_STATES = {
    "kind": "markov",
    "factors": [[1, 1, 0.5, 1, 1], [1, 1, 2, 1, 3], -0.5],  # two are often told apart by nothing
    "transition": [[0.7, 0.2, 0.1], [0.1, 0.9, 0], [0.3, 0.3, 0.4]],
    "initial": [0.5, 0.3, 0.2],
}


def spikes(timing="decision-first", **changes):
    return hydro_env.load_case(SPIKES, {"calendar.timing": timing, **changes})


def rainy(timing):
    prices = {"market.price_model": THREE_STATES, "market.price_per_mwh": [40, 0, 38, 40, 36]}
    return spikes(timing, **RAIN, **prices)


@pytest.mark.parametrize("timing", TIMINGS)
def test_brute_force_finds_the_known_optimum(timing):
    assert optimum(spikes(timing)) == pytest.approx(381541.81, rel=2e-4)


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_step_pays_the_price_that_its_observation_shows(timing):
    env, seen = RiverEnv(spikes(timing)), set()
    for seed in range(8):
        observation, _ = env.reset(seed=seed)
        for written in (40, 42, 38, 40):
            now = env.codec.decode(observation)
            observation, reward, *_ = env.step(env.codec.to_action([25]).astype(np.float32))
            assert reward == pytest.approx(25 * 24 * now.price_per_mwh, rel=1e-5)
            assert now.price_per_mwh == pytest.approx(written * [0.8, 2.5][int(now.price_state[1])])
            seen.add(now.price_state[1])
    assert seen == {0, 1}


def test_a_seed_keeps_its_inflows_and_under_both_timings_its_prices():
    keys = keys_of(range(50))
    plain = spikes(**RAIN, **{"market.price_model": None}).process().draw(keys)[0]
    first, second = (rainy(timing).process().draw(keys)[0] for timing in TIMINGS)
    assert (first[:, :1] == plain).all() and (first[1:, :2] == second[1:, :2]).all()
    assert abs(np.corrcoef(first[1:, 0].ravel(), first[1:, 1].ravel())[0, 1]) < 0.2


@pytest.mark.parametrize("timing", TIMINGS)
def test_draws_follow_the_listed_paths_and_filter_to_their_states(timing):
    process = rainy(timing).process()
    paths, path_states, chances = process.every_path(10_000)
    drawn, states = process.draw(keys_of(range(20_000)))
    assert chances.sum() == pytest.approx(1) and process.every_path(100) is None
    assert (process.filter(drawn, -1) == states).all()
    assert (process.filter(paths[1:], 0, path_states[0]) == path_states[1:]).all()
    assert paths[1:] @ chances == pytest.approx(process.usual_flows[1:])
    assert drawn[1:].mean(2) == pytest.approx(process.usual_flows[1:], rel=0.03, abs=0.02)


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_forecast_is_the_law_of_the_paths_through_its_state(timing):
    process = rainy(timing).process()
    paths, states, chances = process.every_path(10_000)
    state = states[1, :, len(chances) // 2]
    odds = chances * (states[1] == state[:, None]).all(0)
    later, odds = paths[2:].reshape(-1, len(odds)), odds / odds.sum()
    forecast = process.forecast(state, 1, 4)
    assert forecast.mean.ravel() == pytest.approx(later @ odds)
    assert forecast.covariance == pytest.approx(np.cov(later, aweights=odds, ddof=0), abs=1e-9)
    upper = np.quantile(later, 0.83, axis=1, weights=odds, method="inverted_cdf")
    assert forecast.quantile(0.83).ravel() == pytest.approx(upper)

    many = np.repeat(state[:, None], 20_000, axis=1)
    shocks = np.random.default_rng(0).standard_normal((process.shock_size, 20_000))
    stepped, after = process.one_step(many, shocks, 1)
    assert (process.filter(stepped[None], 1, many)[0] == after).all()
    assert stepped.mean(1) == pytest.approx(forecast.mean[0], rel=0.03, abs=0.02)
    assert forecast.sample(20_000).mean(0) == pytest.approx(forecast.mean, rel=0.03, abs=0.02)


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_fork_keeps_the_known_price_and_draws_the_later_ones(timing):
    env = RiverEnv(spikes(timing))
    now, action = env.codec.decode(env.reset(seed=3)[0]), np.zeros(1, np.float32)
    forks = [env.fork(seed).step(action) for seed in range(30)]
    assert {reward for _, reward, *_ in forks} == {env.step(action)[1]}
    following = {round(env.codec.decode(fork[0]).price_per_mwh, 3) for fork in forks}
    assert following == {33.6, 105} and round(now.price_per_mwh) in (32, 100)


def test_a_price_model_survives_the_tables_of_a_file():
    priced = small_river(5, prices=True)
    assert priced.market.price_model and hydro_env.load_case(priced.to_dict()) == priced


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("transition", [[0.8, 0.1], [0.5, 0.5]], "price_model: row 1 of transition must sum to 1"),
        ("transition", [[1.2, -0.2], [0.5, 0.5]], "price_model.transition"),
        ("transition", [[1, 0]], "transition needs a row for each of 2 factors"),
        ("transition", [0.5, 0.5], "price_model.transition: must be a matrix"),
        ("transition", [[[1, 0], [0, 1]]] * 2, "price_model: transition needs one matrix, or one"),
        ("initial", [0.7, 0.2], "price_model: initial must sum to 1, not 0.9"),
        ("initial", [1], "initial needs a chance for each of 2 factors"),
        ("factors", [[1, 2], 2], "price_model.factors.0: 2 values for 5 steps"),
    ],
)
def test_bad_input_names_its_key(key, value, message):
    with pytest.raises(ValueError, match=message):
        spikes(**{f"market.price_model.{key}": value})
