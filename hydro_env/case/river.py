"""A river as a graph: which way its water flows, and in which order its nodes are visited."""

import graphlib
from typing import Protocol

from hydro_env.case.elements import Demand, Link, Outlet, Pump, Reach, Reservoir
from hydro_env.case.grid import Grid
from hydro_env.case.market import Calendar, Market
from hydro_env.uncertainty.setup import Inflows

# For each node, the nodes that feed it, and the table of a link that does so.
_Feeders = dict[str, dict[str, str]]


class River(Protocol):
    """The tables of a case, as its checks read them. `Case` imports the checks, not they it."""

    calendar: Calendar
    market: Market
    reservoirs: dict[str, Reservoir]
    ponds: dict[str, Reservoir]
    reaches: dict[str, Reach]
    outlets: dict[str, Outlet]
    pumps: dict[str, Pump]
    demands: dict[str, Demand]
    grid: Grid | None
    inflows: Inflows

    @property
    def lakes(self) -> dict[str, Reservoir]: ...

    @property
    def links(self) -> dict[str, Link]: ...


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
