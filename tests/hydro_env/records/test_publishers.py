"""One record, as agencies and programs of several countries lay it out. All values are invented."""
# ruff: noqa: E501

import json

import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file

from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows

DATES = pd.date_range("2021-02-20", periods=20)
FLOWS = 10.25 + 1.5 * np.arange(20)
PAIRS = list(zip(DATES, FLOWS.tolist(), strict=True))
CFS = 0.3048**3


def comma(flow):
    return str(flow).replace(".", ",")


def text(header, row, footer=""):
    return "\n".join([header, *(row(day, flow) for day, flow in PAIRS), footer])


def records(record):
    return [record(day, flow) for day, flow in PAIRS]


def usgs_series(code, name, unit, scale):
    values = records(
        lambda d, q: {"value": str(q / scale), "qualifiers": ["A"], "dateTime": f"{d:%FT%T}.000"}
    )
    variable = {
        "variableCode": [{"value": code}],
        "variableName": name,
        "unit": {"unitCode": unit},
        "noDataValue": -999999.0,
    }
    site = {
        "siteName": "ALDER CREEK",
        "timeZoneInfo": {"defaultTimeZone": {"zoneOffset": "-05:00"}},
    }
    notes = [{"qualifierCode": "A", "qualifierID": 0}, {"qualifierCode": "e", "qualifierID": 1}]
    return {"sourceInfo": site, "variable": variable, "values": [{"value": values, "qualifier": notes}], "name": f"USGS:09999999:{code}:00003"}  # fmt: skip


FRAME = pd.DataFrame({"flow_m3s": FLOWS}, DATES.rename("date"))
DOCUMENTS = {
    "USGS water services": {"value": {"timeSeries": [usgs_series("00060", "Streamflow, ft&#179;/s", "ft3/s", CFS)]}},
    "USGS features": {"type": "FeatureCollection", "numberReturned": 20, "features": records(lambda d, q: {
        "type": "Feature", "id": f"a{d.day}", "geometry": {"type": "Point", "coordinates": [-77.1, 38.9]},
        "properties": {"monitoring_location_id": "USGS-09999999", "parameter_code": "00060", "time": f"{d:%F}",
                       "value": str(q / CFS), "unit_of_measure": "ft^3/s", "last_modified": "2025-03-10T10:00:00Z"}})},
    "lists and units": {"latitude": 59.9, "timezone": "GMT", "daily_units": {"time": "iso8601", "river_discharge": "m³/s"},
                        "daily": {"time": records(lambda d, q: f"{d:%F}"), "river_discharge": FLOWS.tolist()}},
    "observations": {"data": [{"stationId": "9.9.0", "parameterName": "Vannføring", "unit": "m³/s",
                               "observations": records(lambda d, q: {"time": f"{d:%F}T11:00:00Z", "value": q, "quality": 2})}]},
    "pairs": {"unit": "l/s", "series": records(lambda d, q: [d.value // 10**6, q * 1000])},
    "by date": {"flow (m3/s)": {f"{d:%F}": q for d, q in PAIRS}},
}  # fmt: skip
LAYOUTS = {name: json.dumps(document, indent=1) for name, document in DOCUMENTS.items()} | {
    "pandas columns": json.dumps({"flow_m3s": {d.value // 10**6: q for d, q in PAIRS}}),
    "pandas lines": FRAME.reset_index().to_json(orient="records", lines=True, date_format="iso"),
    "pandas table": FRAME.to_json(orient="table"),
    "GRDC": text("# Title: GRDC STATION DATA FILE\n# missing values are indicated by -999.000\n# Catchment area (km²): 1000.0\n# Unit of measure: m³/s\n# DATA\nYYYY-MM-DD;hh:mm; Value", lambda d, q: f"{d:%F};--:--; {q:9.3f}"),
    "NRFA": text("file,timestamp,2024-05-01T10:00:00\nstation,id,99001\ndataType,name,Gauged Daily Flow\ndataType,units,m3/s\ndata,first,2021-02-20\ndata,last,2021-03-11", lambda d, q: f"{d:%F},{q}"),
    "BoM": text('#"Station Number","999001"\n#"Parameter","Water Course Discharge"\n#"Unit","cubic meter per second"\n#Timestamp,Value,Quality Code,Interpolation Type', lambda d, q: f"{d:%F}T00:00:00.000+10:00,{q},10,603"),
    "SMHI": text("Stationsnamn;Stationsnummer\nLÅTSAS;9999\n\nParameternamn;Enhet\nVattenföring (Dygn);m³/s\n\nDatum (svensk sommartid);Vattenföring (m³/s);Kvalitet;;Tidsutsnitt:", lambda d, q: f"{d:%F};{q};G"),
    "Hub'Eau": text("code_station;date_obs_elab;resultat_obs_elab (l/s);date_prod;code_statut;longitude", lambda d, q: f"Y9990010;{d:%F};{q * 1000};2024-05-01T10:00:00Z;16;5.25"),
    "eHYD": text("Messstelle:;Kleinmoos\nEinzugsgebiet [km²]:;120,5\nWerteformat:\n Einheit:;[m³/s]\nWerte:", lambda d, q: f"{d:%d.%m.%Y} 00:00:00 ; {comma(q)}"),
    "CEDEX": text("indroea;fecha;altura;caudal (m3/s)", lambda d, q: f"9001;{d:%d/%m/%Y};0.5;{q}"),
    "CDEC": text("STATION_ID,DURATION,SENSOR_NUMBER,SENSOR_TYPE,DATE TIME,OBS DATE,VALUE,DATA_FLAG,UNITS", lambda d, q: f"AAA,D,76,INFLOW,{d:%Y%m%d} 0000,{d:%Y%m%d} 0000,{q / CFS}, ,CFS"),
    "Environment Agency": text("measure,dateTime,date,value,completeness,quality,unitName", lambda d, q: f"x-flow-m-86400,{d:%F}T09:00:00,{d:%F},{q},Complete,Good,m3/s"),
    "Polish": text("Data;Przepływ [m3/s]", lambda d, q: f"{d.day} {('lutego', 'marca')[d.month - 2]} 2021;{comma(q)}"),
    "Russian": text("Дата;Расход, м³/с", lambda d, q: f"{d.day} {('февраля', 'марта')[d.month - 2]} 2021;{comma(q)}"),  # noqa: RUF001
    "Finnish": text("Päivä\tVirtaama m3/s", lambda d, q: f"{d.day}. {('helmikuuta', 'maaliskuuta')[d.month - 2]} 2021\t{comma(q)}"),
    "Japanese": text("日付,流量 (m3/s)", lambda d, q: f"{d.year}年{d.month}月{d.day}日,{q}"),
    "R": text('"","Date","Q_cms"', lambda d, q: f'"{d.day_of_year}",{d:%F},{q}'),
    "Markdown": text("| Date | Flow (m3/s) |\n|---|---|", lambda d, q: f"| {d:%F} | {q} |"),
    "weekdays": text("Inflow report,,\n,,\nDay,Date,Inflow (ML/d)", lambda d, q: f"{d:%a},{d:%d-%b-%Y},{q * 86.4}", ",Average,2116.8"),
    "HTML": text("<h1>Daily flow in m&sup3;/s</h1><table><thead><tr><th rowspan=2>Date<th>Alder</tr><tr><th>Mean</tr></thead>", lambda d, q: f"<tr><td>{d:%d.%m.%Y}<td>{comma(q)}</tr>", "</table>"),
}  # fmt: skip


def assert_is_the_record(path, **options):
    flows = load_flows(path, Options(**options))
    assert flows.index.equals(DATES)
    np.testing.assert_allclose(flows.to_numpy(), FLOWS[:, None])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(write, layout):
    assert_is_the_record(write(LAYOUTS[layout]))


def test_each_table_of_a_json_document_is_a_sheet(write):
    series = [
        usgs_series("00065", "Gage height, ft", "ft", 3),
        usgs_series("00060", "Q", "ft3/s", CFS),
    ]
    path = write(json.dumps({"value": {"timeSeries": series}}))
    with pytest.raises(ValueError, match=r"\(--sheet\)") as refusal:
        load_flows(path, Options())
    assert_is_the_record(path, sheet=str(refusal.value).split("'")[3])


def test_an_old_workbook(files):
    assert_is_the_record(files / "gauge.xls")


@pytest.mark.parametrize(
    ("units", "first"),
    [
        ("hours since 2019-04-02 22:00:00 0:00", "2019-04-02 22:00"),
        ("hours since 2000-01-01 UTC", "2000-01-01"),
        ("hours since 1992-10-8 15:00:00 -6:00", "1992-10-08 21:00"),
        ("hours since 2000-01-01T00:00:00+01:00", "1999-12-31 23:00"),
    ],
)
def test_netcdf_times_follow_cf(tmp_path, units, first):
    with netcdf_file(tmp_path / "q.nc", "w") as file:
        file.createDimension("time", 48)
        for name, unit in (("time", units), ("discharge", "m3 s-1")):
            variable = file.createVariable(name, "f8", ("time",))
            variable.units, variable[:] = unit, np.arange(48)
    flows = load_flows(tmp_path / "q.nc", Options(time_zone="UTC"))
    assert flows.index[0] == pd.Timestamp(first, tz="UTC")
