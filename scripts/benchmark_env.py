"""Step rates against Gymnasium's own environments and Pywr, and the cost of larger rivers."""

from functools import partial
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from footprint import peak_megabytes
from pywr.core import Model, Scenario
from pywr.nodes import Catchment, DelayNode, Link, Output, Storage
from pywr.parameters import ArrayIndexedScenarioParameter
from pywr.parameters.control_curves import ControlCurveInterpolatedParameter
from pywr.recorders import HydropowerRecorder
from timing import best_seconds, judge

import hydro_env

STEPS, ENVS, PYWR_SCENARIOS = 91, 1024, 64


def cascade(size: int) -> hydro_env.Case:
    """Reservoirs in a row, each with a variable-head plant and a day's travel to the next."""
    names = [f"lake{i}" for i in range(size)]
    levels = {"storage_hm3": [0, 300, 1000], "level_m": [20, 35, 50]}
    lake = {"capacity_hm3": 1000, "initial_hm3": 500, "levels": levels}
    turbine = {"flow_m3s": 400, "power_mw": 160, "reference_head_m": 45, "tailwater_m": 0}
    outlets = {name: {"from": name, "turbine": turbine, "spillway_m3s": 3000} for name in names}
    for name, below in pairwise(names):
        outlets[name] |= {"to": below, "travel_fractions": [0, 1]}
    model = hydro_env.load_case("gatineau").inflows.model
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-04-01", "step": "1 day", "steps": STEPS},
            "market": {"price_per_mwh": 40},
            "reservoirs": dict.fromkeys(names, lake),
            "outlets": outlets,
            "inflows": {"shares": {"total": dict.fromkeys(names, 1 / size)}, "model": model},
        }
    )


def pywr_cascade(size: int) -> Any:
    """The same river. Pywr allocates by a linear programme, so it also chooses the releases."""
    model = Model(start=pd.Timestamp("2001-04-01"), end=pd.Timestamp("2001-06-30"), timestep=1)
    scenario = Scenario(model, "inflows", size=PYWR_SCENARIOS)
    flows = cascade(size).inflows.model.sample("2001-04-01", STEPS, PYWR_SCENARIOS)[..., 0].T
    inflow = ArrayIndexedScenarioParameter(model, scenario, flows * 0.0864 / size)
    below = Output(model, "sea")
    for i in range(size):
        lake = Storage(model, f"lake{i}", max_volume=1000, initial_volume=500, cost=-1)
        turbine = Link(model, f"turbine{i}", max_flow=400 * 0.0864, cost=-2)
        spillway, river = Link(model, f"spillway{i}", cost=1), below
        if i:
            river = DelayNode(model, f"delay{i}", timesteps=1)
            river.connect(below)
        Catchment(model, f"inflow{i}", flow=inflow).connect(lake)
        for link in (turbine, spillway):
            lake.connect(link)
            link.connect(river)
        # Pywr's compiled way to interpolate a level; its InterpolatedVolumeParameter calls scipy.
        level = ControlCurveInterpolatedParameter(model, lake, [0.3], [50.0, 35.0, 20.0])
        HydropowerRecorder(model, turbine, water_elevation_parameter=level)
        below = lake
    model.setup()
    return model


def stepper(env: Any, steps: int) -> Any:
    """Random actions, drawn beforehand. Resets are part of the time."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    is_single = isinstance(env, gym.Env)

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if is_single and (terminated or truncated):
                env.reset()

    return run


def rates(jobs: dict[str, tuple[Any, int]], rounds: int) -> list[float]:
    seconds = best_seconds({name: job for name, (job, _) in jobs.items()}, rounds)
    for name, (_, steps) in jobs.items():
        print(f"  {name}: {steps / seconds[name]:,.0f} steps/s")
    return [steps / seconds[name] for name, (_, steps) in jobs.items()]


if __name__ == "__main__":
    ids = ("hydro_env/Gatineau-v0", "Pendulum-v1")
    ours, pendulum = rates({i: (stepper(gym.make(i), 10 * STEPS), 10 * STEPS) for i in ids}, 100)
    judge("Gatineau over Pendulum", ours / pendulum, least=2)

    # An episode and its reset take STEPS + 1 calls, of which only STEPS are counted.
    vector = partial(gym.make_vec, num_envs=ENVS, vectorization_mode="vector_entry_point")
    jobs = {
        "Gatineau x 1,024": (stepper(vector(ids[0]), STEPS + 1), STEPS * ENVS),
        "cascade x 1,024": (
            stepper(vector("hydro_env/River-v0", case=cascade(5)), STEPS + 1),
            STEPS * ENVS,
        ),
        "CartPole x 1,024": (stepper(vector("CartPole-v1"), STEPS), STEPS * ENVS),
        "cascade in Pywr": (pywr_cascade(5).run, STEPS * PYWR_SCENARIOS),
    }
    gatineau, five, cartpole, pywr = rates(jobs, 20)
    judge("Gatineau over CartPole", gatineau / cartpole, least=2)
    judge("The cascade over CartPole", five / cartpole, least=0.5)
    judge("The cascade over Pywr", five / pywr, least=300)

    many = 10 * ENVS
    jobs = {
        "Gatineau x 10,240": (stepper(vector(ids[0], num_envs=many), STEPS + 1), STEPS * many),
        "CartPole x 10,240": (stepper(vector("CartPole-v1", num_envs=many), STEPS), STEPS * many),
    }
    print(f"Gatineau over CartPole, at ten times the size: {np.divide(*rates(jobs, 5)):.2f}")
    for count in (ENVS, many):
        print(f"  Gatineau x {count:,}: {peak_megabytes('gatineau', count):,.0f} MB at the peak")

    sizes = np.array([5, 50, 500])
    for count in (1, 64):
        make = gym.make if count == 1 else partial(gym.make_vec, num_envs=count)
        envs = {
            f"{n} reservoirs x {count}": make("hydro_env/River-v0", case=cascade(n)) for n in sizes
        }
        costs = 1 / np.array(
            rates({k: (stepper(e, STEPS), STEPS * count) for k, e in envs.items()}, 20)
        )
        judge("Growth exponent from 50 to 500 reservoirs", np.log10(costs[2] / costs[1]), most=1.1)
