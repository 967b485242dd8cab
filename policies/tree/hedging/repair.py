"""From scenarios that nearly agree to one plan that is feasible and does not anticipate.

From the root on, the branches that leave each node are solved together, from the state that was
really reached. Those that branch again are steered to the scenarios' mean state at their end. Under
a risk other than the mean, each is also held to the scenarios' mean damage along it. Past
the hedged steps, each bundle is solved whole.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.multi_period import MultiPeriod
from policies.model.risk import add_risk, leaf_damages
from policies.solvers.highs import Program
from policies.tree.extensive import TreeProblem

_STEERING = 3  # times the dearest hm3
_DAMAGE_STEERING = 100  # times the damage itself


def repaired(
    problem: TreeProblem,
    states: Array,
    damages: Array,
    solve: Callable[[list[Program]], list[Array]],
    hedged_steps: int | None = None,
) -> Array:
    """Every node's variables, given the mean states (nodes, state) and damages at the nodes.

    Those are needed for the `hedged_steps`, by default all.
    """
    tree, model = problem.tree, problem.model
    forks = np.flatnonzero(np.diff(np.bincount(tree.depths), prepend=0)).tolist()
    if hedged_steps and hedged_steps < tree.steps:
        forks = [*(fork for fork in forks if fork < hedged_steps), hedged_steps]
    variables = np.zeros((len(tree), model.variables))
    for first, end in zip(forks, [*forks[1:], tree.steps], strict=True):
        branches, found = np.unique(tree.scenarios[:, first:end], axis=0), []
        for parent in np.unique(tree.parents[branches[:, 0]]):
            own = branches[tree.parents[branches[:, 0]] == parent]
            start = variables[parent, : model.state_size] if first else problem.state
            chain = _branches(problem, np.unique(own), start)
            if problem.tail < 1:
                allowed = damages[own].sum(1) / model.layout.case.discount**first
                _steer(chain, leaf_damages(chain), allowed, _DAMAGE_STEERING, below=False)
            if end < tree.steps:
                ends = chain.states[chain.leaves + 1].ravel()
                rows, price = sparse.eye_array(chain.width, format="csr")[ends], problem.dearest_hm3
                _steer(chain, rows, states[own[:, -1]].ravel(), _STEERING * price, below=True)
            found.append((np.unique(own), chain))
        for (nodes, chain), x in zip(found, solve([c.program for _, c in found]), strict=True):
            variables[nodes] = x[chain.columns]
    return variables


def _branches(problem: TreeProblem, nodes: Array, start: Array) -> MultiPeriod:
    """The programme of the branches that leave one node from this state."""
    chain = problem.part(nodes, start)
    if problem.tail < 1:
        # `_steer` charges for damage instead; a trace of its price keeps it from being wasted.
        program, damage = chain.program, chain.probabilities[chain.leaves] @ leaf_damages(chain)
        chain.extend(replace(program, reward=program.reward + (1 - 1e-6) * damage))
    else:
        add_risk(chain, 1.0, problem.weight)
    return chain


def _steer(chain: MultiPeriod, rows: Array, targets: Array, price: float, below: bool) -> None:
    """Charge for each unit by which `rows @ x` lies above its target and, if asked, below it."""
    count, eye = len(targets), sparse.eye_array(len(targets))
    prices = np.repeat([-price, -price * below], count)
    program = chain.program.with_columns(prices, np.zeros(2 * count), np.full(2 * count, np.inf))
    chain.extend(program.with_rows(sparse.hstack([rows, -eye, eye]), targets, targets))
