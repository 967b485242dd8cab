"""`fit_prices` on records whose truth is known, and on real markets."""

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake
from scipy.signal import lfilter

import hydro_env
from hydro_env.uncertainty.noise import keys_of

DAYS = pd.date_range("2005-01-01", "2020-12-31")


def persistent(kept, seed, count=DAYS.size):
    shocks = np.random.default_rng(seed).standard_normal(count)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)


def daily(scores):
    season = 50 + 15 * np.cos(2 * np.pi * DAYS.day_of_year / 365.25)
    return pd.Series(
        season * np.where(DAYS.day_of_week < 5, 1.08, 0.8) * np.exp(0.4 * scores), DAYS
    )


def lag_1(paths):
    return np.corrcoef(paths[:, 1:].ravel(), paths[:, :-1].ravel())[0, 1]


def assert_like(model, prices):
    made = model.sample(prices.index[0], len(prices), 60, seed=5)[..., 0]
    real = prices.to_numpy()[None]
    assert made.mean() == pytest.approx(real.mean(), rel=0.05)
    ranges = [np.ptp(np.quantile(paths, [0.05, 0.95])) for paths in (made, real)]
    assert ranges[0] == pytest.approx(ranges[1], rel=0.2)
    of_each_record = [lag_1(path[None]) for path in made]
    assert np.mean(of_each_record) == pytest.approx(lag_1(real), rel=0.05)
    assert lag_1(made) == pytest.approx(lag_1(real), rel=0.25)  # more only if whole records differ
    return made


def test_seasons_weekdays_and_persistence_are_found_and_no_price_is_negative():
    prices = daily(persistent(0.9, 0))
    model = hydro_env.fit_prices(prices)
    made = pd.Series(assert_like(model, prices).mean(0), DAYS)
    assert made[DAYS.day_of_week > 4].mean() / made.mean() == pytest.approx(0.8, abs=0.02)
    assert made[DAYS.month == 1].mean() > 1.4 * made[DAYS.month == 7].mean()
    assert model.ar == pytest.approx(0.9, abs=0.03) and not model.failed_checks
    assert model.sample("2030-01-01", 365, 300).min() >= 0


def test_lone_spikes_and_negative_prices_are_kept():
    jumps = np.random.default_rng(1).choice([0, 400, -90], len(DAYS), p=[0.96, 0.01, 0.03])
    prices = daily(0.5 * persistent(0.95, 1)) + jumps
    made = assert_like(hydro_env.fit_prices(prices), prices)
    assert (made < 0).mean() == pytest.approx(0.03, rel=0.4)
    assert (made > 300).mean() == pytest.approx(0.01, rel=0.4)


def test_an_hourly_record_gives_a_weekly_model_the_shape_of_its_days():
    hours = pd.date_range("2018-01-01", "2020-12-31 23:00", freq="h")
    noise = persistent(0.99, 2, len(hours))
    prices = pd.Series(np.where(hours.hour.isin(range(8, 20)), 60, 20) + 4 * noise, hours)
    model = hydro_env.fit_prices(prices, step="1 week")
    case = one_lake({"calendar.step": "1 week", "market": {"price_model": model}})
    week, *_ = case.market.price_per_mwh.within(case.calendar.timeline)
    assert week.reshape(7, 24)[:, [3, 12]].mean(0) == pytest.approx([20, 60], rel=0.1)


def test_with_flows_a_case_has_low_prices_after_wet_months_as_its_record_did():
    flows = pd.Series(20 * np.exp(0.6 * persistent(0.9, 3)), DAYS, name="rain")
    wetness = np.log(flows).ewm(span=120).mean()
    wetness = (wetness - wetness.mean()) / wetness.std()
    prices = daily(-0.7 * wetness.to_numpy() + 0.7 * persistent(0.7, 4))
    inflows = {"shares": {"rain": {"lake": 1}}, "model": hydro_env.fit_inflows(flows, "log-arma")}
    changes = {"calendar.step": "1 day", "calendar.steps": 300, "inflows": inflows}
    found = []
    for given in (flows, None):
        market = {"price_model": hydro_env.fit_prices(prices, flows=given)}
        drawn = one_lake(changes | {"market": market}).process().draw(keys_of(range(2000)))[0]
        wet = pd.DataFrame(np.log(drawn[:, 0])).ewm(span=120).mean().iloc[-1]
        found.append(wet.corr(pd.Series(drawn[-1, 1]), method="spearman"))
    assert found == pytest.approx([-0.68, 0], abs=0.1)


def test_a_short_record_says_so():
    (sentence,) = hydro_env.fit_prices(daily(persistent(0.5, 0))[:200]).failed_checks
    assert "fewer than 2 years" in sentence


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[:20], {}, "needs 30 pairs of successive steps of 1 day"),
        (lambda x: 0 * x + 7, {}, "never changes"),
        (lambda x: pd.DataFrame({"a": x, "b": x}), {}, r"one column of prices; choose from \['a'"),
        (lambda x: x.to_numpy(), {}, "read_prices gives that"),
        (lambda x: x, {"step": "1 hour"}, "cannot give a model for steps of 1 hour"),
        (lambda x: x[:900], {"flows": daily(persistent(0.5, 1))[900:]}, "share at least a year"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(ValueError, match=message):
        hydro_env.fit_prices(change(daily(persistent(0.5, 0))), **options)


@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("brazil_southeast_weekly_marginal_cost.csv", None),
        ("nz_daily_spot_2021_2024.csv", "Benmore"),
    ],
)
def test_real_markets_pass_their_checks(data, file, column):
    prices = hydro_env.read_prices(data / "prices" / file, column=column)
    assert not hydro_env.fit_prices(prices).failed_checks
