"""Local inflows from what an agency records at its dams.

A lake's water balance over one step of the record is

    change in storage = local inflow + releases from above - own releases - evaporation

An agency's "inflow" is the sum of the first two terms. Its columns may also leave water out, such
as what seeps into the banks. The local inflow that closes the balance is net of such losses.
"""

import pandas as pd

from hydro_env.case import Case
from hydro_env.fitting.resampling import clean
from hydro_env.simulator.layout import Layout


def site_of(case: Case, lake: str) -> str:
    """The site that is this lake's local inflow."""
    for site, nodes in case.inflows.shares.items():
        if list(nodes) == [lake]:
            return site
    raise ValueError(f"no site of inflows.shares flows into {lake} alone")


def less_releases_above(case: Case, inflows: pd.DataFrame, releases: pd.DataFrame) -> pd.DataFrame:
    """Each site's recorded inflow less what was released towards its lake in the same step."""
    local, layout = inflows.copy(), Layout(case)
    for outlet in case.outlets:
        if lake := layout.lake_below(outlet):
            local[site_of(case, lake)] -= _column(releases, outlet, "releases")
    return local


def balanced_inflows(
    case: Case, storages_hm3: pd.DataFrame, releases: pd.DataFrame, evaporation: pd.DataFrame
) -> pd.DataFrame:
    """The local inflows in m3/s, by site, that make every lake's recorded balance close.

    `storages_hm3` are at each step's end. Without its `evaporation`, a lake's inflow is net of it.
    """
    if case.pumps or any(demand.source in case.lakes for demand in case.demands.values()):
        raise ValueError("a balance cannot be closed for lakes with pumps or demands of their own")
    storages = storages_hm3.where(storages_hm3 >= 0)
    hm3_per_m3s = clean(storages)[1].seconds / 1e6
    gains = storages.diff().div(hm3_per_m3s, axis=0)
    totals = {}
    for name, lake in case.lakes.items():
        total = _column(gains, name, "storages")
        for outlet in case.outlets_from(name):
            total = total + _column(releases, outlet, "releases")
        if bool(lake.evaporation) != (name in evaporation):
            raise ValueError(
                f"the evaporation of {name} must be both in the case and in the record, or in "
                "neither; otherwise it would count twice, or not at all"
            )
        totals[site_of(case, name)] = total + evaporation.get(name, 0.0)
    if others := [site for site in case.inflows.shares if site not in totals]:
        raise ValueError(f"no lake's balance gives the inflow of {', '.join(others)}")
    return less_releases_above(case, pd.DataFrame(totals), releases)


def _column(table: pd.DataFrame, name: str, what: str) -> pd.Series:
    if name not in table:
        raise ValueError(f"the recorded {what} of {name} are needed")
    return table[name]
