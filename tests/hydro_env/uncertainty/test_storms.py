"""The kind storm-ar, against a plain loop, a Gaussian model that it contains, and Monte Carlo."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import hydro_env
from hydro_env.uncertainty.gaussian import LogArma
from hydro_env.uncertainty.noise import keys_of
from hydro_env.uncertainty.storms import StormAr

SCORES = [-2.0, 0.0, 2.0]
# Residuals with the spread 0.6, under an AR weight of 0.8, give standard normal scores.
GAUSSIAN_SITE = {
    "scores": SCORES,
    "score_quantiles": SCORES,
    "log_quantiles": [2.0, 3.0, 4.0],
    "ar": [0.8],
    "memory": [0.0],
    "memory_steps": [5],
    "bases": [-1, 1],
    "surges": [-1, 1],
    "residuals": [[[[-1.8, 1.8]] * 2] * 2],
}
TABLE = np.sort(np.random.default_rng(0).normal(0, 0.6, (4, 2, 2, 5)))
SKEWED_SITE = GAUSSIAN_SITE | {"ar": [0.7, -0.1], "memory": [0.2], "residuals": TABLE.tolist()}


def storms(site=SKEWED_SITE, names="a", **keys):
    sites = dict.fromkeys(names, site)
    return StormAr.model_validate({"step": "1 week", "sites": sites, **keys})


def test_the_recursion_is_its_equation():
    (site,) = storms().process("2001-01-01", 60).storms
    shocks = np.random.default_rng(1).normal(0, 1.5, 61)
    seasons = (np.arange(-1, 5) + 0.5) / 4
    grid = seasons, [-1, 1], [-1, 1], np.linspace(-3, 3, 5)
    table = RegularGridInterpolator(
        grid, TABLE[[3, 0, 1, 2, 3, 0]], bounds_error=False, fill_value=None
    )
    last, before, base, expected = 0.0, 0.0, 0.0, []
    for season, shock in zip(site.seasons, shocks, strict=True):
        residual = table([season, *np.clip([base, last - base], -1, 1), shock]).item()
        last, before = 0.7 * last - 0.1 * before + 0.2 * base + residual, last
        base += (last - base) / 5
        expected.append(last)
    scores, state = site.run(shocks[:, None], np.zeros((3, 1)))
    np.testing.assert_allclose(scores[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(state[:, 0], [last, before, base])
    np.testing.assert_allclose(
        site.shocks_behind(scores, np.zeros((3, 1)))[:, 0], shocks, atol=1e-9
    )


def test_with_gaussian_residuals_it_has_the_closed_forms_of_log_arma():
    correlation = [[1, 0.5], [0.5, 1]]
    site = {"log_mean": 3, "log_spread": 0.5, "ar": [0.8], "noise": 0.6}
    exact = LogArma.model_validate({"sites": dict.fromkeys("ab", site), "correlation": correlation})
    theirs = exact.process("2001-01-01", 8, "1 week")
    ours = storms(GAUSSIAN_SITE, "ab", correlation=correlation).process("2001-01-01", 8)
    np.testing.assert_allclose(ours.usual_flows, theirs.usual_flows, rtol=1e-6)
    first_logs = np.log(ours.draw(keys_of(range(8000)))[0][0])
    np.testing.assert_allclose(np.cov(first_logs), 0.25 * np.array(correlation), atol=0.02)

    found = ours.forecast(np.array([1.5, 0, -1, 0]), 2, 5)
    wanted = theirs.forecast(np.array([1.5, -1]), 2, 5)
    np.testing.assert_allclose(found.mean, wanted.mean, rtol=0.02)
    np.testing.assert_allclose(found.quantile(0.9), wanted.quantile(0.9), rtol=0.06)
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(wanted.covariance), rtol=0.2)
    np.testing.assert_allclose(ours.gaussian_approximation.recursion.weights[1:], 0.8, atol=0.03)
    np.testing.assert_allclose(ours.gaussian_approximation.score_spread, 1, atol=0.01)


def test_the_state_is_markov_and_follows_from_the_flows():
    process = storms().process("2001-01-01", 12)
    flows, states = process.draw(keys_of(range(20_000)))
    np.testing.assert_allclose(process.filter(flows[1:], 0, states[0]), states[1:], atol=1e-9)
    # Three steps ahead, 20% of the flows lie above the 80% quantile, whatever the earlier past.
    shocks = np.random.default_rng(0).standard_normal((3, 1, 20_000))
    drawn_again = process.following(states[6], shocks, 6)[-1, 0]
    for past in (flows[2, 0] > np.median(flows[2]), flows[6, 0] > np.median(flows[6])):
        above = flows[9, 0, past] > np.quantile(drawn_again[past], 0.8)
        assert above.mean() == pytest.approx(0.2, abs=0.015)


def test_a_forecast_agrees_with_its_samples_and_its_head():
    forecast = storms().process("2001-01-01", 40).forecast(np.array([1.0, 0.5, 0.2]), 3, 30)
    np.testing.assert_allclose(forecast.mean, forecast.sample(20_000).mean(0), rtol=0.04)
    np.testing.assert_allclose(forecast.head(2).mean, forecast.mean[:2])
    assert forecast.head(0).mean.shape == (0, 1) and forecast.head(0).covariance.shape == (0, 0)


def test_a_path_depends_on_its_seed_alone_and_survives_saving(tmp_path):
    model = storms(names="ab", correlation=[[1, 0.5], [0.5, 1]])
    paths = model.sample("2001-01-01", 20, 9, seed=4)
    np.testing.assert_array_equal(paths[3], model.sample("2001-01-01", 20, seed=7)[0])
    np.testing.assert_allclose(model.variant(scale=2).sample("2001-01-01", 20, 9, 4), 2 * paths)
    storms().save(tmp_path / "model.toml")
    changes = {"inflows.model": str(tmp_path / "model.toml")}
    changes |= {"calendar.step": "1 week", "calendar.steps": 5}
    assert hydro_env.load_case("folsom-v0", changes).inflows.model == storms()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ar": [1.1]}, "not stationary"),
        ({"bases": [1, -1]}, "increasing order"),
        ({"surges": [-1, 0, 1]}, "2 bases by 3 surges"),
        ({"residuals": [[[[0, 1], [0]]] * 2]}, "same number of shocks"),
        ({"residuals": [[[[1, -1]] * 2] * 2]}, "must not fall"),
        ({"log_quantiles": [1, 2]}, "same length"),
        ({"floor_m3s": 3}, "less than 0"),
    ],
)
def test_nonsense_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        storms(GAUSSIAN_SITE | change).sample("2001-01-01", 3)


def test_folsom_v1_differs_from_folsom_only_in_its_model():
    old, new = map(hydro_env.load_case, ("folsom-v0", "folsom-v1"))
    same = {"name": old.name, "description": old.description, "inflows.model": old.inflows.model}
    assert new.replace(same) == old and new.inflows.model.kind == "storm-ar"
    assert "failed_checks" not in old.to_dict()["inflows"]["model"]
