"""A river: its tables, and the graph that they make, along which its water flows."""

import graphlib

from pydantic import Field

from hydro_env.case.elements import Demand, Link, Outlet, Pump, Reach, Reservoir
from hydro_env.case.grid import Grid
from hydro_env.case.market import Calendar, Market
from hydro_env.spec import Named, Spec
from hydro_env.uncertainty.setup import Inflows

FORMAT = 1
# For each node, the nodes that feed it, and the table of a link that does so.
_Feeders = dict[str, dict[str, str]]


class River(Spec):
    """The tables of a case, each valid by itself. `Case` adds the checks that need them all."""

    format: int = FORMAT
    name: str = "unnamed"
    description: str = ""
    caveats: tuple[str, ...] | None = None  # what the case leaves out, for reports to show
    calendar: Calendar
    market: Market = Field(default_factory=Market)
    reservoirs: Named[Reservoir] = {}
    ponds: Named[Reservoir] = {}
    reaches: Named[Reach] = {}
    outlets: Named[Outlet] = {}
    pumps: Named[Pump] = {}
    demands: Named[Demand] = {}
    grid: Grid | None = None
    inflows: Inflows = Field(default_factory=Inflows)

    @property
    def lakes(self) -> dict[str, Reservoir]:
        """Reservoirs and then ponds: the order of every array of storages."""
        return {**self.reservoirs, **self.ponds}

    @property
    def links(self) -> dict[str, Link]:
        """Outlets, pumps, demands and reaches: the order of every array of flows."""
        return {**self.outlets, **self.pumps, **self.demands, **self.reaches}

    def outlets_from(self, node: str) -> dict[str, Outlet]:
        """The outlets that draw from a lake or a reach, in the order of the case file."""
        return {name: outlet for name, outlet in self.outlets.items() if outlet.source == node}


def downstream_order(river: River) -> list[str]:
    """Every node, each after all that feed it within a step.

    A pump on a lake lifts before any node is visited, and so does not count. A pump on a reach
    counts, unless it lifts the water back upstream.
    """
    feeders: _Feeders = {name: {} for name in (*river.lakes, *river.reaches)}
    for table in ("outlets", "reaches", "demands"):
        for name, link in getattr(river, table).items():
            if link.to:
                feeders[link.to][getattr(link, "source", name)] = f"{table}.{name}"
    for name, pump in river.pumps.items():
        if pump.source in river.reaches and pump.to not in _upstream(feeders, pump.source):
            feeders[pump.to][pump.source] = f"pumps.{name}"
    try:
        return list(graphlib.TopologicalSorter(feeders).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise ValueError(
            f"{feeders[cycle[1]][cycle[0]]}: water flows in a cycle, {' -> '.join(cycle)}; "
            "only a pump may lead upstream"
        ) from None


def _upstream(feeders: _Feeders, node: str) -> set[str]:
    found: set[str] = set()
    waiting = [node]
    while waiting:
        new = feeders[waiting.pop()].keys() - found
        found |= new
        waiting += new
    return found


def first_lake(river: River, node: str | None) -> str | None:
    """The node itself if it is a lake, or else the first lake that the river comes to below it."""
    while node in river.reaches:
        node = river.reaches[node].to
    return node
