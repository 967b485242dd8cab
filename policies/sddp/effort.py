"""How long SDDP trains by default, and the trial that tells when its policy stops improving.

Work is counted, never timed, so that a fit is the same on every machine.
"""

from collections.abc import Callable

import numpy as np

from policies.core.base import Policy
from policies.core.simulation import simulated_scores
from policies.core.wet_years import WetYears
from policies.sddp.problem import Problem

TEXTBOOK_ITERATIONS = 100
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _MOST_FOR_A_STEP = 24, 300, 6
# An iteration's work is its programmes' variables, and a fixed part for each step.
_WORK, _OVERHEAD, _WORK_ON_A_CHAIN = 7e6, 150, 1.1e7
_SIMULATED_STEPS, _TRIED_STEPS, _LEAST_GAIN = 1500, 500, 1e-4


def usual_iterations(problem: Problem, nodes: int | None) -> int:
    """As many as take a good minute on one core. `nodes` are those of a Markov chain."""
    steps, variables = len(problem.model), problem.model.variables
    outcomes = np.mean([len(step.probabilities) for step in problem.noise.steps])
    each = (
        nodes * variables / _WORK_ON_A_CHAIN
        if nodes
        else (_OVERHEAD + outcomes * variables) / _WORK
    )
    most = min(_MOST_ITERATIONS, _MOST_FOR_A_STEP * steps)
    return int(max(min(1 / (steps * each), most), _FEWEST_ITERATIONS))


def usual_simulations(steps: int) -> int:
    return min(max(_SIMULATED_STEPS // steps, 4), 30)


def improvement_check(policy: Policy) -> Callable[[], bool]:
    """Tells whether the policy earns more than at its last trial, on the same few episodes."""
    count, scores = max(_TRIED_STEPS // policy.case.calendar.steps, 2), list[float]()
    process = policy.case.inflows.model.on(policy.codec.timeline)
    years = WetYears(process, policy.seed + 1, 50 * count)
    keys, weights = years.sample(count, np.random.default_rng(policy.seed))

    def has_improved() -> bool:
        scores.append(float(simulated_scores(policy, keys) @ weights))
        return len(scores) == 1 or scores[-1] > scores[-2] + _LEAST_GAIN * abs(scores[-2])

    return has_improved
