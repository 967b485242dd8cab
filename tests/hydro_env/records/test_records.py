"""One small record, written in the ways that agencies and spreadsheets write it."""

import numpy as np
import pandas as pd
import pytest

from hydro_env import read_flows
from hydro_env.fitting.resampling import on_steps
from hydro_env.records import RecordWarning
from hydro_env.records.options import MAX_BYTES, MAX_ROWS, Options
from hydro_env.records.reading import load_flows

DATES = pd.date_range("2003-12-25", "2004-03-05")
FLOWS = 995.25 + 1.5 * np.arange(len(DATES))
CFS = 0.3048**3


def lines(header, row, footer=""):
    return (
        header
        + "\n"
        + "".join(row(d, q) + "\n" for d, q in zip(DATES, FLOWS, strict=True))
        + footer
    )


def comma(flow):
    return str(flow).replace(".", ",")


PLAIN = lines("date,flow_m3s", lambda d, q: f"{d:%F},{q}")
SPELLINGS = {
    "plain": PLAIN,
    "reversed": "date,flow_m3s\n" + "\n".join(PLAIN.splitlines()[:0:-1]),
    "titled": "River Wye at Redbrook\nExported 2024-05-01\n\n"
    + PLAIN
    + "\nProvisional data, 72 rows",
    "commented": lines("# unit: m3/s\n# date\tq", lambda d, q: f"{d:%Y%m%d}\t{q}"),
    "french": lines("Date;Débit (m³/s);Code", lambda d, q: f"{d:%d/%m/%Y};{comma(q)};E"),
    "german": lines(
        "Datum;Abfluss [l/s]",
        lambda d, q: f"{d:%d.%m.%Y};" + comma(f"{q * 1000:_.1f}").replace("_", "."),
    ),
    "american": lines('"Date","Discharge, cfs"', lambda d, q: f'"{d:%b %d, %Y}","{q / CFS:,.6f}"'),
    "month first": lines(
        "Date,Flow (cms),Stage (m)", lambda d, q: f"{d.month}/{d.day}/{d.year},{q},1.5"
    ),
    "split": lines("Year,Month,Day,Q (m3/s)", lambda d, q: f"{d.year},{d.month},{d.day},{q}"),
    "day of year": lines("year,doy,flow_m3s", lambda d, q: f"{d.year},{d.day_of_year},{q}"),
    "fixed width": lines(
        "DATE         FLOW (m3/s)  FLAG",
        lambda d, q: f"{d:%d-%b-%Y}  {q:11.2f}  {'B' * (d.day % 2)}",
    ),
    "line breaks": lines('date,"flow\n(m3/s)",remark', lambda d, q: f'{d:%F},{q},"ice\njam"'),
    "unit row": lines("date,flow\n,m3/s", lambda d, q: f"{d:%F} 09:00,{q}"),
    "volume": lines("date,inflow (hm3)", lambda d, q: f"{d:%F},{q * 0.0864}"),
    "acre-feet": lines(
        "date,inflow (acre-feet)", lambda d, q: f"{d:%F},{q * 86_400 / CFS / 43_560}"
    ),
    "serial": lines("date,flow_m3s", lambda d, q: f"{(d - pd.Timestamp('1899-12-30')).days},{q}"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, written_as="utf-8", **options):
        (tmp_path / "gauge.txt").write_bytes(text.encode(written_as))
        return read_flows(tmp_path / "gauge.txt", **options)

    return read


def assert_is_the_record(flows):
    assert flows.index.equals(DATES)
    np.testing.assert_allclose(flows.to_numpy(), FLOWS[:, None], rtol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(read, spelling, encoding):
    text = SPELLINGS[spelling]
    assert_is_the_record(
        read(text if encoding == "utf-8" else text.replace("\n", "\r\n"), encoding)
    )


def test_workbooks_parquet_and_pandas(tmp_path):
    frame = pd.DataFrame({"flow_m3s": FLOWS}, DATES.rename("date"))
    frame.to_excel(tmp_path / "gauge.xlsx", startrow=2, startcol=1)
    frame.to_parquet(tmp_path / "gauge.parquet")
    for source in (*tmp_path.iterdir(), frame, frame.reset_index(), frame["flow_m3s"]):
        assert_is_the_record(read_flows(source))
    assert_is_the_record(read_flows(pd.Series(FLOWS / CFS, DATES), unit="cfs"))


def test_a_depth_needs_an_area(read):
    text = lines("date,runoff (mm/day)", lambda d, q: f"{d:%F},{q * 86.4 / 500}")
    assert_is_the_record(read(text, area_km2=500))
    with pytest.raises(ValueError, match="area_km2"):
        read(text)


def test_a_row_for_each_month(read):
    table = pd.DataFrame({"year": DATES.year, "month": DATES.month, "day": DATES.day, "q": FLOWS})
    text = table.pivot(index=["year", "month"], columns="day", values="q").to_csv()
    assert_is_the_record(read(text, unit="m3/s"))


def test_a_row_for_each_water_year(read):
    months = "Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep"
    text = f"Year,{months}\n" + "".join(f"{year}{',100' * 12}\n" for year in (2004, 2005))
    flows = read(text, unit="hm3", water_year="end").iloc[:, 0]
    assert flows.index[0] == pd.Timestamp("2003-10-01")
    assert flows["2004-02-01"] == pytest.approx(100 / 29 / 0.0864)
    with pytest.raises(ValueError, match="water_year"):
        read(text, unit="hm3")


@pytest.mark.parametrize("code", ["", "-999", "-9999.0", "Ice", "Eqp", "NA"])
def test_missing_values_are_reported_and_filled_only_if_asked(read, code):
    text = PLAIN.replace(",998.25", f",{code}")
    with pytest.warns(RecordWarning, match="1 missing values"):
        assert np.flatnonzero(read(text).isna()).tolist() == [2]
    with pytest.warns(RecordWarning, match="1 of them filled"):
        assert_is_the_record(read(text, fill=1))


def test_duplicates_and_negatives_are_reported(read):
    with pytest.warns(RecordWarning, match="1 duplicated dates"):
        assert_is_the_record(read(PLAIN + "2004-01-01,7\n", duplicates="first"))
    with pytest.warns(RecordWarning, match="1 negative values, the first 2003-12-27"):
        assert read(PLAIN.replace("998.25", "-3")).min().item() == -3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("flow_m3s", "flow"), r"unit \(--unit\)"),
        (lines("date,inflow_cfs,outflow_cfs", lambda d, q: f"{d:%F},{q},1"), r"\(--column\)"),
        ("date,flow_m3s\n01/02/2001,5\n02/02/2001,6\n", r"\(--day-first\)"),
        ("date;flow_m3s\n2001-01-01;1,234\n2001-01-02;987\n", r"\(--decimal\)"),
        (lines("date,flow_m3s", lambda d, q: f"{d:%d/%m/%y},{q}"), r"\(--first-year\)"),
        (PLAIN + "2004-01-01,7\n", r"\(--duplicates\)"),
        (PLAIN.replace("998.25", "dry?"), r"line 4: 'dry\?'.*\(--missing\)"),
        (PLAIN.replace("998.25", "99999"), r"line 4: .*\(--missing\)"),
        (PLAIN.replace("2004-02-28", "2004-02-30"), "line 67: '2004-02-30' is not a date"),
        (lines("date,flow_m3s", lambda d, q: f"{d:%F},{comma(q)}"), "line 2 has 3 cells"),
        ("", "no table"),
        ("x" * 99 + "\0\1\2" * 3, "binary"),
    ],
)
def test_doubt_is_an_error_that_names_the_way_out(read, text, message):
    with pytest.raises(ValueError, match=f"gauge.txt: .*{message}"):
        read(text)


def test_files_past_the_limits_are_refused(read, tmp_path):
    with pytest.raises(ValueError, match="limit of 3,000,000 rows"):
        read("1\n" * (MAX_ROWS + 1))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_flows(tmp_path / "huge.csv")


@pytest.mark.parametrize("step", ["1 week", "1 month", "36 hours"])
def test_resampling_conserves_volume(step):
    dates = pd.date_range("2004-01-01", "2004-09-30", freq="h")
    flows = pd.Series(np.random.default_rng(0).gamma(2, size=len(dates)), dates)
    means, timeline = on_steps(flows, step)
    whole = np.flatnonzero(~np.isnan(means[:, 0]))
    volume = flows[flows.index < timeline.edges[whole[-1] + 1]].sum() * 3600
    assert means[whole, 0] @ timeline.seconds[whole] == pytest.approx(volume, rel=1e-12)


def test_agency_files(data):
    for row in pd.read_csv(data / "formats/expected.csv").itertuples():
        unit = "cfs" if row.file.startswith("camels") else None  # these files state none
        flows = load_flows(data / "formats" / row.file, Options(unit=unit)).iloc[:, 0].dropna()
        dates = [f"{day:%F}" for day in flows.index[[0, -1]]]
        assert [*dates, len(flows)] == [row.first_valid_date, row.last_valid_date, row.n_valid]
        assert flows.mean() == pytest.approx(row.mean_m3s, abs=1e-6)


@pytest.mark.parametrize(
    ("file", "options", "columns", "factor"),
    [
        ("records/hydat_02KG001_coulonge.csv", {}, [1], 1),
        ("records/hydat_01AD002_saint_john_fort_kent.csv", {}, [1], 1),
        ("records/saguenay_7_gauges_1980_2020.csv", {"unit": "m3/s"}, slice(1, None), 1),
        (
            "folsom/folsom_daily_1904_2016.csv",
            {"unit": "taf/day", "column": "inflow"},
            None,
            14.27641,
        ),
        ("folsom/cdec_FOL_2000_2020.csv", {"column": "FOL_INFLOW_CFS"}, None, CFS),
    ],
)
def test_plain_records_agree_with_pandas(data, file, options, columns, factor):
    flows, table = load_flows(data / file, Options(**options)), pd.read_csv(data / file)
    values = table.iloc[:, columns] if columns else table[[options["column"]]]
    expected = values.set_axis(pd.to_datetime(table.iloc[:, 0])).dropna(how="all") * factor
    found = flows.dropna(how="all")
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
