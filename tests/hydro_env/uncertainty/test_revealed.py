"""Forecasts of a set skill, for every kind with shocks: calibrated, Markov, and with no leak."""

import numpy as np
import pytest
from scipy.stats import chisquare

import hydro_env
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of

KNOWN, STEPS, KEYS = [0.9, 0.6, 0.6, 0.2], 7, keys_of(range(20_000))
_STORMS = {
    "scores": [-2.0, 0.0, 2.0],
    "score_quantiles": [-2.0, 0.0, 2.0],
    "log_quantiles": [2.0, 3.0, 4.0],
    "ar": [0.7, -0.1],
    "memory": [0.2],
    "memory_steps": [5],
    "bases": [-1, 1],
    "surges": [-1, 1],
    "residuals": np.sort(np.random.default_rng(0).normal(0, 0.8, (4, 2, 2, 5))).tolist(),
}
_LOGS = {"log_mean": 3, "log_spread": 0.5, "ar": [0.7], "ma": [0.3], "noise": 0.6}
_PAIR = {"correlation": [[1, 0.6], [0.6, 1]]}
MODELS = {
    "log-arma": {"sites": {"a": _LOGS, "b": _LOGS | {"ar": [0.2]}}, **_PAIR},
    "storm-ar": {"step": "1 day", "sites": {"a": _STORMS, "b": _STORMS}, **_PAIR},
    "truncated-normal": {"sites": {"a": {"mean_m3s": 20, "spread_m3s": 15}}},
    "outcomes": {
        "sites": {"a": [[30, 0, 90, 30]], "b": [[5, 1, 2, 5]]},
        "probabilities": [[0.2, 0.3, 0.1, 0.4]],
    },
}
every_kind = pytest.mark.parametrize("kind", MODELS)


def river(kind="log-arma", known=KNOWN, timing="decision-first", **inflows):
    inflows = {"model": {"kind": kind, **MODELS.get(kind, {})}, **inflows}
    inflows["shares"] = {site: {"lake": 1} for site in inflows["model"].get("sites", "a")}
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-01-01", "step": "1 day", "steps": STEPS, "timing": timing},
            "market": {"price_per_mwh": 0},
            "reservoirs": {"lake": {"capacity_hm3": 10, "initial_hm3": 5}},
            "outlets": {"gate": {"from": "lake", "spillway_m3s": 50}},
            "inflows": inflows | ({"forecast": {"known": known}} if known is not None else {}),
        }
    )


def assert_reveals_its_shares(process, states, shocks):
    """The revealed part is the shock's regression on all that was shown so far, and no more."""
    revealed = process.split(states[1])[1]
    shown = np.vstack([states[0], states[1], np.ones(len(KEYS))]).T
    for lead, share in enumerate([*KNOWN, 0]):
        rest = shocks[2 + lead] - (revealed[lead] if share else 0)
        np.testing.assert_allclose(rest.var(1), 1 - share, rtol=0.04)
        explained = shown @ np.linalg.lstsq(shown, rest.T)[0]
        assert (explained.var(0) < 0.003 * (1 - share)).all()


@every_kind
def test_a_seed_keeps_its_inflows_and_reveals_exactly_its_shares(kind):
    process = river(kind).process()
    flows, states = process.draw(KEYS)
    blind_flows, blind_states = river(kind, None).process().draw(KEYS)
    np.testing.assert_array_equal(flows, blind_flows)
    np.testing.assert_array_equal(states[:, : process.base.state_size], blind_states)
    np.testing.assert_array_equal(process.draw(KEYS[7:8])[1], states[..., 7:8])
    assert_reveals_its_shares(process, states, process.base.shocks_of(KEYS))
    last = process.split(states[-1])[1]
    np.testing.assert_allclose(last.var(2).T, np.broadcast_to(KNOWN, last.shape[1::-1]), rtol=0.04)


@every_kind
def test_forecasts_have_flat_rank_histograms_at_every_lead(kind):
    process, random = river(kind).process(), np.random.default_rng(0)
    flows, states = process.draw(KEYS[:600])
    members = np.array([process.forecast(s, 1, 6).sample(9, random)[..., 0] for s in states[1].T])
    truth = flows[2:, 0].T[:, None]
    ranks = (members < truth).sum(1) + random.integers(1 + (members == truth).sum(1))
    for of_lead in ranks.T:
        assert chisquare(np.bincount(of_lead, minlength=10)).pvalue > 1e-3


@every_kind
@pytest.mark.parametrize("age", [0, 2])
def test_stepping_on_from_a_state_gives_the_law_of_its_forecast(kind, age):
    process = river(kind).process()
    flows, states = process.draw(KEYS[:1])
    state = process.filter(flows[1 : 1 + age], 0, states[0])[-1] if age else states[0]
    forecast = process.forecast(state[:, 0], age, 5)
    paths, after = process.onward(state.repeat(20_000, 1), age, 5)
    spread = np.sqrt(np.diag(forecast.covariance)).reshape(forecast.shape)
    assert (abs(paths.mean(2) - forecast.mean) <= 0.06 * spread + 1e-9).all()
    np.testing.assert_allclose(paths.std(2), spread, rtol=0.1, atol=0.2)
    ensemble = process.ensemble(state, age, 5, members=1024)[..., 0]
    assert (abs(ensemble.mean(2) - forecast.mean) <= 0.06 * spread + 0.02).all()
    renewed = process.split(after[-1])[1].var(2)[:, 0]
    np.testing.assert_allclose(renewed, KNOWN, rtol=0.04)


@every_kind
def test_given_flows_get_forecasts_of_the_same_skill(kind):
    process, other_keys = river(kind).process(), KEYS + np.uint64(10**6)
    flows, states = process.base.draw(KEYS)
    drawn = process.reveal(flows[1:], 0, other_keys, states[0])
    shocks = process.base.shocks_behind(flows[1:], 0, states[0])
    np.testing.assert_allclose(process.base.following(states[0], shocks, 0), flows[1:], atol=1e-6)
    on_from_them = process.onward(drawn[0], 1, 4)[0]
    own_states = process.draw(KEYS)[1][1]
    wanted = process.onward(own_states, 1, 4)[0]
    for found, own, truth in zip(on_from_them[:, 0], wanted[:, 0], flows[2:, 0], strict=False):
        assert found.mean() == pytest.approx(truth.mean(), rel=0.03)
        correlations = np.corrcoef([truth, found, own])[0]
        assert correlations[1] == pytest.approx(correlations[2], abs=0.03)


def test_without_news_a_forecast_runs_out_and_the_plain_law_returns():
    process = river().process()
    flows, states = process.draw(KEYS[:1])
    aged = process.filter(flows[1:], 0, states[0])
    np.testing.assert_array_equal(process.split(aged[0])[1][:3], process.split(states[0])[1][1:])
    plain = process.base.forecast(aged[3, : process.base.state_size, 0], 4, 3)
    np.testing.assert_allclose(process.forecast(aged[3, :, 0], 4, 3).covariance, plain.covariance)
    np.testing.assert_allclose(process.forecast(aged[3, :, 0], 4, 3).mean, plain.mean)


@every_kind
def test_all_ones_reveal_the_whole_future(kind):
    process = river(kind, [1] * STEPS).process()
    flows, states = process.draw(KEYS[:1])
    forecast = process.forecast(states[0, :, 0], 0, STEPS)
    np.testing.assert_allclose(forecast.mean, flows[1:, :, 0], rtol=1e-9)
    np.testing.assert_allclose(forecast.covariance, 0, atol=1e-12)


def test_a_forecast_that_tells_nothing_new_leaves_the_process_as_it_is():
    assert river(known=[0, 0]).process() is river(known=None).process()
    assert river(known=[0.3], timing="inflow-first").process() is river(known=None).process()
    assert river(known=[0, 0.5, 0], timing="inflow-first").process().known.tolist() == [0.5]


def test_a_fork_keeps_what_was_revealed():
    (episode,) = Launcher(river(known=[1, 1])).launch(KEYS[:1])
    fork = episode.with_new_future(seed=1)
    np.testing.assert_allclose(fork.realisations[:3], episode.realisations[:3])
    assert not np.isclose(fork.realisations[3:], episode.realisations[3:]).any()
    foreseen = fork.codec.case.process().forecast(fork.model_states[3, :, 0], 3, 2).mean
    np.testing.assert_allclose(foreseen, fork.realisations[4:6, :, 0])


def test_branches_list_every_path_once_with_its_probability():
    model = {"kind": "outcomes", "sites": {"a": [[0, 7, 9]]}, "probabilities": [[0.8, 0, 0.2]]}
    process = river(known=[1, 1], model=model).process()
    odds, states = process.first_branches()
    nodes = [((), chance, state) for chance, state in zip(odds, states.T, strict=True)]
    for step in range(STEPS):
        nodes = [
            ((*path, flow), so_far * chance, after)
            for path, so_far, state in nodes
            for odds, flows, states in [process.branches(state, step)]
            for chance, flow, after in zip(odds, flows[0], states.T, strict=True)
        ]
    assert len({path for path, _, _ in nodes}) == len(nodes) == 2**STEPS
    for path, chance, _ in nodes:
        assert chance == pytest.approx(0.8 ** path.count(0) * 0.2 ** path.count(9))
    assert not river(known=[1, 0.5], model=model).process().is_finite


YEARS = {"kind": "years", "years": [{"start": "2001-01-01", "flows_m3s": {"a": [1] * STEPS}}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"known": [0.5, 0.7]}, "must not rise with the lead, as from 0.5 to 0.7"),
        ({"known": [87]}, "inflows.forecast.known.*less than or equal to 1"),
        ({"known": []}, "inflows.forecast.known: must list a share"),
        ({"known": 0.5}, "inflows.forecast.known: must list a share"),
        ({"model": YEARS}, 'the kind "years" has no shocks'),
    ],
)
def test_bad_forecasts_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        river(**keys)


def test_a_new_step_needs_new_shares():
    with pytest.raises(ValueError, match=r"inflows\.forecast\.known: its values are for steps of"):
        river().replace({"calendar.step": "1 week"})
    weekly = river().replace({"calendar.step": "1 week", "inflows.forecast.known": [0.4]})
    assert weekly.process().leads == 1
