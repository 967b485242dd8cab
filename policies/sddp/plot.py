"""SDDP's convergence, and its water values as maps over time and storage."""

import numpy as np
from matplotlib.figure import Figure

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.envs.rendering import plain
from policies.model.final_value import WaterValues
from policies.sddp.training import Training

_MOST_LAKES = 3


def plot_training(case: Case, training: Training, values: WaterValues, visited: Array) -> Figure:
    """The rest of the state stands where training found it on average: `visited` (steps, state)."""
    lakes = list(case.lakes.items())
    shown = sorted(range(len(lakes)), key=lambda i: -lakes[i][1].capacity_hm3)
    shown = shown[: _MOST_LAKES * bool(len(visited))]
    figure = Figure(figsize=(10, 2.6 * (1 + len(shown))), layout="constrained")
    top, *others = figure.subplots(1 + len(shown), squeeze=False)[:, 0]
    first = len(training.bounds) // 10  # the first bounds would flatten the rest
    top.plot(np.arange(first, len(training.bounds)) + 1, training.bounds[first:], label="bound")
    top.axhspan(training.ci_low, training.ci_high, alpha=0.2, label="simulated mean, 95% interval")
    top.set(xlabel="iteration", ylabel="score")
    top.legend()
    for axes, index in zip(others, shown, strict=True):
        name, lake = lakes[index]
        storages, image = np.linspace(lake.minimum_hm3, lake.capacity_hm3, 50), []
        for step, state in enumerate(visited):
            cuts = values.after(step)
            states = np.tile(state[: cuts.slopes.shape[1]], (len(storages), 1))
            states[:, index] = storages
            lowest = (states @ cuts.slopes.T + cuts.intercepts).argmin(1)
            image.append(cuts.slopes[lowest, index] * case.market.reward_unit)
        low, high = np.quantile(image, [0.05, 0.9])
        mesh = axes.pcolormesh(
            range(len(image)), storages, np.transpose(image), vmin=low, vmax=high
        )
        label = f"{case.market.currency or 'money'} per hm³"
        figure.colorbar(mesh, label=plain(label), extend="both")
        axes.set(xlabel="step", ylabel=f"{plain(name)}, hm³")
    return figure
