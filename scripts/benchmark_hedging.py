"""Progressive hedging against mpi-sppy, and SDDP's share of time in the solver, on `quebec`.

Both hedge the storages of single scenarios, in one process. mpi-sppy runs with HiGHS and
linearised proximal terms, at each of three penalties, and its best time counts. Our repair turns
its consensus into a feasible plan after each iteration, off the clock. Our own time includes the
checks that prove our gap. The tree is small so that mpi-sppy finishes, and the gap is 1e-5 because
its scenarios, solved on their own, already come within 1e-4.
"""

import contextlib
import io
import time

import numpy as np
import pyomo.environ as pyo
from joblib import Parallel
from mpisppy.extensions.extension import Extension
from mpisppy.opt.ph import PH
from mpisppy.scenario_tree import ScenarioNode
from timing import judge

import policies
from evaluation.studies.progressive_hedging import quebec_tree
from hydro_env import Codec
from policies.model.builder import build_stage_model
from policies.model.final_value import case_final_value
from policies.model.multi_period import MultiPeriod
from policies.tree.bundles import repaired
from policies.tree.extensive import ExtensiveForm, TreeProblem

GAP, MOST_SECONDS, SMALL = 1e-5, 300, ((4, 3, 3), (1, 2, 2))


def scenario(name, problem):
    index, tree = int(name[4:]), problem.tree
    periods = MultiPeriod(
        problem.model, problem.state, tree.realisations[tree.scenarios[index]], problem.final
    )
    program, model = periods.program, pyo.ConcreteModel()
    model.x = x = pyo.Var(
        range(periods.width), bounds=lambda _, j: (program.lower[j], program.upper[j])
    )
    model.rows, matrix = pyo.ConstraintList(), program.matrix
    for i, (low, high) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        own = slice(matrix.indptr[i], matrix.indptr[i + 1])
        left = pyo.quicksum(
            a * x[j] for a, j in zip(matrix.data[own], matrix.indices[own], strict=True)
        )
        model.rows.add(left == high if low == high else left <= high)
    costs = -program.reward / program.money
    model.cost = pyo.Objective(expr=pyo.quicksum(costs[j] * x[j] for j in np.flatnonzero(costs)))
    model.states = periods.states[1:]
    first, second = (
        model.states[part].ravel() for part in np.split(np.arange(sum(SMALL[0][:2])), SMALL[0][:1])
    )
    odds = tree.probabilities[tree.scenarios[index]]
    model._mpisppy_probability = odds[-1]
    model._mpisppy_node_list = [
        ScenarioNode("ROOT", 1.0, 1, 0, [x[j] for j in first], model),
        ScenarioNode(
            f"ROOT_{index // 2}",
            odds[SMALL[0][0]],
            2,
            0,
            [x[j] for j in second],
            model,
            parent_name="ROOT",
        ),
    ]
    return model


def with_mpisppy(problem, optimum, rho, most_seconds):
    """The seconds until its consensus is within the gap, or infinity if its time runs out."""
    tree, form, clock = problem.tree, ExtensiveForm(problem), {"off": 0.0, "gap": np.inf}

    class Judge(Extension):
        def miditer(self):
            paused, states = time.perf_counter(), np.zeros((len(tree), len(problem.state)))
            for nodes, model in zip(tree.scenarios, self.opt.local_scenarios.values(), strict=True):
                shares = tree.probabilities[nodes[-1]] / tree.probabilities[nodes]
                states[nodes] += shares[:, None] * [
                    [model.x[j].value for j in row] for row in model.states
                ]
            plan = repaired(problem, states, np.zeros(0), tree.steps, Parallel(1))
            clock["gap"] = 1 - form.completed(plan).value / optimum
            clock["seconds"] = paused - began - clock["off"]
            clock["off"] += time.perf_counter() - paused
            if clock["gap"] <= GAP or clock["seconds"] > most_seconds:
                self.opt.options["convthresh"] = np.inf

    options = {
        "solver_name": "appsi_highs",
        "PHIterLimit": 1000,
        "defaultPHrho": rho,
        "convthresh": 0,
    }
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options |= {"iter0_solver_options": {}, "iterk_solver_options": {}}
    options |= {"linearize_proximal_terms": True, "proximal_linearization_tolerance": 0.1}
    nodes = ["ROOT", "ROOT_0", "ROOT_1", *(f"ROOT_{i // 2}_{i % 2}" for i in range(4))]
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        PH(
            options,
            [f"scen{i}" for i in range(4)],
            scenario,
            all_nodenames=nodes,
            scenario_creator_kwargs={"problem": problem},
            extensions=Judge,
        ).ph_main(finalize=False)
    print(f"  mpi-sppy, rho {rho:g}: {clock['seconds']:.1f} s to a gap of {clock['gap']:.1e}")
    return clock["seconds"] if clock["gap"] <= GAP else np.inf


def against_peers():
    case, tree = quebec_tree(0, *SMALL)
    codec, optimum = Codec(case), policies.solve_tree(case, tree).value
    parts = codec.layout.initial_state(), case_final_value(codec.layout), tree, 1.0, 0.5
    problem = TreeProblem(build_stage_model(codec, codec.timeline), *parts)
    began = time.perf_counter()
    plan = policies.solve_tree(
        case, tree, hedging=policies.Hedging(gap=GAP, workers=1, check_every=4, bundles=False)
    )
    ours, theirs = time.perf_counter() - began, np.inf
    print(f"{len(tree)} nodes\n  ours: {ours:.1f} s to a gap of {1 - plan.value / optimum:.1e}")
    for rho in (1e-4, 1e-3, 1e-5):
        theirs = min(theirs, with_mpisppy(problem, optimum, rho, min(theirs, MOST_SECONDS)))
    if np.isfinite(theirs):
        judge("mpi-sppy's time over ours", theirs / ours, 5)
    else:
        print(f"mpi-sppy did not reach the gap in {MOST_SECONDS} s, so there is no ratio.")
    training = policies.SDDP(textbook=True, iterations=20, simulations=2).fit("quebec").training
    judge("SDDP's share of time in the solver", training.solver_share, 0.7)


if __name__ == "__main__":
    against_peers()
