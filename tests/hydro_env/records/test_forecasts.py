"""`read_forecasts`: the same ensembles in every layout, and the doubts that a file can leave."""

import warnings

import numpy as np
import pandas as pd
import pytest

from hydro_env import read_forecasts
from hydro_env.spec import CFS_M3S

ISSUES, LEADS, DAY = pd.date_range("2021-01-30", periods=3), np.arange(1, 5), pd.Timedelta(days=1)
FLOWS = np.random.default_rng(0).uniform(5, 50, (3, 4, 24)).round(2)  # as many members as hours
LONG = pd.DataFrame(
    {"flow (m3/s)": FLOWS.ravel()},
    pd.MultiIndex.from_product(
        [ISSUES, LEADS, range(1, 25)], names=["issued", "lead_day", "member"]
    ),
).reset_index()
DATED = LONG.assign(date=LONG["issued"] + LONG["lead_day"] * DAY)


def wide(table, rows, across, name="{}"):
    return table.pivot(index=rows, columns=across, values="flow (m3/s)").rename(columns=name.format)


NEXT, M3S = {"lead_one": "next"}, {"unit": "m3/s"}
LAYOUTS = {
    "long": (LONG, NEXT),
    "long, from lead 0": (
        LONG.assign(issued=LONG["issued"] + DAY, lead_day=LONG["lead_day"] - 1),
        {},
    ),
    "two dates": (DATED.drop(columns="lead_day"), {}),
    "two dates and leads": (DATED.rename(columns={"issued": "a", "date": "b"}), {}),
    "valid dates": (DATED.drop(columns="issued").rename(columns={"date": "valid"}), NEXT),
    "hours": (
        LONG.assign(lead_day=24 * LONG["lead_day"]).rename(columns={"lead_day": "lead_hours"}),
        NEXT,
    ),
    "leads with units": (
        LONG.assign(lead_day=LONG["lead_day"] * DAY).rename(columns={"lead_day": "horizon"}),
        NEXT,
    ),
    "members across": (wide(LONG, ["issued", "lead_day"], "member").reset_index(), NEXT | M3S),
    "named members": (
        wide(DATED, ["date", "issued"], "member", "m{} (m3/s)").assign(observed=1.5).reset_index(),
        {},
    ),
    "a member like a unit": (wide(DATED, ["date", "issued"], "member", "m{}").reset_index(), M3S),
    "leads across": (
        wide(LONG, ["issued", "member"], "lead_day", "day {}").reset_index(),
        NEXT | M3S,
    ),
    "bare leads across": (
        wide(LONG, ["issued", "member"], "lead_day").reset_index(),
        NEXT | M3S | {"lead_unit": "day"},
    ),
    "two stations": (
        pd.concat([LONG.assign(station="A"), LONG.assign(station="B", **{"flow (m3/s)": 1.0})]),
        NEXT | {"where": {"station": "A"}},
    ),
}


def check(forecasts, flows=FLOWS):
    issued, lead = (forecasts.index.get_level_values(level) for level in ("issued", "lead"))
    assert list(issued + lead) == [issue + k * DAY for issue in ISSUES for k in LEADS]
    np.testing.assert_allclose(forecasts.to_numpy(), flows.reshape(12, -1))
    assert forecasts.attrs["step"] == "1 day"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_ensembles(write, layout):
    table, options = LAYOUTS[layout]
    check(read_forecasts(write(table.to_csv(index=False)), **options))
    check(read_forecasts(table, **options))


def test_both_columns_of_dates_are_read_in_the_same_order(write):
    one = DATED[DATED["issued"] == ISSUES[2]].assign(date=lambda t: t["date"] + 10 * DAY)
    text = one.drop(columns="lead_day").to_csv(
        index=False, date_format="%d.%m.%Y", sep=";", decimal=","
    )
    assert read_forecasts(write(text)).index[0] == (ISSUES[2], 11 * DAY)


@pytest.mark.parametrize("has_dates", [False, True])
def test_netcdf(tmp_path, has_dates):
    with warnings.catch_warnings(action="ignore"):
        import netCDF4
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        for name, values, unit in (
            ("time", [0, 1, 2], "days since 2021-01-30"),
            ("step", 24 * LEADS, "hours"),
            ("number", range(24), "1"),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "i4", name)[:] = list(values)
            file[name].units = unit
        file["time"].standard_name = "forecast_reference_time"
        flows = file.createVariable("dis24", "f8", ("number", "time", "step"))
        flows[:], flows.units = FLOWS.transpose(2, 0, 1) / CFS_M3S, "ft3 s-1"
        if has_dates:
            valid = file.createVariable("valid_time", "i4", ("time", "step"))
            valid[:], valid.units = np.arange(3)[:, None] + LEADS, "days since 2021-01-30"
    check(read_forecasts(tmp_path / "f.nc", **({} if has_dates else NEXT)))


def test_a_single_trace_and_quantiles(write):
    trace = LONG[LONG["member"] == 1].drop(columns="member").assign(observed_flow=3.5)
    check(read_forecasts(trace, **NEXT), FLOWS[..., :1])
    quantiles = wide(LONG, ["issued", "lead_day"], "member").iloc[:, :3]
    for names in (["q10", "median", "q90"], ["10%", "50%", "90%"], ["0.1", "0.5", "0.9"]):
        text = quantiles.set_axis(names, axis=1).to_csv()
        check(read_forecasts(write(text), **NEXT, **M3S), FLOWS[..., :3])


@pytest.mark.parametrize(
    ("names", "column", "members"),
    [
        ("FOLC1,FOLC1,FOLC1", None, 3),
        ("ens_mean,ens_1,ens_2", None, 2),
        ("ensemble_mean,obs,observed", None, 1),
        ("low,mean,high", "all", 3),
        ("a1,a2,b1", "a", 2),
    ],
)
def test_which_columns_are_members(write, names, column, members):
    lines = [f"date,{names}", "2021-02-01,1.5,2,3", "2021-02-02,2.5,3,4"]
    assert read_forecasts(write(lines), "m3/s", column).shape == (2, members)


def test_one_forecast_needs_only_its_dates(write):
    read = read_forecasts(write(["date,1981,1982", "2021-02-01,1.5,2", "2021-02-02,3,4"]), "m3/s")
    assert read.to_dict("index") == {
        (ISSUES[2], 0 * DAY): {"1981": 1.5, "1982": 2},
        (ISSUES[2], DAY): {"1981": 3, "1982": 4},
    }


def test_volumes_by_month_and_hours_on_a_clock(write):
    months = ["issued,lead_month,flow hm3", "2021-01-20,1,24.192", "2021-01-20,2,26.784"]
    read = read_forecasts(write(months), **NEXT)
    assert read.iloc[:, 0].tolist() == pytest.approx([10, 10])
    assert list(read.index.get_level_values("lead").days) == [12, 40]
    hours = ["init (UTC),lead_h,flow m3/s", "2021-01-20 12:00,6,1.5", "2021-01-20 12:00,12,2.5"]
    read = read_forecasts(write(hours), lead_one="same")
    assert read.index[1] == (pd.Timestamp("2021-01-20 12:00Z"), DAY / 4)


def test_lead_one_is_left_open_unless_it_is_told():
    assert read_forecasts(LONG).index.names == ["issued", "lead as written"]
    assert read_forecasts(LONG, lead_one="same").index[0] == (ISSUES[0], 0 * DAY)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.rename(columns={"flow (m3/s)": "flow"}), "unit of 'flow' is not stated"),
        (LONG.rename(columns={"lead_day": "lead"}), "--lead-unit"),
        (LONG.rename(columns={"issued": "date"}), "--dates"),
        (LONG.rename(columns={"issued": "valid"}), "--lead-one"),
        (LONG.drop(columns="lead_day"), "no column gives the leads"),
        (LONG.drop(columns="member"), "several values for 2021-01-31"),
        (LONG.assign(lead_day=LONG["lead_day"] * 2 - 1), "not whole steps of 2 days"),
        (LONG.assign(lead_day=LONG["lead_day"] - 2), "line 2: its lead"),
        (LONG.assign(outflow=2.5), "columns are ambiguous"),
        (LONG.assign(station=["A", "B"] * 144), "mix several values of station"),
    ],
)
def test_a_doubt_is_refused_with_its_remedy(table, message):
    with pytest.raises(ValueError, match=message):
        read_forecasts(table)


@pytest.mark.slow
def test_real_files(data):
    hefs = read_forecasts(data / "forecasts/folsom_hefs/hefs_wy2020_2024.csv.gz", "taf/day")
    assert hefs.shape == (518 * 14, 39)
    assert hefs["m1"].mean() == pytest.approx(8.74468 * 1233.48e3 / 86_400, rel=1e-5)
    with pytest.raises(ValueError, match="seasonal volumes"):
        read_forecasts(data / "forecasts/isabella/isabella_forecast_vs_observed.csv", "af")
