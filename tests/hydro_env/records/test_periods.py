"""Rows of differing lengths: ranges, forward curves and lists of outages."""
# ruff: noqa: E501

import numpy as np
import pandas as pd
import pytest

from hydro_env import load_case
from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows

AVAILABLE = "outlets.out.turbine.available_m3s"


def flows(path, **options):
    return load_flows(path, Options(**options)).iloc[:, 0]


def test_a_season_s_volume_flows_in_that_season(files):
    read = flows(files / "range-season.csv")
    assert read.dropna().tolist() == pytest.approx([10] * 40)
    assert set(read.dropna().index.month) == {4, 5, 6, 7}


def test_a_range_starts_at_its_start_whatever_the_stamps(files):
    read = flows(files / "range-stamps-end.csv", stamps="end")
    assert (read.index[0], len(read)) == (pd.Timestamp("2021-03-15"), 24)


@pytest.mark.parametrize(
    "lines",
    [
        ["from,to,v", "2021-01-01,2021-01-31,31", "2021-02-01,2021-03-31,59"],
        ["period,v", "01.01.2021 - 31.01.2021,31", "01.02.2021 - 31.03.2021,59"],
        ["start,end,v", "2021-01,2021-01,31", "2021-02,2021-03,59"],
        ["du,au,v", "2021-01-01,2021-02-01,31", "2021-02-01,2021-03-31,59"],
        ["from,to,v", "2021-01-01 00:00,2021-01-10 23:59,10", "2021-01-11 00:00,2021-04-01 00:00,80"],
        ["from,to,v", "2021-01-01,2021-01-31,30", "2021-01-31,2021-03-02,30", "2021-03-02,2021-04-01,30"],
    ],
)  # fmt: skip
def test_spellings_of_ranges_over_a_quarter(write, lines):
    read = load_flows(write(lines), Options(unit="hm3"))
    assert read["v"].tolist() == pytest.approx([1 / 0.0864] * len(read))
    count, unit = read.attrs["step"].split()
    end = read.index[-1] + pd.DateOffset(**{unit.rstrip("s") + "s": int(count)})
    assert (read.index[0], end) == (pd.Timestamp("2021-01-01"), pd.Timestamp("2021-04-01"))


def test_a_workbook_s_midnight_is_a_time_and_no_whole_day(tmp_path):
    hours = pd.date_range("2021-06-14", periods=25, freq="h")
    table = pd.DataFrame({"from": hours[:-1], "to": hours[1:], "inflow (m3)": 3600})
    table.to_excel(tmp_path / "hours.xlsx", index=False)
    assert flows(tmp_path / "hours.xlsx").tolist() == [1] * 24


def test_other_dates_beside_a_record_are_no_ranges(write):
    for header, row in (
        ("date,record start,record end", "2021-01-0{0},1950-01-01,2024-01-01"),
        ("start,end", "2021-01-01 00:{0}0,2021-01-01 00:{0}0"),
    ):
        rows = [f"{row.format(i)},{i}.5" for i in (1, 2, 3)]
        assert flows(write([f"{header},flow m3/s", *rows])).tolist() == [1.5, 2.5, 3.5]


def test_a_forward_curve_holds_until_its_next_date(files, prices):
    path = files / "forward-curve.csv"
    curve = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
    days = pd.date_range("2027-01-04", "2030-12-31")
    assert np.array_equal(prices(path, "2027-01-04", len(days), "1 day"), curve.asof(days))
    with pytest.raises(ValueError, match="no value covers the step from 2031-01-01"):
        prices(path, "2030-12-31", 2, "1 day")


def test_a_curve_by_the_names_of_its_products(write, prices):
    path = write(["product,price", "Q3 2027,1", "Q4 2027,2", "Cal 2028,3", "Cal 2029,4"])
    assert prices(path, "2027-07-01", 10, "3 months").tolist() == [1, 2] + [3] * 4 + [4] * 4


def test_months_then_quarters_are_a_curve_but_a_gap_is_a_gap(write, prices):
    months = ["2027-01", "2027-02", "2027-03", "2027-04", "2027-07", "2027-10"]
    path = write(["month,price", *(f"{month},{i}" for i, month in enumerate(months))])
    assert prices(path, "2027-01-01", 12, "1 month").tolist() == [0, 1, 2, *np.repeat([3, 4, 5], 3)]
    days = pd.date_range("2027-01-01", periods=9).union(pd.date_range("2027-06-01", periods=9))
    path = write(["date,price", *(f"{day:%F},{day.day}" for day in days)])
    with pytest.raises(ValueError, match=r"`hold = true`.*`outside`"):
        prices(path, "2027-02-01", 1, "1 day")
    assert prices(path, "2027-02-01", 1, "1 day", hold=True) == 9
    assert prices(path, "2027-02-01", 1, "1 day", outside=4) == 4


@pytest.fixture
def plant(river):
    """A plant of 80 m3/s with a list of outages."""

    def plant(path, start, steps, step="1 day", zone=None):
        changes = {AVAILABLE: {"file": str(path)}, "outlets.out.turbine.flow_m3s": 80}
        return river(start, steps, step, zone, changes)

    return plant


def available(case):
    return list(case.outlets["out"].turbine.available_m3s.values)


def test_outages_limit_a_plant_only_while_they_last(files, plant, tmp_path):
    case = plant(files / "outages.csv", "2027-01-01", 365)
    expected = pd.Series(80.0, pd.date_range("2027-01-01", periods=365))
    expected["2027-03-01":"2027-03-15"], expected["2027-08-02":"2027-08-09"] = 0, 50
    assert available(case) == expected.tolist()
    case.save(tmp_path / "saved.toml")
    assert load_case(tmp_path / "saved.toml") == case
    # A smaller plant, in weeks that an outage covers in part.
    changes = {"calendar.start": "2027-03-15", "calendar.step": "1 week", "calendar.steps": 22}
    weeks = available(case.replace(changes | {"outlets.out.turbine.flow_m3s": 35}))
    assert weeks == pytest.approx([30] + [35] * 21)


@pytest.mark.parametrize(
    "lines",
    [
        ["start,end,available (m3/s)", "2027-03-27 12:00,2027-03-28 06:00,0"],
        ["Start date,Start time,End date,End time,m3/s", "27.03.2027,12:00,28.03.2027,06:00,0"],
        ["from,to,available (m3/s)", "2027-03-27T11:00Z,2027-03-28T06:00+02:00,0"],
        ["from,to,available (m3/s)", "46473.5,46474.25,0"],
    ],
)
def test_an_outage_through_a_clock_change(write, plant, lines):
    hours = available(plant(write(lines), "2027-03-27", 36, "1 hour", "Europe/Oslo"))
    assert hours == [80] * 12 + [0] * 17 + [80] * 7


def test_a_second_column_of_dates_may_be_the_ends(write, plant):
    rows = ["2027-03-01,2027-03-15,0", "2027-08-02,2027-08-09,50"]
    with pytest.raises(ValueError, match="'back' may say when each row ends"):
        plant(write(["out,back,available (m3/s)", *rows]), "2027-03-01", 60)


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ("2027-03-10,2027-03-20,5", "2027-03-10 is a duplicated date"),
        ("2027-04-10,2027-04-02,5", "line 3: it ends before it starts"),
        ("2027-04-10,,5", "line 3: '' is not a date"),
        ("2027-04-10,2027-04-12,", "line 3: it does not say how much"),
    ],
)
def test_a_doubtful_outage_is_refused(write, plant, row, says):
    with pytest.raises(ValueError, match=says):
        plant(write(["from,to,available (m3/s)", "2027-03-01,2027-03-15,0", row]), "2027-03-01", 60)
