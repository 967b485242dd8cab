"""No doubt that changes a number passes, and what each refusal suggests works."""
# ruff: noqa: E501

import re

import numpy as np
import pandas as pd
import pytest

from evaluation.cli.options import Reading
from evaluation.cli.replay import Replay
from hydro_env import load_case
from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows

DAYS = pd.date_range("2021-03-01", periods=20)
AF = 1233.48184


def daily(header, cell, above=(), below=()):
    cells = [cell] * 20 if isinstance(cell, str) else cell
    rows = (f"{day:%F},{cell}" for day, cell in zip(DAYS, cells, strict=True))
    return [*above, f"date,{header}", *rows, *below]


def flows(path, **options):
    return load_flows(path, Options.of(**options)).iloc[:, 0]


def stamped(header, stamps):
    return [header, *(f"{stamp},10" for stamp in stamps)]


Q = "flow (m3/s)"
SPRING = pd.date_range("2023-03-26", periods=5, freq="h")
THOUSANDS = {"unit": "1000 m3/day"}
# A file, what its refusal says, the options that this suggests, and the mean flow that they give.
REMEDIES = [
    ("empty-inflow.csv", "'inflow' is empty", {"column": "outflow", "unit": "m3/s"}, 15),
    ("dated-total.csv", "line 22", {"skip_lines": 22}, 10),
    ("dated-header-labelled.csv", "line 2:.*station number", {"skip_lines": 2}, 10),
    ("rounded-code.csv", r"99999\.999 looks", {"missing": 99999.999}, 10),
    ("thousands-after-unit.csv", "thousands", {"unit": "thousand af"}, 5e3 * AF / 86_400),
    ("decimal-comma-all.csv", "10,25 may be one number", {"decimal": "."}, 19.5),
    ("storage-named-in-column.csv", "storage", {"column": "Result", "unit": "af"}, 7138.205),
    (daily("value (af)", "864", ["Reservoir storage"]), "storage", {"column": "value", "unit": "af"}, AF / 100),
    (daily("Parameter,value", "Gage height,10"), "height", {"column": "value", "unit": "m3/s"}, 10),
    (daily("Parameter,value,lat", "Evaporation,10,3.5"), "evaporation", {"column": "value", "unit": "m3/s"}, 10),
    (daily("inflow (m3/d)", "864", ["(x 1000)"]), "multiple", THOUSANDS, 10),
    (daily("inflow (m3/day) x1000", "864"), "multiple", THOUSANDS, 10),
    (daily("inflow [m3/d] [000s]", "864"), "multiple", THOUSANDS, 10),
    (daily("caudal (m3/dia),escala", "864,miles de"), "multiple", THOUSANDS, 10),
    (daily("inflow (m3/d)", "864", below=["All values in thousands"]), "multiple", THOUSANDS, 10),
    (daily("flow", "10"), "not stated", {"unit": "m3/s"}, 10),
    (daily("runoff (mm/day)", "1"), "depth", {"area_km2": 864}, 10),
    (daily(f"{Q},note", "10,", below=["2021-03-21,10,Mean"]), "line 22", {"skip_lines": 22}, 10),
    (daily(Q, "10", below=["2021-03-31,200"]), "line 22.*sum", {"skip_lines": 22}, 10),
    (daily(Q, ["10"] * 9 + ["10\nNA,7"] + ["10"] * 10), "line 12", {"skip_lines": 12}, 10),
    (daily(Q, ["10"] * 19 + ["(7)"]), r"'\(7\)'", {"missing": "(7)"}, 10),
    (daily(Q, "10", below=["2021-03-20,30"]), "duplicated", {"duplicates": "mean"}, 10.5),
    (daily(f"kind,{Q}", "a,10", below=daily("", "b,20")[1:]), "kind=a", {"where": {"kind": "a"}}, 10),
    (daily(Q, '"1,500"'), "ambiguous", {"decimal": ","}, 1.5),
    (stamped(f"date,{Q}", ["01/02/2001", "02/02/2001"]), "order", {"day_first": True}, 10),
    (stamped(f"date,{Q}", ["13/02/01", "14/02/01"]), "two digits", {"first_year": 2001}, 10),
    (stamped(f"interval end,{Q}", DAYS), "midnight", {"stamps": "end"}, 10),
    (stamped(f"time,{Q}", (f"{t} IST" for t in SPRING)), "zone is unknown", {"time_zone": "Asia/Kolkata"}, 10),
    (stamped(f"date,{Q}", DAYS[[0, 10]].union(["2021-03-21", "2021-04-01"])), "irregular", {"hold": True}, 10),
    (stamped(f"time (CEST),{Q}", SPRING), r"UTC\+01:00", {"time_zone": "UTC+01:00"}, 10),
]  # fmt: skip


@pytest.mark.parametrize(("source", "says", "remedy", "mean"), REMEDIES)
def test_a_refusal_s_own_suggestion_succeeds(files, write, source, says, remedy, mean):
    path = files / source if isinstance(source, str) else write(source)
    with pytest.raises(ValueError, match=says) as refusal:
        flows(path)
    assert f"--{next(iter(remedy)).replace('_', '-')}" in str(refusal.value)
    assert flows(path, **remedy).mean() == pytest.approx(mean)


@pytest.mark.parametrize(
    "header",
    ["ln(Q) [m3/s]", "log10 flow (cfs)", "log_q", "logQ", "q (log cfs)", "cumulative inflow (hm3)"],
)
def test_a_transformed_flow_is_refused_whatever_the_options(write, header):
    with pytest.raises(ValueError, match="is not the flow itself"):
        flows(write(daily(header, "2.0")), column=header, unit="m3/s")


@pytest.mark.parametrize(
    "lines",
    [
        daily("Logan River flow (m3/s)", "10"),
        daily("Mill Creek 100 flow (m3/s)", "10"),
        daily(f"site,{Q}", "Storage Creek,10"),
        daily("inflow (hm3)", "0.864", ["Blue Lake storage reservoir"]),
        daily(f"{Q},quality", [f"10,{1 + i % 3}" for i in range(20)]),
        daily(f"{Q},remark", ["10,station moved"] + ["10,"] * 18 + ["10,ice"]),
    ],
)
def test_harmless_words_are_no_doubt(write, lines):
    assert flows(write(lines)).tolist() == pytest.approx([10] * 20)


@pytest.mark.parametrize(
    "lines",
    [
        daily(f"{Q},flag", [f"1{i},{i}" for i in range(20)]),
        daily(f"{Q},comment", ["10,"] * 19 + ["10,5"]),
        daily(f"{Q},level", "10,25,E"),
    ],
)
def test_a_decimal_comma_may_not_spill(write, lines):
    with pytest.raises(ValueError, match="in quotes"):
        flows(write(lines))


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["storage-named-in-column.csv"], ["quantity: volume", "616.7"]),
        (["constant-column.csv"], ["20 steps", "616.7"]),
        (["forward-curve.csv"], ["from 2027-01-04 to 2030-12-31"]),
        (["dated-total.csv", "--skip-lines", "22"], ["20 steps"]),
        (["aemo-interval.csv", "--column", "OPERATIONAL_DEMAND_POE50"], ["from 2021-01-15 to", "UTC+10"]),
        (["hour-ending-dst.csv", "--time-zone", "America/Chicago"], ["49 steps of 1 hour from 2020-10-31 to"]),
    ],
)  # fmt: skip
def test_inspect(cli, files, arguments, shown):
    printed = cli("inspect", files / arguments[0], *arguments[1:])
    assert [text for text in shown if text not in printed] == []


def test_the_row_marked_dst_is_the_second_of_its_hour(files):
    path = files / "hour-ending-dst.csv"
    read = flows(path, unit="m3/s", time_zone="America/Chicago")
    assert read["2020-11-01"].tolist()[:4] == [101, 102, 103, 104]


@pytest.mark.parametrize(
    ("header", "cell", "currency"),
    [
        ("price (COP/kWh)", "0.05", "COP"),
        ("price_try_mwh", "50", "TRY"),
        ("price_cop", "50", "COP"),
        ("precio (soles/MWh)", "50", "soles"),
        ("price,currency", "50,PEN", "PEN"),
        ("price", "£50", "GBP"),
    ],
)
def test_another_currency_needs_a_rate(write, prices, header, cell, currency):
    calendar = write(daily(header, cell)), "2021-03-01", 1, "1 day"
    with pytest.raises(ValueError, match=f"in {currency}, .* is USD; set exchange_rate"):
        prices(*calendar, currency="USD")
    assert prices(*calendar, currency="USD", exchange_rate=0.5) == pytest.approx(25)
    assert prices(*calendar, currency=currency) == pytest.approx(50)


def test_negative_prices_as_accountants_write_them(write, prices):
    path = write(daily("price", ["(12.50)", "($3.25)", "$(4.00)", "1.75-"] + ["5.5"] * 16))
    assert prices(path, "2021-03-01", 4, "1 day").tolist() == [-12.5, -3.25, -4, -1.75]


@pytest.mark.parametrize(
    "lines",
    [
        daily("max (MG)", "5"),
        daily("max\n,MG", "5"),
        daily("max,unit", "5,MG"),
        daily("max", "5", ["Unit: MG"]),
    ],
)
def test_an_unknown_unit_of_storage_must_be_named(write, river, lines):
    def limit(**options):
        limits = {"max_hm3": {"file": str(write(lines)), **options}, "price_per_hm3": 1}
        case = river("2021-03-01", 1, "1 day", changes={"reservoirs.lake.limits": limits})
        return case.reservoirs["lake"].limits.max_hm3.values[0]

    with pytest.raises(ValueError, match=r"(?i)is in mg.*\(--unit\)"):
        limit()
    assert limit(unit="million gallons") == pytest.approx(0.018927, abs=1e-6)


def test_the_storage_unit_of_a_replay_settles_an_unknown_one(files, write):
    text = (files / "storage-in-hm3.csv").read_text()
    path = write(re.sub(r"\(hm3\)", "(MG)", text))
    case = load_case(
        files / "dated-prices/c.toml", {"calendar.start": "2001-03-02", "market.price_per_mwh": 1}
    )
    reading = Reading(unit="taf/day", column=["inflow"])
    given = {"inflows": [str(path)], "storages": ["storage"], "model": "case", "reading": reading}
    with pytest.raises(ValueError, match="give --storage-unit"):
        Replay(**given).apply(case)
    (year,) = Replay(**given, storage_unit="hm3").apply(case)[0].inflows.source.years
    assert year.initial_hm3["upper"] == 90.5


def test_summaries_that_name_years_are_left_out(write):
    months = ",".join(f"{day:%b}" for day in pd.date_range("2001", periods=12, freq="MS"))
    rows = [year + ",10" * 12 for year in ("2001", "2002", "med(2001 - 2002)", "2001-2002")]
    assert np.array_equal(flows(write([f"year,{months}", *rows]), unit="m3/s"), [10] * 24)
