"""The files that `--inflows` names, and their columns of inflows, releases and storages."""

import math
from pathlib import Path

import pandas as pd

from evaluation.cli.options import Reading
from hydro_env.case import Case
from hydro_env.fitting.balance import site_of
from hydro_env.records.flows import load_flows
from hydro_env.records.reading import UnstatedUnitError, load_columns
from hydro_env.simulator.layout import Layout
from hydro_env.spec import VOLUME_HM3, unknown


def read_record(
    path: Path, reading: Reading, scale: float | None, case_zone: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """A file's flows, and notes on what is wrong with them."""
    if scale is not None and not 0 < scale < math.inf:
        raise ValueError(f"--scale must be above 0, not {scale}")
    flows = load_flows(path, reading.options(), case_zone)
    scaled = f", times {scale:g}" if scale else ""
    notes = [f"Flows are {', '.join(flows.columns)} of {path.name}{scaled}."]
    return flows * (scale or 1), notes + _problems(path, flows)


class RecordFiles:
    """One file for the whole river, or one for each site. `notes` gathers what is read, and how.

    With a file for each site, a lake's releases and storages are in the file of the site that
    flows into it alone.
    """

    def __init__(self, given: list[str], case: Case, reading: Reading, scale: float | None) -> None:
        self._case, self._layout, self._reading, self._scale = case, Layout(case), reading, scale
        self._by_site = _files_by_site(given, list(case.inflows.shares))
        self._paths = list(self._by_site.values()) or [Path(given[0])]
        self.name = ", ".join(dict.fromkeys(map(str, self._paths)))
        self._zone = case.calendar.time_zone
        self.notes: list[str] = []

    def inflows_m3s(self) -> pd.DataFrame:
        frames = []
        for path in self._paths:
            flows, notes = read_record(path, self._reading, self._scale, self._zone)
            if self._by_site and flows.shape[1] != 1:
                raise ValueError(f"{path}: a site has one column of flows; choose it with --column")
            self.note(*notes)
            frames.append(flows)
        joined = _side_by_side(frames)
        return joined.set_axis(list(self._by_site), axis=1) if self._by_site else joined

    def releases_m3s(self, given: list[str] | None) -> pd.DataFrame | None:
        links = (*self._case.outlets, *self._case.pumps)
        lakes = {name: self._layout.source(name) for name in links}
        return self._read("--releases", given, lakes, "flow", self._reading.unit)

    def evaporation_m3s(self, given: list[str] | None) -> pd.DataFrame | None:
        lakes = {name: name for name in self._case.lakes}
        return self._read("--evaporation", given, lakes, "flow", self._reading.unit)

    def storages_hm3(self, given: list[str] | None, unit: str | None) -> pd.DataFrame | None:
        """A header's own unit comes first, then `unit`, then the volume in the flows' unit."""
        volume = (self._reading.unit or "").partition("/")[0].lower()
        is_likely = volume in VOLUME_HM3 and volume != "m3"  # flows in m3/s say nothing of storage
        lakes = {name: name for name in self._case.lakes}
        try:
            return self._read("--storages", given, lakes, "volume", unit or volume * is_likely)
        except UnstatedUnitError:
            raise ValueError(
                "--storages: the header states no unit, so give --storage-unit, one of "
                + ", ".join(VOLUME_HM3)
            ) from None

    def _read(
        self,
        flag: str,
        given: list[str] | None,
        lakes: dict[str, str],
        quantity: str,
        unit: str | None,
    ) -> pd.DataFrame | None:
        """A column for each element. `lakes` has the lake of every element that may be named."""
        by_file: dict[Path, dict[str, str]] = {}
        for element, column in self._columns(flag, given or [], lakes).items():
            by_file.setdefault(self._file_of(lakes[element]), {})[element] = column
        frames = []
        for path, columns in by_file.items():
            options = self._reading.options()
            frames.append(load_columns(path, options, quantity, columns, unit, self._zone))
            self.note(*_problems(path, frames[-1]))
        return _side_by_side(frames) * (self._scale or 1) if frames else None

    def _columns(self, flag: str, given: list[str], lakes: dict[str, str]) -> dict[str, str]:
        """A column without an element's name serves every element, if each has its own file."""
        unnamed, named = {}, {}
        for item in given:
            element, equals, column = item.rpartition("=")
            if equals and element not in lakes:
                raise ValueError(f"{flag}: {unknown('name', element, lakes)}")
            if equals:
                named[element] = column
            elif len(set(map(self._file_of, lakes.values()))) == len(lakes):
                unnamed = dict.fromkeys(lakes, column)
            else:
                raise ValueError(f"{flag} takes NAME=COLUMN here, with a name from {list(lakes)}")
        return unnamed | named

    def _file_of(self, lake: str) -> Path:
        return self._by_site[site_of(self._case, lake)] if self._by_site else self._paths[0]

    def note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]


def _files_by_site(given: list[str], sites: list[str]) -> dict[str, Path]:
    """Each site's file, or nothing if there is a single file without a site's name."""
    if len(given) == 1 and (given[0].partition("=")[0] not in sites or Path(given[0]).exists()):
        return {}
    files = {}
    for item in given:
        site, equals, path = item.partition("=")
        if not equals:
            raise ValueError(f"several --inflows take SITE=FILE, with a site from {sites}")
        if site not in sites:
            raise ValueError(f"--inflows: {unknown('site', site, sites)}")
        if site in files:
            raise ValueError(f"--inflows: {site} has two files")
        files[site] = Path(path)
    if absent := [site for site in sites if site not in files]:
        raise ValueError(f"--inflows: there is no file for {', '.join(absent)}")
    return files


def _problems(path: Path, frame: pd.DataFrame) -> list[str]:
    return [f"{path.name}: {problem}." for problem in frame.attrs["problems"]]


def _side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """One table, whose dates are those of any of the frames."""
    steps = sorted({frame.attrs["step"] for frame in frames})
    if len(steps) > 1:
        raise ValueError(f"the files must have the same step, not {' and '.join(steps)}")
    if len({str(frame.attrs.get("time_zone")) for frame in frames}) > 1:
        raise ValueError("the files are on different clocks; set the case's calendar.time_zone")
    joined = pd.concat(frames, axis=1, sort=True)
    joined.attrs = dict(frames[0].attrs)
    return joined
