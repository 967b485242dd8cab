"""How long SDDP trains by default, and the trial that tells when its policy stops improving.

Work is counted, never timed, so that a fit is the same on every machine.
"""

from collections.abc import Callable

import numpy as np

from policies.core.base import Policy
from policies.core.sampling import WetYears
from policies.core.simulation import simulated_scores
from policies.model.stage import StageModel

TEXTBOOK_ITERATIONS = 100
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _MOST_FOR_A_STEP = 24, 300, 6
_FOR_A_RESERVOIR = 12  # cuts must tell apart every way of sharing the water among the lakes
# An iteration's work is its programmes' variables, and a fixed part for each step.
_WORK, _OVERHEAD, _WORK_ON_A_CHAIN = 7e6, 150, 1e8
_ONE_BY_ONE = 0.3  # of that work, where each outcome is solved from the optimum of the last
_MOST_ON_A_CHAIN = 144  # a decision meets every cut, in each of its outcomes
_SIMULATED_STEPS, _TRIED_STEPS, _LEAST_GAIN = 1500, 500, 1e-4


def iterations_on_outcomes(model: StageModel, outcomes: float) -> int:
    """As many as take a good minute on one core, or more where there are many reservoirs."""
    case, steps = model.layout.case, len(model)
    work = outcomes * model.variables * (_ONE_BY_ONE if case.calendar.sees_inflow else 1)
    needed = _FOR_A_RESERVOIR * len(case.reservoirs) * steps
    return _within_limits(max(_WORK / (_OVERHEAD + work), needed), steps)


def iterations_on_a_chain(model: StageModel, outcomes: int, passes: int) -> int:
    """A good minute's on a Markov chain with so many outcomes, in whole rounds of passes."""
    count = _within_limits(_WORK_ON_A_CHAIN / (outcomes * model.variables), len(model))
    count = min(count, _MOST_ON_A_CHAIN)
    return count - count % passes or count


def _within_limits(step_iterations: float, steps: int) -> int:
    most = min(_MOST_ITERATIONS, _MOST_FOR_A_STEP * steps)
    return int(max(min(step_iterations / steps, most), _FEWEST_ITERATIONS))


def usual_simulations(steps: int) -> int:
    return min(max(_SIMULATED_STEPS // steps, 4), 30)


def improvement_check(policy: Policy) -> Callable[[], bool]:
    """Tries the policy on the same few episodes. Tells whether the last two trials gained."""
    count, scores = min(max(_TRIED_STEPS // policy.case.calendar.steps, 2), 10), list[float]()
    process = policy.case.process()
    years = WetYears(process, policy.seed + 1, 50 * count)
    keys, weights = years.sample(count, np.random.default_rng(policy.seed))

    def is_improving() -> bool:
        scores.append(float(simulated_scores(policy, keys) @ weights))
        if len(scores) < 3:
            return True
        best_before = max(scores[:-2])
        return max(scores[-2:]) > best_before + _LEAST_GAIN * abs(best_before)

    return is_improving
