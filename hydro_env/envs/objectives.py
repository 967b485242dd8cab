"""The totals of an episode that are sums over its steps, and so can serve as rewards.

They have the names of their columns in the harness's table `episodes`.
"""

from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import REVENUE, REWARD_PARTS, Layout

PARTS = "reward_parts"


class Summed(NamedTuple):
    """Some entries of a quantity in a step's results, or of the reward's `PARTS`."""

    quantity: str
    entries: slice = slice(None)

    def rows(self, layout: Layout) -> Array:
        blocks = layout.blocks | {PARTS: slice(REVENUE, REVENUE + len(REWARD_PARTS))}
        return np.arange(layout.result_size)[blocks[self.quantity]][self.entries]


def summed_columns(layout: Layout) -> dict[str, Summed]:
    columns = {"score": Summed(PARTS)}
    for index, part in enumerate(REWARD_PARTS):
        columns[f"score_{part}"] = Summed(PARTS, slice(index, index + 1))
    columns |= {name: Summed(name) for name in ("energy_mwh", "spill_hm3")}
    for quantity in layout.names.keys() & {"unserved_mwh", "shortfall_mwh"}:
        columns["shortfall_mwh"] = Summed(quantity)
    for index, limit in enumerate(layout.limits):
        columns[f"violation_hm3:{limit.name}"] = Summed("violation_hm3", slice(index, index + 1))
    return columns


def is_money(column: str) -> bool:
    """Only such a column is discounted."""
    return column.startswith("score")


def good_sign(column: str) -> int:
    """+1 where more is better, and -1 where less is."""
    return 1 if is_money(column) or column == "energy_mwh" else -1
