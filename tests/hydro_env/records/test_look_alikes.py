"""The files in `files/`, each of which stands for a way to be misread."""

import json
from pathlib import Path

import pandas as pd
import pytest

import evaluation
from evaluation.cli.options import Reading
from evaluation.cli.replay import Replay
from hydro_env import load_case
from hydro_env.records.options import Options
from hydro_env.records.reading import load_columns, load_flows

EXPECTED = pd.read_csv(Path(__file__).parent / "files/expected.csv").fillna("")
# What settles each file that is refused; None where only the file itself can be mended.
REFUSED = {
    "month-rows.csv": {"duplicates": "last"},
    "month-rows.zip": {"duplicates": "last"},
    "local-midnight-in-utc.csv": {"time_zone": "Europe/Berlin"},
    "appended-semicolons.csv": None,
    "unquoted-thousands.csv": None,
}


@pytest.mark.parametrize("row", list(EXPECTED.itertuples()), ids=EXPECTED.file)
def test_flows(files, row):
    options = json.loads(row.options)
    if row.file in REFUSED:
        with pytest.raises(ValueError, match=row.or_a_refusal_that_names):
            load_flows(files / row.file, Options(**options))
        if REFUSED[row.file] is None:
            return
    flows = load_flows(files / row.file, Options(**options, **REFUSED.get(row.file, {}))).iloc[:, 0]
    assert (flows.count(), flows.mean()) == pytest.approx((row.count, row.mean_m3s), abs=1e-5)
    assert row.first_date in ("", f"{flows.index[0]:%F}")


def test_negative_flows_are_read(files):
    path = files / "net-inflows-often-negative.csv"
    assert load_flows(path, Options())["flow_m3s"].tolist() == pd.read_csv(path).flow_m3s.tolist()


def test_intervals(files, prices):
    assert prices(files / "price-intervals.csv", "2021-02-14", 48).mean() == pytest.approx(
        44.9246, abs=1e-4
    )


def test_a_file_in_utc_asks_for_the_case_s_zone(files, prices):
    path, zone = files / "price-in-gmt.csv", "America/Los_Angeles"
    assert prices(path, "2021-02-01", 48, zone=zone, column="MW")[0] == 41.32
    assert prices(path, "2021-02-01", 48, time_zone=zone, column="MW")[0] == 41.32
    with pytest.raises(ValueError, match=r"UTC.*set calendar\.time_zone"):
        prices(path, "2021-02-01T08:00", 24, column="MW")


def test_a_local_clock(files, prices):
    path = files / "price-local-clock.csv"
    assert prices(path, "2021-03-27", 47, zone="Europe/Copenhagen").mean() == pytest.approx(
        246.943, abs=1e-3
    )
    with pytest.raises(ValueError, match=r"2021-03-28 02:00.*clock change.*calendar\.time_zone"):
        prices(path, "2021-03-27", 47)


@pytest.mark.parametrize("file", ["price-hour-ending.csv", "price-per-kwh.csv"])
def test_the_first_hour_costs_60(files, prices, file):
    assert prices(files / file, "2021-07-13", 120)[:2] == pytest.approx([60, 70.41])


def test_another_currency_is_refused(files, prices):
    with pytest.raises(ValueError, match="in NOK, but the case's currency is EUR"):
        prices(files / "price-other-currency.csv", "2021-07-13", 2, currency="EUR")
    assert prices(files / "price-other-currency.csv", "2021-07-13", 1, currency="kr") == 60


@pytest.mark.parametrize("key", ["max_hm3", "max_taf"])
def test_a_limit_is_converted(files, river, key):
    limits = {key: {"file": str(files / "limit-in-1000-acre-feet.csv")}, "price_per_hm3": 1}
    case = river("2001-03-01", 1, "1 day", changes={"reservoirs.lake.limits": limits})
    assert case.reservoirs["lake"].limits.max_hm3.values == pytest.approx([120.5 * 1.2334818])


def test_the_unit_of_the_flows_is_not_that_of_the_storages(files):
    options = Options(unit="taf/day", column="inflow")
    read = load_columns(files / "storage-in-hm3.csv", options, "volume", {"lake": "storage"}, "taf")
    assert read["lake"].iloc[0] == 90.5


@pytest.mark.parametrize(
    ("name", "expected", "score"),
    [
        ("clock-change-autumn", [10, 20, 30, 40, 50, 60], 210),
        ("clock-change-spring", [10, 20, 30, 40, 50, 60], 210),
        ("hours-then-quarters", [10, 10, 20, 20], 60),
        ("price-of-minus-999", [10, -999, 30, -5, 50, 60], 150),
    ],
)
def test_cases(files, name, expected, score):
    case = load_case(files / f"{name}.toml")
    assert list(case.market.price_per_mwh.values) == expected
    best = evaluation.compare(case, ["oracle"], 1, 0, workers=1).episodes["score"].item()
    assert best == pytest.approx(score)


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (
            ["price-in-gmt.csv", "--time-zone", "America/Los_Angeles"],
            ["from 2021-02-01 to", "quantity: price", "clock: UTC"],
        ),
        (["price-hour-ending.csv"], ["120 steps of 1 hour from 2021-07-13 to", "end of its step"]),
        (["price-per-kwh.csv"], ["in money per kWh", "the currency is EUR", "mean per MWh"]),
        (["price-local-clock.csv"], ["if the clocks changed then, give the time_zone"]),
        (["limit-in-1000-acre-feet.csv"], ["quantity: volume", "in 1000 acre-feet", "mean hm3"]),
        (["storage-in-hm3.csv", "--column", "storage"], ["quantity: volume"]),
        (["dated-rows-in-header.csv"], ["dated lines of the header: lines 5, 6, 9"]),
    ],
)
def test_inspect_shows_what_was_understood(cli, files, arguments, shown):
    printed = cli("inspect", files / arguments[0], *arguments[1:])
    assert [text for text in shown if text not in printed] == []


@pytest.mark.parametrize(
    ("header", "quantity", "mean"),
    [
        ("release (l/s)", "flow", "0.002"),
        ("demand (cfs)", "flow", "0.0566"),
        ("load (GW)", "power", "2,000"),
        ("max storage (km3)", "volume", "2,000"),
        ("tailwater (cm)", "level", "0.02"),
        ("evaporation (inches)", "evaporation", "50.8"),
        ("penalty (EUR/m3)", "water-price", "2,000,000"),
        ("share (%)", "number", "0.02"),
    ],
)
def test_inspect_knows_every_quantity(cli, write, header, quantity, mean):
    rows = ["2003-01-01,1.5", "2003-01-02,2", "2003-01-04,2.5", "Total,6"]
    printed = cli("inspect", write([f"date,{header}", *rows]))
    shown = [f"quantity: {quantity}", f"{header}: in ", "clock: days", "4 steps of 1 day", mean]
    shown += ["1 missing values in 1 gaps", "left out below the table: line 5"]
    assert [text for text in shown if text not in printed] == []


def test_a_replay_starts_from_the_storage_in_the_header_s_unit(files):
    reading = Reading(unit="taf/day", column=["inflow"])
    replay = Replay(
        inflows=[str(files / "storage-in-hm3.csv")],
        storages=["storage"],
        model="case",
        reading=reading,
    )
    case = load_case(
        files / "dated-prices/c.toml", {"calendar.start": "2001-03-02", "market.price_per_mwh": 1}
    )
    (year,) = replay.apply(case)[0].inflows.source.years
    assert year.initial_hm3["upper"] == 90.5
