"""`read_prices` and `read_loads`."""

import pandas as pd
import pytest

from hydro_env import read_prices
from hydro_env.records import read_loads

pytestmark = pytest.mark.filterwarnings("ignore::hydro_env.records.RecordWarning")


def test_prices_come_per_mwh_with_their_currency(write):
    path = write(["Datum;Last (MW);Preis [ct/kWh]", "30.01.24;900;-1,5", "31.01.24;950;12,25"])
    prices = read_prices(path)
    assert prices.iloc[:, 0].to_dict() == {
        pd.Timestamp("2024-01-30"): -15,
        pd.Timestamp("2024-01-31"): 122.5,
    }
    assert read_prices(prices).equals(prices)
    assert read_loads(path).iloc[:, 0].tolist() == [900, 950]
    path = write(["date,price (NOK/MWh)", "2024-01-30,100", "2024-01-31,300"])
    assert read_prices(path).attrs["currency"] == "NOK"
    converted = read_prices(path, exchange_rate=0.1)
    assert converted.iloc[:, 0].tolist() == [10, 30] and "currency" not in converted.attrs


def test_a_long_day_has_25_prices(write):
    hours = pd.date_range("2023-10-29", periods=25, freq="h", tz="Europe/Paris")
    path = write(["time,price", *(f"{t:%F %R},{i}" for i, t in enumerate(hours))])
    prices = read_prices(path, time_zone="Europe/Paris")["price"]
    assert prices.to_dict() == {hour: i for i, hour in enumerate(hours)}


def test_a_load_is_not_taken_for_a_price(write):
    with pytest.raises(ValueError, match="'hourly_load' is no price"):
        read_prices(write(["date,hourly_load", "2024-01-30,100", "2024-01-31,300"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "count", "mean"),
    [
        ("brazil_southeast_weekly_marginal_cost.csv", {}, 861, 213.764),
        ("california_hourly_2010_2018.csv.gz", {}, 78707, 31.8255),
        ("epf_NP_hourly.csv.gz", {}, 52416, 31.4375),
        ("europe_daily_ember.csv", {"column": "Switzerland"}, 3926, 84.1449),
        ("france_epex_hourly_2005_2018.csv.gz", {}, 119942, 45.8797),
        ("nz_daily_spot_2021_2024.csv", {"column": "Benmore"}, 1461, 142.619),
    ],
)
def test_real_markets(data, file, options, count, mean):
    prices = read_prices(data / "prices" / file, **options).iloc[:, 0]
    assert (prices.count(), prices.mean()) == (count, pytest.approx(mean, rel=1e-5))
