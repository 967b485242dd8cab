import numpy as np
import pytest
from rivers import spell_river
from small_rivers import STORMS

import hydro_env
import policies
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.values.control_variate import control_variate


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_it_has_a_mean_of_zero_and_much_of_the_variance(timing):
    case = spell_river({"calendar.timing": timing, "calendar.steps": 12})
    values = policies.SDP(storage_points=21, coarse=True).fit(case).water_values
    rule, random = policies.SOP(tune=False).fit(case), np.random.default_rng(0)
    keys = keys_of(range(1000))
    for act in (lambda seen: random.uniform(-1, 1, (len(seen), 1)), rule.act):
        (episodes,) = Launcher(case).launch(keys)
        trace = episodes.trace(acting(act))
        variate = control_variate(values.worth, episodes, keys, trace)
        assert abs(variate.mean()) < 3 * variate.std() / np.sqrt(len(keys))
    assert (trace.scores - variate).var() < 0.8 * trace.scores.var()


def test_news_of_a_forecast_is_part_of_the_innovation():
    """If V is the next flow that a perfect forecast shows, the innovations add up to all luck."""
    case = hydro_env.load_case(STORMS).replace({"inflows.forecast.known": [1]})
    keys, process = keys_of(range(300)), case.process()
    (episodes,) = Launcher(case).launch(keys)
    trace = episodes.trace(lambda own: np.zeros((1, len(keys))))

    def next_flow(step, rivers, _, drawn, after):
        return process.ensemble(after.T, step + 1, 1, members=1).ravel()

    found = control_variate(next_flow, episodes, keys, trace)
    luck = (episodes.realisations[2:, 0] - 0.2 * 250).sum(0)
    np.testing.assert_allclose(found, luck, atol=0.2 * luck.std())
    assert abs((found - luck).mean()) < 1
