import pickle
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from rivers import one_lake, random_river

import hydro_env
from hydro_env.schedule import Schedule
from hydro_env.timeline import Step, Timeline, parse_instant

LOWER = {
    "reservoirs.lower": {"capacity_hm3": 10, "initial_hm3": 5},
    "outlets.gate": {"from": "lower", "spillway_m3s": 50},
    "outlets.dam.to": "lower",
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reservoirs.lake.capacty_hm3": 5}, "reservoirs.lake: .*did you mean 'capacity_hm3'"),
        ({"resevoirs": {}}, "did you mean 'reservoirs'"),
        ({"outlets.dam.to": "sea"}, "outlets.dam.to: unknown node 'sea'"),
        ({**LOWER, "outlets.gate.to": "lake"}, "outlets.*cycle"),
        ({**LOWER, "outlets.dam.travel_fractions": [0.5, 0.4]}, "outlets.dam.*sum to 1, not 0.9"),
        (
            {"reservoirs.lake.final_value": {"storage_hm3": [0, 50, 100], "value": [0, 1, 5]}},
            "reservoirs.lake.final_value: .*not concave",
        ),
        ({"reservoirs.lake.capacity_hm3": float("nan")}, "reservoirs.lake.capacity_hm3: .*finite"),
        ({"market.price_per_mwh": [1, float("nan"), 1]}, "market.price_per_mwh: .*finite"),
        ({"reservoirs.lake.initial_hm3": 101}, "reservoirs.lake: initial storage 101"),
        ({"market.price_per_mwh": [1, 2]}, "price_per_mwh: 2 values for 3 steps"),
        ({"outlets.dam.turbine": {"flow_m3s": [1, 2], "power_mw": [1, 3]}}, "dam.*not concave"),
        ({"outlets.dam.limits": {"ramp_up_m3s": 1, "price_per_hm3": 1}}, "dam.*initial_flow_m3s"),
        ({"calendar.step": "fortnight"}, "calendar.step"),
        ({"format": 3}, "reads formats 1 to 2, not 3"),
    ],
)
def test_a_bad_case_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        one_lake(changes)


@pytest.mark.parametrize("case", [*hydro_env.case_names(), *range(6)])
def test_a_case_survives_saving_and_pickling(case, tmp_path):
    case = hydro_env.load_case(case) if isinstance(case, str) else random_river(case, True)
    case.save(tmp_path / "case.toml")
    assert hydro_env.load_case(tmp_path / "case.toml") == case == pickle.loads(pickle.dumps(case))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows(encoding, tmp_path):
    path, case = tmp_path / "case.toml", one_lake({"description": "Rivière"})
    case.save(path)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    with pytest.warns(UnicodeWarning) if encoding == "cp1252" else nullcontext():
        assert hydro_env.load_case(path) == case


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('format = "2"', "without quotes"),
        ("format = 2\nname =\xa0'a'", r"line 2.*the line is .name =\\xa0"),
        ("name = 'a'", "must begin with `format = 2`"),
    ],
)
def test_a_mistyped_file_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "case.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        hydro_env.load_case(tmp_path / "case.toml")


def test_a_name_without_a_version_is_the_newest(tmp_path, monkeypatch):
    for name in ("a-v0", "a-v2", "a-v10", "b"):
        one_lake({"name": name}).save(tmp_path / f"{name}.toml")
    monkeypatch.setattr("hydro_env.case.loading.BUILT_IN", tmp_path)
    found = [hydro_env.load_case(name).name for name in ("a", "a-v0", "b", "b-v0")]
    assert found == ["a-v10", "a-v0", "b", "b"]
    assert hydro_env.case.newest_case_names() == ["a-v10", "b"]
    with pytest.raises(ValueError, match="unknown case 'b-v1'"):
        hydro_env.load_case("b-v1")


def test_a_case_is_immutable():
    with pytest.raises(TypeError, match="immutable"):
        one_lake().reservoirs["other"] = None


def test_other_units_are_converted():
    case = one_lake({"reservoirs.lake.capacity_taf": 100, "outlets.dam.spillway_cfs": 1000})
    assert case.lakes["lake"].capacity_hm3 == pytest.approx(123.3482)
    assert case.outlets["dam"].largest_m3s == pytest.approx(48.31685)


def test_months_and_seasons_follow_the_leap_year():
    months = Timeline(parse_instant("2004-01-01"), Step.parse("1 month"), 3)
    assert (months.seconds / 86_400).tolist() == [31, 29, 31]
    curve = Schedule.parse({"seasonal": {"02-28": 1, "03-01": 2}})
    for start, expected in (("2003-02-28", [1, 2]), ("2004-02-28", [1, 1, 2])):
        days = Timeline(parse_instant(start), Step.parse("1 day"), len(expected))
        np.testing.assert_allclose(curve.on(days), expected)


def test_a_price_file_is_averaged_over_each_step(tmp_path):
    rows = [f"01.01.2001 {hour:02}:00;{hour},5" for hour in range(24)]
    (tmp_path / "prix.csv").write_text("\r\n".join(["Date;Prix (EUR/MWh)", *rows]), "utf-16")
    series = {"file": str(tmp_path / "prix.csv"), "day_first": True}
    case = one_lake({"calendar.step": "8 hours", "market.price_per_mwh": series})
    assert case.market.price_per_mwh.values == pytest.approx([4, 12, 20])
    with pytest.raises(ValueError, match=r"market.price_per_mwh: .*no value covers"):
        one_lake({"calendar.step": "9 hours", "market.price_per_mwh": series})


def test_importing_the_world_loads_no_heavy_library():
    heavy = {"pandas", "matplotlib", "highspy", "cvxpy", "statsmodels", "torch"}
    code = f"import sys, hydro_env; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
