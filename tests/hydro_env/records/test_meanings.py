"""Missing values, units and clocks: what a figure in a file means."""

import numpy as np
import pandas as pd
import pytest

from hydro_env import on_record, read_flows, read_prices
from hydro_env.fitting.resampling import clean
from hydro_env.records.options import Options
from hydro_env.records.reading import UnstatedUnitError, load_columns, load_flows

OSLO = "Europe/Oslo"


def daily(header, values, above=()):
    days = pd.date_range("2003-01-01", periods=len(values))
    return [*above, f"date,{header}", *(f"{d:%F},{v}" for d, v in zip(days, values, strict=True))]


def counting(header, stamps):
    return [header, *(f"{stamp},{i}.5" for i, stamp in enumerate(stamps))]


def flows(path, **options):
    return load_flows(path, Options(**options)).iloc[:, 0]


@pytest.mark.parametrize(
    ("remark", "code"),
    [
        ("# missing values are indicated by -777.000", -777),
        ("NoData = 8888", 8888),
        ("# -1.5 means no data", -1.5),
        ("Fehlwert: n.v.", "n.v."),
        ("# missing value code: 0", 0),
        ("missing: -999", -999),
        ("# missing = 0", 0),
        ("# Missing value: 5000", 5000),
        ("# _FillValue = 1.0E+36", "1.0E+36"),
        ("Missing,-1,-2", -2),
        ("# -5 = not measured", -5),
    ],
)
def test_a_declared_code_holds_even_for_prices(write, prices, remark, code):
    path = write(daily("value", [10.5, code, 30.5], [remark]))
    assert np.isnan(flows(path, unit="m3/s").iloc[1])
    assert prices(path, "2003-01-01", 3, "1 day", fill=1)[1] == 20.5


def test_a_count_of_missing_values_is_no_code(write):
    remarks = ["# Missing values: 0", "# days with gaps: 12", "# quality code 12 means missing"]
    remarks.append("# 0 indicates no flow, blank is missing")
    path = write(daily("flow m3/s", [12, 0, 3.5], remarks))
    assert flows(path).tolist() == [12, 0, 3.5]


@pytest.mark.parametrize(
    ("header", "values", "is_real"),
    [
        ("flow m3/s", [-400.5, -999, -20.5, 900], True),
        ("flow m3/s", [-0.5, -999, 7.5], False),
        ("flow m3/s", [5.5, -32768, 7.5], False),
        ("flow m3/s", [5.5, -777, 7.5], False),
        ("flow m3/s", [5.5, -100, -7.5], True),
    ],
)
def test_a_code_is_guessed_only_where_it_cannot_be_real(write, header, values, is_real):
    read = flows(write(daily(header, values)))
    raw = pd.Series(values, read.index, name=header)
    for kept in (read.iloc[1], clean(read.rename("site"))[0][1, 0], clean(raw)[0][1, 0]):
        assert (kept == values[1]) == is_real


def test_extreme_prices_are_real(write, prices):
    assert prices(write(daily("price", [9999, -99, 5])), "2003-01-01", 2, "1 day").tolist() == [
        9999,
        -99,
    ]
    with pytest.raises(ValueError, match="line 3: -9999 looks like a code"):
        prices(write(daily("price", [5, -9999])), "2003-01-01", 2, "1 day")


@pytest.mark.filterwarnings("ignore::hydro_env.records.RecordWarning")
@pytest.mark.parametrize(
    ("read", "header", "values"),
    [
        (read_flows, "net inflow m3/s", [5.5, -999, 7.5]),
        (read_flows, "flow m3/s", [-4000.5, -9999, -20.5, 900]),
        (read_flows, "flow m3/s", [-400.5, -999, -20.5, -999, 900]),
        (read_flows, "flow m3/s", [5.5, 9999, 7.5]),
        (read_prices, "price", [5, -9999, -20]),
        (read_prices, "price", [5, -999, -999, -20]),
        (read_prices, "price", [5, 999999, 20]),
    ],
)
def test_the_user_says_whether_a_doubtful_code_is_missing_or_real(write, read, header, values):
    path, code = write(daily(header, values)), values[1]
    with pytest.raises(ValueError, match=rf"line 3: {code} looks like a code.*--missing.*--real"):
        read(path)
    assert np.isnan(read(path, missing=code).iloc[1, 0])
    assert read(read(path, real=code)).iloc[:, 0].tolist() == values


def test_a_doubtful_code_in_a_plain_frame_is_refused():
    raw = pd.Series([5.5, -9999, 7.5], pd.date_range("2003", periods=3), name="net inflow")
    with pytest.raises(ValueError, match="-9999 looks like a code"):
        clean(raw)


@pytest.mark.parametrize(
    ("quantity", "header", "factor"),
    [
        ("price", "price (EUR/kWh)", 1000),
        ("price", "price_eur_per_kwh", 1000),
        ("price", "Preis [ct/kWh]", 10),
        ("price", "øre/kWh", 10),
        ("price", "p/kWh", 10),
        ("price", "Price (c€/kWh)", 10),
        ("price", "LMP ($/MWHr)", 1),
        ("price", "price per megawatt-hour", 1),
        ("price", "price (EUR/GWh)", 0.001),
        ("price", "price (GBp/kWh)", 10),
        ("price", "precio (centimos/kWh)", 10),
        ("volume", "storage ('000 m3)", 1e-3),
        ("volume", "storage (mln m3)", 1),
        ("volume", "storage (ksfd)", 2.4465755),
        ("volume", "maxStorageAF", 0.00123348184),
        ("volume", "Storage_m3", 1e-6),
        ("volume", "storage (1000 m3)", 1e-3),
        ("volume", "content [Mm3]", 1),
        ("volume", "storage (million cubic metres)", 1),
        ("volume", "storage (10^6 m3)", 1),
        ("volume", "storage (ML)", 1e-3),
        ("volume", "SHA_STORAGE_AF", 0.00123348184),
        ("power", "load (kW)", 1e-3),
        ("power", "demand (GWh)", 1000 / 24),
        ("level", "tailwater (ft)", 0.3048),
        ("evaporation", "evaporation (inches)", 25.4),
        ("water-price", "penalty (EUR/m3)", 1e6),
        ("flow", "Q_in_m3d", 1 / 86_400),
    ],
)
def test_a_unit_in_the_header_is_converted(write, quantity, header, factor):
    read = load_columns(write(daily(header, [2.5, 3.5])), Options(), quantity, {"x": header})
    assert read["x"].iloc[0] == pytest.approx(2.5 * factor)


@pytest.mark.parametrize(
    ("quantity", "header", "unit"),
    [
        ("volume", "storage (%)", "hm3"),
        ("volume", "storage (GWh)", "hm3"),
        ("volume", "storage (ft)", "hm3"),
        ("volume", "storage (m3/s)", "hm3"),
        ("volume", "storage (x100 m3)", "hm3"),
        ("volume", "storage (100 m3)", "hm3"),
        ("volume", "storage (10^4 m3)", "hm3"),
        ("volume", "storage (hundred m3)", "hm3"),
        ("volume", "storage (M m3)", "hm3"),
        ("volume", "storage (acre-feet in thousands)", "hm3"),
        ("volume", "storage (pct)", "hm3"),
        ("price", "price (hal/kWh)", "EUR/MWh"),
        ("price", "price (EUR/GJ)", "EUR/MWh"),
        ("price", "price (EUR/therm)", "EUR/MWh"),
        ("price", "price (kEUR/MWh)", "EUR/MWh"),
        ("price", "price (cents)", "EUR/MWh"),
        ("price", "volume (MWh)", "EUR/MWh"),
        ("flow", "release (MW)", "cfs"),
    ],
)
def test_or_else_refused(write, quantity, header, unit):
    with pytest.raises(ValueError, match="cannot be read as"):
        load_columns(write(daily(header, [2.5, 3.5])), Options(), quantity, {"x": header}, unit)


def test_a_value_that_is_flagged_as_missing_is_missing(write):
    path = write(daily("flow m3/s,flag", ["2.5,A", "0,missing", "3.5,A"]))
    assert flows(path).isna().tolist() == [False, True, False]


@pytest.mark.parametrize("above", [",GWh", "# Unit: % of capacity", "Values in thousands"])
def test_a_wrong_unit_above_the_name_is_refused(write, above):
    with pytest.raises(ValueError, match="cannot be read as a volume"):
        load_columns(
            write(daily("max", [2.5, 3.5], [above])), Options(), "volume", {"x": "max"}, "hm3"
        )


def test_an_option_serves_the_columns_that_state_no_unit(write):
    path = write(daily("a,b (l/s)", ["1.5,1.5"] * 2))
    read = load_flows(path, Options(unit="m3/s", column="all"))
    assert read.iloc[0].tolist() == [1.5, 0.0015]
    with pytest.raises(UnstatedUnitError):
        load_columns(path, Options(unit="hm3"), "volume", {"lake": "a"})


def test_units_from_the_title_a_column_or_the_user(write, prices):
    for lines, options in (
        (daily("spot", [6.5] * 2, ["Cap 4000 EUR/MWh", "Unit: cent/kWh"]), {}),
        (daily("spot,unit", ["6.5,c/kWh"] * 2), {}),
        ([*daily("spot", [6.5] * 2), "Prices in cent/kWh"], {}),
        (daily("spot", [6.5] * 2), {"unit": "cent/kWh"}),
    ):
        assert prices(write(lines), "2003-01-01", 1, "1 day", **options) == pytest.approx(65)


@pytest.mark.parametrize("start", ["2023-01-10", "2023-07-10"])
def test_a_case_without_a_zone_is_on_the_clock_of_a_file_with_offsets(write, prices, start):
    year = pd.date_range("2023-01-01", "2023-11-30", freq="h", tz=OSLO)
    path = write(counting("time,price", year))
    assert prices(path, start, 1) == year.get_loc(pd.Timestamp(start, tz=OSLO)) + 0.5


def test_a_file_in_standard_time_is_refused_or_told(write, prices):
    stamps = pd.date_range("2023-03-26", periods=9, freq="h")
    with pytest.raises(ValueError, match=r"line 4: .* does not exist in Europe/Oslo.*UTC\+01:00"):
        prices(write(counting("time,price", stamps)), "2023-03-26T04:00", 1, zone=OSLO)
    for header, options in (
        ("time", {"time_zone": "UTC+1"}),
        ("time (CET)", {}),
        ("Zeit (MEZ)", {}),
    ):
        path = write(counting(f"{header},price", stamps))
        assert prices(path, "2023-03-26T04:00", 1, zone=OSLO, **options) == 3.5


@pytest.mark.parametrize(
    "lines",
    [
        ["date,time,tz,flow m3/s", *(f"2023-07-01,{h}:00,GMT,{h}.5" for h in (10, 11, 12))],
        ["# Time zone: UTC", *counting("time,flow m3/s", (f"2023-07-01 {h}:00" for h in (10, 11)))],
        ["Flows (UTC)", *counting("time,flow m3/s", ("2023-07-01 10:00", "2023-07-01 11:00"))],
        [
            "# Hours ending; all times UTC",
            *counting("time,flow m3/s", ("2023-07-01 11:00", "2023-07-01 12:00")),
        ],
        [
            "# made 2024-05-01 10:00 (UTC)",
            *counting("time,flow m3/s", ("2023-07-01 12:00", "2023-07-01 13:00")),
        ],
        counting("Time (Pacific),flow m3/s", ("2023-07-01 03:00", "2023-07-01 04:00")),
        counting("time,utc_offset,flow m3/s", ("2023-07-01 11:00,1", "2023-07-01 12:00,1")),
        counting("timestamp,flow m3/s", (1688205600, 1688209200)),
        counting("time,flow m3/s", (f"Sat Jul 01 {h}:00:00 CEST 2023" for h in (12, 13))),
        counting("time,flow m3/s", (f"{h}:00:00 07/01/2023" for h in (12, 13))),
        counting("time,flow m3/s", (f"20230701T{h}0000Z" for h in (10, 11, 12))),
        counting("time,flow m3/s", (f"7/1/2023 {h}:00 AM EDT" for h in (6, 7, 8))),
        counting(
            "time,flow m3/s", (f"2023-07-01T{h}:00Z/2023-07-01T{h + 1}:00Z" for h in (10, 11))
        ),
        counting("time,flow m3/s", (f"2023-07-01 {h}:00-{h + 1}:00" for h in (12, 13, 14))),
        counting(
            "to,from,flow m3/s", (f"2023-07-01 {h + 1}:00,2023-07-01 {h}:00" for h in (12, 13))
        ),
        counting("year,month,day,hour,flow m3/s", (f"2023,7,1,{h}" for h in (12, 13, 14))),
        counting("date,time,flow m3/s", (f"2023-07-01,{h}" for h in (1200, 1230, 1300))),
    ],
)
def test_spellings_of_noon_in_oslo(write, lines):
    read = flows(write(lines), time_zone=OSLO, day_first=False)
    assert read.index[0] == pd.Timestamp("2023-07-01 12:00", tz=OSLO)


@pytest.mark.parametrize("last", ["24:00", "00:00", "23:59"])
def test_spellings_of_a_day_s_last_hour(write, last):
    ends = [*(f"{hour:02}:00" for hour in range(1, 24)), last]
    stamps = [f"2023-07-0{day},{end}" for day in (1, 2) for end in ends]
    read = flows(write(counting("date,hour ending,flow m3/s", stamps)))
    assert (str(read.index[0]), read.tolist()) == ("2023-07-01 00:00:00", list(np.arange(48) + 0.5))


def test_the_user_may_say_that_stamps_are_ends(write):
    path = write(counting("time,flow m3/s", pd.date_range("2023-07-01 01:00", periods=3, freq="h")))
    assert flows(path, stamps="end").index[0] == pd.Timestamp("2023-07-01")
    path = write(counting("week ending,flow m3/s", ["2023-07-07", "2023-07-14"]))
    assert flows(path).index[0] == pd.Timestamp("2023-07-01")


def test_volumes_keep_their_own_step_where_it_changes(write):
    stamps = ["22:00", "22:30", "23:00", "23:15", "23:30"]
    rows = [f"2023-07-01 {t},{900 * (1 + (i < 2))}" for i, t in enumerate(stamps)]
    assert flows(write(["time,inflow (m3)", *rows])).tolist() == [1] * 7


def test_a_gap_in_quarters_is_no_hour(write):
    stamps = pd.date_range("2023-07-01", periods=20, freq="15min").delete([5, 6, 7])
    assert flows(write(counting("time,flow m3/s", stamps))).isna().sum() == 3


def test_a_replay_puts_flows_in_utc_on_the_case_s_clock(write, river):
    stamps = pd.date_range("2001-06-28", "2001-07-03", freq="h").append(
        pd.date_range("2002-06-28", "2002-07-03", freq="h")
    )
    lines = ["time (UTC),flow m3/s", *(f"{t},{t.hour}.5" for t in stamps)]
    record = load_flows(write(lines), Options())
    inflows = {"shares": {"a": {"lake": 1}}, "model": {"kind": "outcomes", "sites": {"a": [[1]]}}}
    case = river("2001-07-01T12:00", 2, zone=OSLO, changes={"inflows": inflows})
    (year,) = on_record(case, record, model="years").inflows.source.years
    assert year.flows_m3s["a"][year.lead] == 10.5
    with pytest.raises(ValueError, match=r"calendar\.time_zone"):
        on_record(case.replace({"calendar.time_zone": None}), record, model="case")


def test_zones_are_checked(river):
    with pytest.raises(ValueError, match="unknown time zone 'Oslo'"):
        river("2023-03-26", 1, zone="Oslo")
    with pytest.raises(ValueError, match="jump over the start"):
        river("2023-03-26T02:00", 1, zone=OSLO)
