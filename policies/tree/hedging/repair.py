"""From scenarios that nearly agree to one plan that is feasible and does not anticipate.

From the root on, the branches that leave each node are solved together, from the state that was
really reached. Those that branch again are steered to the scenarios' mean state at their end. Under
a risk other than the mean, each is also held to the scenarios' mean damage along it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.chain import Chain
from policies.planning.final_value import Cuts
from policies.planning.risk import add_risk, leaf_damages
from policies.planning.solver import Program
from policies.tree.extensive import TreeProblem

_STEERING = 3  # times the dearest hm3
_DAMAGE_STEERING = 100  # times the damage itself


def repaired(
    problem: TreeProblem,
    states: Array,
    damages: Array,
    solve: Callable[[list[Program]], list[Array]],
) -> Array:
    """Every node's variables, given the mean states (nodes, state) and damages at the nodes."""
    tree, model = problem.tree, problem.model
    forks = np.flatnonzero(np.diff(np.bincount(tree.depths), prepend=0)).tolist()
    variables = np.zeros((len(tree), model.variables))
    for first, end in zip(forks, [*forks[1:], tree.steps], strict=True):
        branches, found = np.unique(tree.scenarios[:, first:end], axis=0), []
        for parent in np.unique(tree.parents[branches[:, 0]]):
            own = branches[tree.parents[branches[:, 0]] == parent]
            start = variables[parent, : model.state_size] if first else problem.state
            chain = _branches(problem, own, start, is_last=end == tree.steps)
            if problem.tail < 1:
                allowed = damages[own].sum(1) / model.layout.case.discount**first
                _steer(chain, leaf_damages(chain), allowed, _DAMAGE_STEERING, below=False)
            if end < tree.steps:
                ends = chain.states[chain.leaves + 1].ravel()
                rows, price = sparse.eye_array(chain.width, format="csr")[ends], problem.dearest_hm3
                _steer(chain, rows, states[own[:, -1]].ravel(), _STEERING * price, below=True)
            found.append((own.T.ravel(), chain))
        for (nodes, chain), x in zip(found, solve([c.program for _, c in found]), strict=True):
            variables[nodes] = x[chain.columns]
    return variables


def _branches(problem: TreeProblem, branches: Array, start: Array, is_last: bool) -> Chain:
    """The programme of the branches (branches, steps) that leave one node from this state."""
    tree, nodes = problem.tree, branches.T.ravel()
    parents = np.maximum(np.arange(len(nodes)) - len(branches), -1)
    odds = tree.probabilities[nodes] / tree.probabilities[branches[:, 0]].sum()
    final = Cuts.single(np.zeros(1), np.zeros((1, len(start))))
    if is_last:
        final = problem.final.of_leaves(np.searchsorted(tree.scenarios[:, -1], branches[:, -1]))
    model = problem.model.take(tree.depths[nodes])
    chain = Chain(model, start, tree.inflows_m3s[nodes], final, parents, odds)
    chain.decide_before_the_inflow()
    if problem.tail < 1:
        # `_steer` charges for damage instead; a trace of its price keeps it from being wasted.
        program, damage = chain.program, odds[chain.leaves] @ leaf_damages(chain)
        chain.extend(replace(program, reward=program.reward + (1 - 1e-6) * damage))
    else:
        add_risk(chain, 1.0, problem.weight)
    return chain


def _steer(chain: Chain, rows: Array, targets: Array, price: float, below: bool) -> None:
    """Charge for each unit by which `rows @ x` lies above its target and, if asked, below it."""
    count, eye = len(targets), sparse.eye_array(len(targets))
    prices = np.repeat([-price, -price * below], count)
    program = chain.program.with_columns(prices, np.zeros(2 * count), np.full(2 * count, np.inf))
    chain.extend(program.with_rows(sparse.hstack([rows, -eye, eye]), targets, targets))
