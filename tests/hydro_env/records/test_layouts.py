"""Rows, layouts and containers: each is read whole, or refused by its line."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file

from hydro_env.fitting.resampling import on_steps
from hydro_env.records.grids import sources
from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows

DATES = pd.date_range("2003-01-01", periods=59)
FLOWS = 960.25 + np.arange(59)
ROWS = [f"{day:%F},{flow}" for day, flow in zip(DATES, FLOWS, strict=True)]
PAIRS = list(zip(DATES, FLOWS.tolist(), strict=True))
HEAD = "date,flow m3/s"
LATER = [row.replace(".25", ".75") for row in ROWS]


def read(path, **options):
    return load_flows(path, Options(**options))


def assert_is_the_record(flows):
    assert flows.index.equals(DATES)
    np.testing.assert_allclose(flows.to_numpy(), FLOWS[:, None])


def parted(rows, delimiter):
    return [row.replace(",", delimiter) for row in rows]


def grouped(end):
    return [f"{day:%F},{flow:,}{end}" for day, flow in zip(DATES, FLOWS, strict=True)]


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        ([HEAD, *ROWS[:58], *parted(ROWS[58:], "\t")], 60),
        ([HEAD, *ROWS[:50], "", "added later", *parted(ROWS[50:], " ")], 54),
        ([HEAD, *ROWS[:30], *parted(ROWS[30:32], ";"), *ROWS[32:]], 32),
        ([HEAD, *ROWS[:5], *parted(ROWS[5:], ";")], 2),
        ([HEAD, *ROWS[:30], *parted(ROWS[30:], ";")], 2),
        ([HEAD, *ROWS[:58], "", "2003-02-2O,7.5"], 61),
        ([HEAD, *ROWS[:3], "gauge moved", *ROWS[3:]], 5),
        ([HEAD, *ROWS[:3], "Date,Flow (cfs)", *ROWS[3:]], 5),
        ([HEAD, *ROWS[:9], ",7.5", *ROWS[10:]], 11),
        ([f"{HEAD},remark", *grouped("")], 42),
        ([f"{HEAD},level,remark", *grouped(",1.5,")], 42),
        ([f"{HEAD},remark", *grouped("")[40:]], 2),
        (grouped(""), 41),
        ([f"{HEAD},flag", *(f"{d:%F},{f:,.0f}" + "," * (f < 999.5) for d, f in PAIRS)], 42),
        ([HEAD, *ROWS[:50], *(f"{i},{row}" for i, row in enumerate(ROWS[50:]))], 52),
        ([HEAD, *ROWS[:50], "", *(f"{flow},{day:%F}" for day, flow in PAIRS[50:])], 53),
        ([HEAD, *ROWS[:50], "", *(f"{day:%Y,%m,%d},{flow}" for day, flow in PAIRS[50:])], 53),
        ([HEAD, *ROWS[:58], "Provisional:", "2003-02-28 7.5 provisional"], 61),
        ([HEAD, *ROWS[:58], "", "37680,7.5"], 61),
        ([HEAD, *ROWS[:58], f"*{ROWS[58]}"], 60),
        ([*ROWS[:3], HEAD, *ROWS[3:]], 4),
        ([HEAD, *ROWS[1:31], "2003-01,975.25", *ROWS[31:]], 32),
        (["# unit: m3/s", "date,flow", *ROWS[:50], "# unit: cfs", *ROWS[50:]], 53),
        (["# Station Alder", HEAD, *ROWS[:30], "# Station Birch", HEAD, *ROWS[30:]], 33),
    ],
)
def test_a_row_that_cannot_be_read_is_refused_by_its_line(write, lines, line):
    with pytest.raises(ValueError, match=rf"line {line}\b"):
        read(write(lines), unit="m3/s")


@pytest.mark.parametrize(
    "lines",
    [
        ["valid from,datum", "1961-01-01,412.1", "1999-06-15,411.6", HEAD, *ROWS],
        ["2024-05-01 10:00,3", "", HEAD, *ROWS],
        [HEAD, *ROWS[:31], "January mean,975.25", *ROWS[31:], "Total,58365.75"],
        [HEAD, *ROWS[:31], "", HEAD, *ROWS[31:]],
        [HEAD, *(row + "," * (i % 2) for i, row in enumerate(ROWS))],
        ["Date of peak,Peak flow m3/s", "1999-05-22,412.5", "", HEAD, *ROWS],
        [HEAD, *ROWS, "", "Data as of 2024-05-01, 59 records", "2024-05-01 10:00, page 1"],
        ["January 2003", HEAD, *ROWS[:31], "February 2003", HEAD, *ROWS[31:]],
        ["# Station Birch", HEAD, *ROWS[:30], "# station moved 50 m", *ROWS[30:]],
    ],
)
def test_lines_that_are_no_data_are_left_out(write, lines):
    assert_is_the_record(read(write(lines)))


@pytest.mark.parametrize(
    ("header", "column"),
    [
        (["date,Alder,Birch", ",flow m3/s,flow m3/s"], "Birch"),
        ([",Alder,Birch", "date,flow,flow", ",cfs,m3/s"], "Birch"),
        (["site,Alder,Birch", "unit,cfs,m3/s", "date,,"], "Birch"),
        ([",cfs,m3/s", "date,Alder,Birch"], "Birch"),
        (["date,Alder flow (cfs),Birch flow (m3/s)"], "Birch"),
        (["date,Birch,", ",level (m),flow (m3/s)"], "flow"),
    ],
)
def test_several_header_rows(write, header, column):
    rows = [row.replace(",", ",1.5,") for row in ROWS]
    assert_is_the_record(read(write(header + rows), column=column))


@pytest.mark.parametrize(
    "lines",
    [
        ["Alder", HEAD, *LATER, "mean,1.5", "", "Birch", HEAD, *ROWS],
        [HEAD, "Birch", *ROWS, "", "Alder", *LATER],
        ["Station,Birch", HEAD, *ROWS, "Station,Alder", HEAD, *LATER],
        [f"river,{HEAD}", *(f"Alder,{row}" for row in LATER), *(f"Birch,{row}" for row in ROWS)],
        [f",{HEAD}", f"Alder,{LATER[0]}", *(f",{row}" for row in LATER[1:]), ",keskiarvo,1.5"]
        + [f"{'Birch' * (i == 0)},{row}" for i, row in enumerate(ROWS)],
    ],
)
def test_stacked_stations_are_picked_by_column(write, lines):
    assert_is_the_record(read(write(lines), column="Birch"))
    both = read(write(lines), column=("Alder", "Birch"))
    assert (both.iloc[:, 0] - both.iloc[:, 1] == 0.5).all()
    with pytest.raises(ValueError, match=r"\(--where\)"):
        read(write(lines))


@pytest.mark.parametrize(
    "lines",
    [
        ["Alder", "date,flow (cfs)", *LATER, "mean,1.5", "", "Birch", HEAD, *ROWS],
        [
            "Station: Alder",
            "Unit: cfs",
            "date,q",
            *LATER,
            "Station: Birch",
            "Unit: m3/s",
            "date,q",
            *ROWS,
        ],
        ["# Station Birch", HEAD, *ROWS, "# Station Alder", HEAD, *LATER],
        ["# flows in m3/s", "date,Alder", *LATER, "mean,1.5", "date,Birch", *ROWS],
    ],
)
def test_a_station_with_a_header_of_its_own_has_its_own_unit(write, lines):
    flows = read(write(lines), column="Birch")
    assert_is_the_record(flows)
    assert flows.attrs["problems"] == []


def test_what_may_be_data_is_not_left_out_in_silence(write):
    (problem,) = read(write([HEAD, *ROWS, ",5.5"])).attrs["problems"]
    assert "line 61" in problem
    assert_is_the_record(read(write(["Birch", HEAD, *ROWS[:30], "# new rating", HEAD, *ROWS[30:]])))


def test_values_get_the_dates_that_are_theirs(write):
    day, hour = pd.Timedelta(days=1), pd.Timedelta(hours=1)
    for lines in (
        [f"issued,{HEAD}", *(f"{d + 3 * day:%F},{d:%F},{flow}" for d, flow in PAIRS)],
        ["UTC,local time,flow m3/s", *(f"{d - 12 * hour}Z,{d},{flow}" for d, flow in PAIRS)],
    ):
        assert_is_the_record(read(write(lines)))
    beside = ["date,a,date,b", *(f"{d - day:%F},1.5,{d:%F},{flow}" for d, flow in PAIRS)]
    with pytest.raises(ValueError, match="second column of dates"):
        read(write(beside), column="b", unit="m3/s")


def months(separator, padding=None):
    for month, part in enumerate(np.split(FLOWS, [31]), 1):
        cells = [month, *part, *[padding] * (31 - len(part)) * (padding is not None)]
        yield separator.join(map(str, cells))


DAYS = ",".join(map(str, range(1, 32)))
YEARBOOK = [f"{day + 1},{FLOWS[day]},{FLOWS[31 + day] if day < 28 else ''}" for day in range(31)]


@pytest.mark.parametrize(
    "lines",
    [
        [f"2003 {row}" for row in months(" ")],
        [f"year,month,{DAYS}", *(f"2003,{row}" for row in months(",", 0))],
        [f"yyyymm,{DAYS}", *(f"20030{row}" for row in months(","))],
        [f"year,month,{DAYS}", *map("{},{}".format, ("2003", ""), months(","))],
        ["Daily flows, 2003", "Day,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec", *YEARBOOK],
        ["year,day,flow", *(f"2003,{day.day_of_year},{flow}" for day, flow in PAIRS)],
        ["site," + ",".join(f"{d:%F}" for d in DATES), "Birch," + ",".join(map(str, FLOWS))],
        [f'"{line}"' for line in (HEAD, *ROWS)],
        ["<table>", *("<tr><td>" + row.replace(",", "<td>") for row in (HEAD, *ROWS)), "</table>"],
    ],
)
def test_other_shapes_of_the_same_record(write, lines):
    assert_is_the_record(read(write(lines), unit="m3/s"))


def test_a_month_to_a_row_under_a_date(write):
    head = "month," + ",".join(f"FLOW{d},FLOW_SYMBOL{d}" for d in range(1, 32))
    rows = [
        f"2003-0{m + 1}," + ",E,".join(map(str, part))
        for m, part in enumerate(np.split(FLOWS, [31]))
    ]
    assert_is_the_record(read(write([head, *rows]), unit="m3/s"))
    with pytest.raises(ValueError, match="line 3: there is a value for a date that does not exist"):
        read(write([head, rows[0], rows[1] + ",,5"]), unit="m3/s")


@pytest.mark.parametrize(
    "label", ["{0}", "{0:02}:00", "HE{1}", "{0:02}-{1:02}", "{1:02}:00", "{2:02}:00"]
)
def test_a_day_to_a_row(write, label):
    head = "date," + ",".join(label.format(hour, hour + 1, (hour + 1) % 24) for hour in range(24))
    rows = [f"2003-01-0{d + 1}," + ",".join(map(str, FLOWS[24 * d :][:24])) for d in range(2)]
    flows = read(write([head, *rows]), unit="m3/s").iloc[:, 0]
    assert (flows.index[0], flows.tolist()) == (DATES[0], FLOWS[:48].tolist())


def test_52_weeks_keep_their_seasons_and_their_volume(write):
    rows = [
        f"{year},{week},{7 + (week == 52)}" for year in range(1951, 1991) for week in range(1, 53)
    ]
    flows = read(write(["year,week,inflow (hm3)", *rows]))
    assert flows.index[-52] == pd.Timestamp("1990-01-01")
    assert flows.loc["1951"].to_numpy() == pytest.approx(1 / 0.0864)  # the last week has 8 days
    means, timeline = on_steps(flows, "1 month")
    assert np.nansum(means[:, 0] * timeline.seconds) / 1e6 == pytest.approx(40 * 365, abs=32)
    assert np.nanargmin(means[:24]) == 23  # the leap year's last week has 9


def test_iso_weeks(write):
    weeks = pd.date_range("2020-11-30", periods=9, freq="7D")
    rows = [f"{week:%G,%V},{i}.5" for i, week in enumerate(weeks)]
    assert read(write(["year,week,flow m3/s", *rows])).index.equals(weeks)
    rows = [row.replace(",", "-W", 1) for row in rows]
    assert read(write(["week,flow m3/s", *rows])).index.equals(weeks)
    with pytest.raises(ValueError, match="write ISO weeks as"):
        read(write(["week,flow m3/s", "2021-01,1.5", "2021-02,2.5"]))


def test_zips_and_gzips(tmp_path):
    def zipped(**members):
        with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, lines in members.items():
                archive.writestr(name, "\n".join(lines))
        return tmp_path / "a.zip"

    assert_is_the_record(read(zipped(b=[HEAD, *ROWS[9:]], a=[HEAD, *ROWS[:9]], readme=["Hello"])))
    assert_is_the_record(read(zipped(a=[HEAD, *LATER], b=[HEAD, *ROWS]), sheet="b"))
    with pytest.raises(ValueError, match=r"different records.*\(--sheet\)"):
        read(zipped(a=[HEAD, *LATER], b=[HEAD, *ROWS]))
    with pytest.raises(ValueError, match="different records"):
        read(zipped(a=["# in cfs", "date,q", *ROWS[:9]], b=["date,q", *ROWS[9:]]))
    assert_is_the_record(read(zipped(a=["date,h", *LATER], b=[HEAD, *ROWS]), column="flow m3/s"))
    with pytest.raises(ValueError, match="line 3 of b: 'dry'"):
        read(zipped(a=[HEAD, *ROWS[:9]], b=[HEAD, ROWS[9], "2003-01-11,dry", *ROWS[11:]]))
    (tmp_path / "a.gz").write_bytes(gzip.compress("\n".join([HEAD, *ROWS]).encode()))
    assert_is_the_record(read(tmp_path / "a.gz"))
    (tmp_path / "cut.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:99])
    with pytest.raises(ValueError, match="damaged or cut"):
        read(tmp_path / "cut.zip")


def test_an_archive_s_unpacked_size_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1_000_000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "ab":
            archive.writestr(name, "0" * 600_000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 1_200_000))
    for name in ("a.zip", "a.gz"):
        with pytest.raises(ValueError, match="unpacks to over the limit of 1 MB"):
            read(tmp_path / name)


def test_products_of_sizes_are_checked(write):
    one_wide_row = ["2003-01-01,1"] * 9_999 + ["2003-01-02" + ",1" * 4000]
    long_gap = [HEAD, "1903-01-01 00:00,1", "1903-01-01 00:01,1", "2003-01-01 00:00,1"]
    for lines in (one_wide_row, long_gap):
        with pytest.raises(ValueError, match="over the limit"):
            read(write(lines))


def fill_netcdf(file):
    """Two stations, packed as whole numbers, with a fill value that could be a flow."""
    for name, size in (("time", 60), ("station", 2), ("letters", 5)):
        file.createDimension(name, size)
    time = file.createVariable("time", "f8", ("time",))
    time.units, time[:] = "hours since 2002-12-31 12:00:00", 24 * np.arange(1, 61)
    names = file.createVariable("name", "c", ("station", "letters"))
    names[:] = np.array([list("Alder"), list("Birch")], dtype="S1")
    flow = file.createVariable("dis", "i2", ("station", "time"))
    flow[:] = [np.ones(60), np.r_[FLOWS * 4, 7]]
    flow.units, flow.scale_factor, flow.missing_value = "m3 s-1", 0.25, 7


def test_netcdf_3(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        fill_netcdf(file)
    assert_is_the_record(read(tmp_path / "a.nc", column="Birch"))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:400])
    with pytest.raises(ValueError, match="damaged NetCDF"):
        read(tmp_path / "cut.nc")


def test_netcdf_s_own_fill_value_and_valid_range(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        fill_netcdf(file)
        file.variables["dis"][1, 3:5], file.variables["dis"].valid_max = [-32767, 9001], 9000
    assert read(tmp_path / "a.nc", column="Birch").iloc[2:6, 0].isna().tolist() == [0, 1, 1, 0]


def test_netcdf_4(tmp_path):
    library = pytest.importorskip("netCDF4")
    with library.Dataset(tmp_path / "a.nc", "w") as file:
        fill_netcdf(file)
    assert_is_the_record(read(tmp_path / "a.nc", column="Birch"))
    with library.Dataset(tmp_path / "a.nc", "a") as file:
        file.createDimension("cell", 10**9)
        file.createVariable("grid", "f4", ("time", "cell"), zlib=True)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "a.nc")
