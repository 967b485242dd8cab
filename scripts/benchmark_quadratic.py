"""PIQP against OSQP on the quadratic programmes of progressive hedging, on two small trees.

Both work to the same tolerance and under the same checks, and OSQP starts from its last answer. A
programme that fails in OSQP is solved again by PIQP, and that time counts as OSQP's.
"""

import time

import hydro_env
import policies

SECTION_STEPS, BRANCHES, ITERATIONS = {"gatineau": 4, "quebec": 2}, (1, 2, 2), 3


def compare_solvers(name, length):
    case = hydro_env.load_case(name, {"calendar.steps": 3 * length})
    years = case.inflows.model.sample(case.calendar.start, 3 * length, 40)
    tree = policies.ScenarioTree.from_years(years, (length,) * 3, BRANCHES)
    policies.solve_tree(case, tree)  # compiles, off the clock
    seconds = {}
    for solver in ("piqp", "osqp"):
        hedging = policies.Hedging(
            solver=solver, iterations=ITERATIONS, gap=0, disagreement=0, workers=1, bundles=False
        )
        began = time.process_time()
        plan = policies.solve_tree(case, tree, hedging=hedging)
        seconds[solver] = time.process_time() - began
        print(f"{name}, {solver}: {seconds[solver]:.2f} CPU-seconds, objective {plan.value:.4f}")
    failures, solves = plan.history[-1]["osqp_failures"], ITERATIONS * len(tree.scenarios)
    ratio = seconds["osqp"] / seconds["piqp"]
    print(f"  OSQP takes {ratio:.1f} times as long, and fails on {failures} of {solves} programmes")


if __name__ == "__main__":
    for name, length in SECTION_STEPS.items():
        compare_solvers(name, length)
