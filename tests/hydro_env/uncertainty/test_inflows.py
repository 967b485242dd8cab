"""Inflow models against Monte Carlo, closed forms and statsmodels."""

import numpy as np
import pytest
from pydantic import TypeAdapter
from rivers import one_lake, play

from hydro_env.uncertainty.noise import keys_of, normals
from hydro_env.uncertainty.setup import AnyModel

SEASON = {"seasonal": {"01-01": 100, "01-12": 160}}
LOG = {"log_mean": 3, "log_spread": 0.5, "ar": [1.1, -0.3], "ma": [0.4], "noise": 0.4}
LINEAR = {"mean_m3s": SEASON, "spread_m3s": 6, "ar": [0.7], "ma": [0.3]}
SCORE = {"scores": [-1, 0, 2], "log_quantiles": [1, 2, 2.8], "ar": [0.6], "noise": 0.7}
YEARS = [
    {"start": f"{y}-01-01", "flows_m3s": {"a": [y % 7 + d for d in range(12)]}}
    for y in range(1990, 1995)
]
MODELS = {
    "arma": {"sites": {"a": LINEAR}},
    "sarima": {"sites": {"a": {**LINEAR, "period": 3, "seasonal_ar": [0.4]}}},
    "log-arma": {"sites": {"a": LOG, "b": LOG | {"ma": []}}, "correlation": [[1, 0.7], [0.7, 1]]},
    "score-arma": {"sites": {"a": SCORE | {"memory": [0.2], "memory_steps": [5]}}},
    "truncated-normal": {"sites": {"a": {"mean_m3s": 5, "spread_m3s": 8}}},
    "log-normal": {"sites": {"a": {"mean_m3s": SEASON, "spread_m3s": 40}}},
    "outcomes": {"sites": {"a": [[0, 5, 20]]}, "probabilities": [[0.2, 0.5, 0.3]]},
    "years": {"years": YEARS},
}


def model_of(kind, **changes):
    return TypeAdapter(AnyModel).validate_python(
        {"kind": kind, "step": "1 day", **MODELS[kind], **changes}
    )


def forecast_of(kind, horizon=6):
    process = model_of(kind).process("2001-01-01", 12)
    return process.forecast(process.draw(keys_of([5]))[1][3, :, 0], 3, horizon)


@pytest.mark.parametrize("kind", MODELS)
def test_forecast_moments_match_monte_carlo(kind):
    forecast = forecast_of(kind)
    paths = forecast.sample(200_000, seed=1).reshape(200_000, -1)
    spread = paths.std(0)
    assert (np.abs(paths.mean(0) - forecast.mean.ravel()) < 0.01 * spread).all()
    assert (np.abs(np.cov(paths.T) - forecast.covariance) < 0.03 * np.outer(spread, spread)).all()
    np.testing.assert_allclose(paths.T @ paths / len(paths), forecast.second_moments, rtol=0.02)
    factor = forecast.residual_form
    np.testing.assert_allclose(
        factor @ factor.T, forecast.covariance, atol=1e-8 * spread.max() ** 2
    )
    assert not np.triu(factor, 1).any()
    assert ((paths <= forecast.quantile(0.9).ravel()).mean(0) > 0.895).all()
    assert ((paths < forecast.quantile(0.9).ravel()).mean(0) < 0.905).all()


@pytest.mark.parametrize("kind", MODELS)
def test_episodes_average_to_the_usual_flows(kind):
    model = model_of(kind)
    paths = model.sample("2001-01-01", 12, count=40_000)
    errors = paths.mean(0) - model.process("2001-01-01", 12).usual_flows[1:]
    assert (np.abs(errors) < 0.025 * paths.std(0)).all()
    np.testing.assert_array_equal(model.sample("2001-01-01", 12, seed=7)[0], paths[7])


@pytest.mark.parametrize("kind", ["arma", "sarima", "log-arma", "score-arma"])
def test_forecasts_are_calibrated_on_episodes(kind):
    process = model_of(kind).process("2001-01-01", 12)
    flows, states = process.draw(keys_of(range(6000)))
    np.testing.assert_allclose(process.filter(flows[1:], 0, states[0]), states[1:], atol=1e-9)
    highs = np.array([process.forecast(state, 4, 3).quantile(0.8) for state in states[4].T])
    assert (flows[5:8] < highs.transpose(1, 2, 0)).mean(2) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("kind", ["arma", "sarima", "log-arma", "score-arma"])
def test_many_steps_at_once_are_the_steps_one_by_one(kind):
    process = model_of(kind).process("2001-01-01", 12)
    states = process.draw(keys_of(range(3)))[1][4]
    shocks = np.random.default_rng(0).standard_normal((5, process.sites, 3))
    for step, at_once in enumerate(process.following(states, shocks, 4), start=4):
        realisations, states = process.one_step(states, shocks[step - 4], step)
        np.testing.assert_array_equal(realisations, at_once)


def test_psi_weights_match_statsmodels_and_log_moments_their_closed_form():
    from statsmodels.tsa.arima_process import arma2ma

    forecast = forecast_of("log-arma")
    np.testing.assert_allclose(forecast.psi[::2, 0], arma2ma([1, -1.1, 0.3], [1, 0.4], 6))
    logs = 0.25 * forecast.loadings @ forecast.loadings.T
    mean = np.exp(3 + 0.5 * forecast.centre.ravel() + np.diag(logs) / 2)
    np.testing.assert_allclose(forecast.mean.ravel(), mean, rtol=1e-9)
    np.testing.assert_allclose(
        forecast.second_moments, np.outer(mean, mean) * np.exp(logs), rtol=1e-9
    )


def test_variants_scale_and_shift_the_seasons():
    model = model_of("log-normal")
    usual = model.process("2001-01-01", 12).usual_flows
    later = model.variant(scale=1.5, shift_days=3).process("2001-01-01", 12).usual_flows
    np.testing.assert_allclose(later[3:], 1.5 * usual[:-3])


def test_noise_is_standard_normal_and_independent_between_neighbouring_seeds():
    from scipy import stats

    draws = normals(keys_of(range(400)), 500)
    far = np.abs(normals(keys_of(range(4000)), 1000))
    counts = np.histogram(far, edges := [0, 0.1, 0.5, 1, 2, 3, 3.6, 3.8, 4.2, np.inf])[0]
    assert stats.chisquare(counts, far.size * 2 * np.diff(stats.norm.cdf(edges))).pvalue > 0.01
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < 0.01 > abs((draws[1:] * draws[:-1]).mean())


def test_inflows_do_not_depend_on_actions():
    inflows = {"shares": {"a": {"lake": 1}}, "model": model_of("arma")}
    case = one_lake({"calendar.step": "1 day", "inflows": inflows})
    closed, opened = (
        [i["inflow_m3s"] for i in play(case, lambda _, a=a: np.array([a]), 4)[2]] for a in (-1, 1)
    )
    np.testing.assert_array_equal(closed, opened)


def test_an_explosive_model_is_refused():
    with pytest.raises(ValueError, match="not stationary"):
        model_of("arma", sites={"a": LINEAR | {"ar": [1.01]}}).sample("2001-01-01", 3)
