"""Release and water-value tables as maps over time and storage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydro_env.arrays import Array
from hydro_env.envs.rendering import plain
from policies.sdp.tables import money_per_hm3
from policies.values.lattice import Lattice
from policies.values.tables.rule import Rule


def plot_tables(rule: Rule) -> Figure:
    """A row for each reservoir, with the inflow and every other axis at its middle point."""
    river, case = rule.grid.river, rule.grid.river.codec.case
    outlets = [case.outlets.get(river.codec.controls[c]) for c in river.free_controls]
    figure = Figure(figsize=(10, 3.2 * len(case.reservoirs)), layout="constrained")
    panels = figure.subplots(len(case.reservoirs), 2, squeeze=False, sharex=True, sharey="row")
    money = f"water value, {case.market.currency or 'money'} per hm³"
    for axis, (name, (left, right)) in enumerate(zip(case.reservoirs, panels, strict=True)):
        own = [outlet is not None and outlet.source == name for outlet in outlets]
        released, storages = rule.solution.releases[..., own].sum(-1), rule.grid.axes[axis].points
        _draw(figure, left, storages[:-1], _along(rule, released, axis), "release, m³/s")
        _draw(figure, right, storages[:-1], _along(rule, money_per_hm3(rule, axis), axis), money)
        left.set_ylabel(f"{plain(name)}, hm³")
    return figure


def _along(rule: Rule, table: Array, axis: int) -> Array:
    """From a table (steps, nodes, *grid.shape), the slice (steps, points) along one axis."""
    moved = np.moveaxis(table, 2 + axis, 1)
    usual = (
        int(rule.chain.chances[0].argmax())
        if isinstance(rule.chain, Lattice)
        else moved.shape[2] // 2
    )
    return np.asarray(moved[:, :, usual, *(size // 2 for size in moved.shape[3:])])


def _draw(figure: Figure, panel: Axes, storages: Array, image: Array, label: str) -> None:
    """Each step may have storages of its own, so all are read off at the same even ones."""
    even = np.linspace(storages.min(), storages.max(), 200)
    image = np.array([np.interp(even, *step) for step in zip(storages, image, strict=True)])
    low, high = np.quantile(image, [0.05, 0.9])  # floods and empty lakes would take up the scale
    mesh = panel.pcolormesh(np.arange(len(image)), even, image.T, vmin=low, vmax=high)
    figure.colorbar(mesh, label=plain(label), extend="both")
    panel.set_xlabel("step")
