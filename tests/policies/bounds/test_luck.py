import numpy as np
import pytest
from rivers import spell_river

import policies
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.bounds.luck import Luck
from policies.bounds.relaxation import Paths


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
@pytest.mark.parametrize("name", ["sop", "random"])
def test_luck_has_a_mean_of_zero_and_most_of_the_variance(name, timing):
    case, keys = (
        spell_river({"calendar.timing": timing, "calendar.steps": 12}),
        keys_of(range(1000)),
    )
    values = policies.SDP(storage_points=21, coarse=True).fit(case).water_values
    policy = policies.make(name, **{"tune": False} if name == "sop" else {}).fit(case)
    (episodes,), states, requests, scores = Launcher(case).launch(keys), [], [], 0
    while not episodes.finished:
        actions = (
            np.array([policy.act(seen) for seen in episodes.observe()])
            if not policy.acts_on_batches
            else policy.act(episodes.observe())
        )
        states.append(episodes.state.copy())
        requests.append(episodes.codec.requests(actions, actions.shape))
        scores = scores + episodes.advance(requests[-1])[0]
    luck = Luck(policy, values).of(
        episodes, keys, Paths(np.array(states), np.array(requests), scores)
    )
    assert abs(luck.mean()) < 3 * luck.std() / np.sqrt(len(keys))
    assert name == "random" or (scores - luck).var() < 0.8 * scores.var()
