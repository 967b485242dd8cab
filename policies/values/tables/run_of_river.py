"""A case with more reservoirs than tables can hold, with its small ones run as ponds.

The tables are solved for a twin case in which those reservoirs are ponds, each held at one level.
A pond's outlet takes a target and a reservoir's a flow, so acting asks for the flow that would
reach the target under the expected inflow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import load_case
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.kernel import simulate_step
from hydro_env.timeline import Timeline
from policies.values.tables.sizing import MOST_RESERVOIRS

_SMALL = 0.05  # of the river's live storage


@dataclass(frozen=True, eq=False)
class RunOfRiver:
    """`twin` is the codec of the case in which the reservoirs `names` are ponds."""

    codec: Codec
    twin: Codec
    names: list[str]

    @classmethod
    def of(cls, codec: Codec) -> "RunOfRiver | None":
        """None if the case needs no such help, or if that would not be enough."""
        case, layout = codec.case, codec.layout
        live = {name: x.capacity_hm3 - x.minimum_hm3 for name, x in case.reservoirs.items()}
        names = sorted(live, key=live.__getitem__)[:-MOST_RESERVOIRS]
        can_be_ponds = all(n in layout.main_outlet and not case.lakes[n].flood for n in names)
        if not names or not can_be_ponds or live[names[-1]] > _SMALL * sum(live.values()):
            return None
        tables = case.to_dict()
        tables["ponds"] = tables.get("ponds", {}) | {n: tables["reservoirs"].pop(n) for n in names}
        return cls(codec, Codec(load_case(tables)), names)

    @cached_property
    def rows(self) -> Array:
        """For each entry of the twin's state, its place in the case's own."""
        lakes = [self.codec.layout.nodes[name] for name in self.twin.layout.lakes]
        return np.r_[lakes, np.arange(len(lakes), self.codec.layout.state_size)]

    def as_flows(
        self, step: int, timeline: Timeline, twin_states: Array, inflows: Array, requests: Array
    ) -> Array:
        """The twin's requests (episodes, controls) as the case's own."""
        layout, results = self.twin.layout, np.empty((self.twin.layout.result_size, len(requests)))
        states, flows, asked = (x.T.copy() for x in (twin_states, inflows, requests))
        simulate_step(*self.twin.simulator(timeline).tables, step, states, flows, asked, results)
        requests = requests.copy()
        for outlet in map(layout.main_outlet.__getitem__, self.names):
            requests[:, layout.controls.index(outlet)] = results[layout.rows["flow_m3s"][outlet]]
        return requests
