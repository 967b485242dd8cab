"""What the Gatineau studies share: the record, the river's settings, and paired claims."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import evaluation
import hydro_env
import policies
from evaluation.engine.rollout import PolicyError
from evaluation.studies.study import Finding, Request
from hydro_env import Case
from policies.core.simulation import mean_interval

COULONGE = Path("shared/data/records/hydat_02KG001_coulonge.csv")
AREA_RATIO = 23_820 / 5_170
FRESHET, HIGH = "2001-04-15", 0.9
# The papers soften only the upper storage limits. The town's flows and the dam's ramps are hard.
HARD_LIMITS = ("maniwaki", "mercier")
ROLLING: dict[str, Any] = {
    "window": 30,
    "full_window": True,
    "hard_limits": HARD_LIMITS,
    "textbook": True,
}
_FILLS = (1.0, 0.98, *(percent / 100 for percent in range(95, 0, -5)))


def record(request: Request) -> tuple[pd.DataFrame, str]:
    """The Gatineau's total inflow, and a sentence on where it comes from."""
    if request.flows is not None:
        return request.flows, "The flows are those of the given record."
    for folder in (Path.cwd().parent, Path(__file__).parents[3]):
        if (folder / COULONGE).is_file():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*missing values")  # outside these years
                flows = hydro_env.read_flows(folder / COULONGE)
            origin = "the Coulonge River's (Water Survey of Canada), scaled by area"
            return flows["1936" : "1943" if request.quick else "1992"] * AREA_RATIO, (
                f"The flows are {origin}."
            )
    if not request.quick:
        raise ValueError(
            f"this study needs the daily flows of the Coulonge River (HYDAT station 02KG001) in "
            f"../{COULONGE}, or as --inflows FILE --scale {AREA_RATIO:.4f}"
        )
    dates = pd.date_range("2001-01-01", "2008-12-31")
    sampled = hydro_env.load_case("gatineau").inflows.model.sample(dates[0], len(dates))[0]
    return pd.DataFrame(sampled, dates), "No record was found, so the flows are synthetic."


def month(request: Request, start: str, fill: float) -> Case:
    """Thirty days of `gatineau`, from reservoirs this full."""
    case = hydro_env.load_case("gatineau")
    changes: dict[str, Any] = {
        "calendar.start": start,
        "calendar.steps": 6 if request.quick else 30,
    }
    for name, lake in case.reservoirs.items():
        changes[f"reservoirs.{name}.initial_hm3"] = fill * lake.capacity_hm3
    if request.quick:  # so that floods come within its few days
        changes["reservoirs.baskatong.initial_hm3"] = (
            min(1.1 * fill, 1) * case.lakes["baskatong"].capacity_hm3
        )
    return case.replace(changes)


def flood_month(request: Request, flows: pd.DataFrame, start: str, fill: float) -> Case:
    """That month on the record, with water worth nothing and the river cut off below the town.

    The three plants down there have no limits, so they change no damage, and without them the
    programmes are a third of the size.
    """
    tables = month(request, start, fill).to_dict()
    ponds, shares = tables.pop("ponds"), tables["inflows"]["shares"]["total"]
    for pond in ponds:
        del tables["outlets"][pond]
    shares["mouth"] = sum(shares.pop(pond, 0) for pond in ponds)
    tables["reaches"]["maniwaki"] |= {"to": "mouth", "travel_fractions": [1]}
    tables["reaches"]["mouth"] = {}
    worthless = {f"reservoirs.{name}.final_value": None for name in tables["reservoirs"]}
    return hydro_env.on_record(hydro_env.load_case(tables, worthless), flows, model="years")


def choose_start(request: Request, flows: pd.DataFrame, start: str) -> tuple[float, pd.DataFrame]:
    """The fullest start from which the oracle keeps every limit in every year, and those tried.

    The papers give no start, but their best policy keeps every limit, so their oracle would too.
    If it fails from every start, the emptiest is taken. A quick run tries only the high one.
    """
    tried = []
    for fill in (HIGH,) if request.quick else _FILLS:
        case = flood_month(request, flows, start, fill)
        episodes = score(request, case, {"oracle": policies.Oracle()}).episodes
        tried.append({"start": start, "fill": fill, "years_failed": years_failed(episodes)})
        if not tried[-1]["years_failed"]:
            break
    return fill, pd.DataFrame(tried)


def years_failed(episodes: pd.DataFrame) -> int:
    return int((episodes["failed_steps"] > 0).sum())


def fallbacks(episodes: pd.DataFrame) -> float:
    """The days in a mean episode on which no plan kept the hard limits. The oracle has none."""
    return float(episodes["fallbacks"].fillna(0).mean())


def fitting_flows(case: Case, flows: pd.DataFrame) -> pd.DataFrame:
    """The years before the first one that a case on the record scores."""
    source: Any = case.inflows.source
    return flows[: str(source.years[0].start.year - 1)]


def score(
    request: Request, case: Case, named: dict[str, Any], episodes: int | None = None
) -> evaluation.Comparison:
    """A comparison on equally likely episodes, as in the papers, with their `damage`."""
    result = evaluation.compare(
        case, named, episodes, request.seed, sampling="plain", workers=request.workers
    )
    for name, why in result.unranked.items():
        raise PolicyError(f"{name} {why}")
    parts = result.episodes[["score_flood", "score_shortage", "score_limits"]]
    result.episodes["damage"] = 0.0 - parts.sum(axis=1)
    return result


def gain(episodes: pd.DataFrame, column: str, name: str, other: str) -> dict[str, float]:
    """The paired excess of one policy's figure over another's."""
    ours, theirs = (episodes.loc[episodes["policy"] == n, column].to_numpy() for n in (name, other))
    return mean_interval(ours - theirs)


def floods_less(episodes: pd.DataFrame, name: str, other: str, where: str = "") -> Finding:
    saved = gain(episodes, "damage", other, name)
    evidence = "by {mean:.3g} million, 95% interval {ci_low:.3g} to {ci_high:.3g}".format(**saved)
    return Finding(f"{name} does less damage than {other}{where}", saved["ci_low"] > 0, evidence)
