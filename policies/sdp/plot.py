"""Release and water-value tables as maps over time and storage."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hydro_env.case import Case
from hydro_env.drawing import plain


def plot_tables(case: Case, releases: pd.DataFrame, values: pd.DataFrame) -> Figure:
    """A row for each reservoir, with the others half full and the inflow at its middle node."""
    figure = Figure(figsize=(10, 3.2 * len(case.reservoirs)), layout="constrained")
    grid = figure.subplots(len(case.reservoirs), 2, squeeze=False, sharex=True, sharey="row")
    for (left, right), name in zip(grid, case.reservoirs, strict=True):
        outlets = [
            f"release_m3s:{n}" for n, outlet in case.outlets.items() if outlet.source == name
        ]
        maps = (
            (left, releases, outlets, "release, m³/s"),
            (
                right,
                values,
                [f"money_per_hm3:{name}"],
                f"water value, {case.market.currency or 'money'} per hm³",
            ),
        )
        for axes, table, columns, label in maps:
            for key in ["inflow_node", *(f"storage_hm3:{n}" for n in case.reservoirs if n != name)]:
                levels = np.unique(table[key])
                table = table[table[key] == levels[len(levels) // 2]]
            image = table.set_index([f"storage_hm3:{name}", "step"])[columns].sum(axis=1).unstack()
            # Floods and empty lakes would otherwise take up the whole scale.
            low, high = np.quantile(image, [0.05, 0.9])
            mesh = axes.pcolormesh(image.columns, image.index, image, vmin=low, vmax=high)
            figure.colorbar(mesh, label=plain(label), extend="both")
            axes.set_xlabel("step")
        left.set_ylabel(f"{plain(name)}, hm³")
    return figure
