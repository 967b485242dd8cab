"""Tables and cuts with random prices and forecasts, against known optima and Monte Carlo."""

import numpy as np
import pytest
from scipy.stats import norm
from small_rivers import NEWSVENDOR, SPIKES, STORMS, mean_score

import hydro_env
import policies
from hydro_env.simulator.episodes import acting
from policies.values.tables.fitting import episodes_along

METHODS = ("sdp", "sddp")


def fitted(name, case, **settings):
    quick = {"simulations": 2} if name == "sddp" else {}
    return policies.make(name, **quick | settings).fit(case)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("tables", "changes", "best"),
    [
        (SPIKES, {}, 381_541.81),
        (SPIKES, {"calendar.timing": "inflow-first"}, 381_541.81),
        (STORMS, {}, 177_472.51),
        (STORMS, {"inflows.forecast.known": [1]}, 132_129.79),
    ],
)
def test_known_optima(name, tables, changes, best):
    case = hydro_env.load_case(tables, changes)
    assert mean_score(case, fitted(name, case)) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("name", METHODS)
def test_a_newsvendor_with_a_forecast(name):
    """Its score for a release has a closed form, so only the forecast is sampled, by quantiles."""
    policy, revealed = fitted(name, NEWSVENDOR), 0.75**0.5 * norm.ppf((np.arange(40) + 0.5) / 40)
    process, codec = policy.case.process(), policy.codec
    states = process.issued(np.zeros((0, 40)), revealed[None, None])
    episodes = episodes_along(codec, np.full((2, 1, 40), 800.0), np.array([states, states]))
    act = acting(policy.act, on_batches=False)
    releases = np.array([episodes.select([i]).trace(act).requests.item() for i in range(40)])
    room = (releases - 800 - 100 * revealed) / 50  # in spreads of what is still unknown
    overflow = norm.pdf(room) - room * norm.sf(room)
    score = 10_000 - 50 * 0.0864 * (900 * overflow + 100 * (room + overflow))
    assert score.mean() == pytest.approx(9241.8472, rel=1e-3)
