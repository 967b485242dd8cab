"""A rolling flood decision by `adr`, against the same programme in cvxpy and in RSOME.

The peers are handed the stage model's matrices, and build one block of constraints for each step.
`--solvers` also times the solvers on rules for a whole month.
"""

import sys
import time
import warnings

import cvxpy as cp
import gymnasium as gym
import numpy as np
from rsome import ro
from scipy import sparse
from timing import best_seconds, judge

import hydro_env
import policies
from policies.solvers.highs import Solver
from policies.solvers.interior import InteriorSolver

warnings.filterwarnings("ignore", "invalid value", module="cvxpy")  # from infinite bounds
HIGH = {"reservoirs.baskatong.initial_hm3": 2750, "reservoirs.cabonga.initial_hm3": 1400}
case = hydro_env.load_case("gatineau", HIGH | {"calendar.start": "2001-04-15"})
policy = policies.ADR(textbook=True, weight=0, final_value="case").fit(case)
env = gym.make("hydro_env/River-v0", case=case)
observations = [env.reset(seed=0)[0]]
for _ in range(19):
    observations.append(env.step(policy.act(observations[-1]))[0])


def ours():
    policy.reset()
    return [(policy.act(observation), policy.planned_risk)[1] for observation in observations]


def stages(observation):
    """For each step: its matrices on its variables, the last state and the inflow, and more."""
    problem, reference = policy._problem(policy._look_ahead(observation))
    model, found = problem.programme(reference)[0].model, []
    rows, chosen, size = model.rows, model.outputs["decisions"], model.variables
    for t in range(len(model)):
        whole = sparse.csr_array((rows.values[t], (rows.row, rows.column))).toarray()
        shape = (chosen.constant.shape[1], size)
        decisions = sparse.csr_array((chosen.values[t], (chosen.row, chosen.column)), shape)
        found.append((*np.split(whole, [size, size + model.state_size], 1), decisions.toarray()))
    lowest, highest = (part[:, 0] for part in problem.lifting.set.extremes)
    return problem, model, found, lowest, highest, problem.lifting.set.samples.mean(0)


def with_cvxpy(problem, model, matrices, lowest, highest, means):
    centre, reach = (highest + lowest) / 2, (highest - lowest) / 2
    equal, state, rows, damage = model.is_equality, problem.state, [], 0
    slopes_before = np.zeros((model.state_size, 0))
    for t, (own, earlier, inflow, decisions) in enumerate(matrices):
        x = cp.Variable(model.variables, bounds=[model.lower[t], model.upper[t]])
        flow = centre[t] if t < len(centre) else problem.mean[t, 0]
        left = own @ x + earlier @ state + inflow[:, 0] * flow + model.rows.constant[t]
        mean, margin = x, 0
        if t < len(centre):
            slopes = cp.Variable((model.variables, t + 1))
            moved = own @ slopes + (cp.hstack([earlier @ slopes_before, inflow]) if t else inflow)
            swing, margin = cp.abs(slopes) @ reach[: t + 1], cp.abs(moved[~equal]) @ reach[: t + 1]
            low, high = np.isfinite(model.lower[t]), np.isfinite(model.upper[t])
            rows += [moved[equal] == 0, decisions @ slopes[:, t] == 0]
            rows += [
                (x - swing)[low] >= model.lower[t, low],
                (x + swing)[high] <= model.upper[t, high],
            ]
            mean, slopes_before = x + slopes @ (means - centre)[: t + 1], slopes[: model.state_size]
        rows += [left[equal] == 0, left[~equal] + margin <= 0]
        state, damage = (
            (x if t + 1 < len(centre) else mean)[: model.state_size],
            damage + model.damage[t] @ mean,
        )
    return cp.Problem(cp.Minimize(damage), rows).solve(solver="HIGHS")


def with_rsome(problem, model, matrices, lowest, highest, means):
    peer, equal, state, damage = ro.Model(), model.is_equality, problem.state, 0
    z, mean_flows = peer.rvar(len(means)), np.r_[means, problem.mean[problem.robust :, 0]]
    rules = [peer.ldr(model.variables) for _ in means]
    for t, rule in enumerate(rules):
        rule.adapt(z[: t + 1])
    plain, rows = peer.dvar((len(model), model.variables)), []
    for t, (own, earlier, inflow, decisions) in enumerate(matrices):
        x, flow = (rules[t].to_affine(), z[t]) if t < len(rules) else (plain[t], mean_flows[t])
        left = own @ x + earlier @ state + inflow[:, 0] * flow + model.rows.constant[t]
        low, high = np.isfinite(model.lower[t]), np.isfinite(model.upper[t])
        rows += [left[equal] == 0, left[~equal] <= 0]
        rows += [x[low] >= model.lower[t, low], x[high] <= model.upper[t, high]]
        mean = x.affine + x.raffine[:, : len(means)] @ means if t < len(rules) else x
        if t < len(rules):
            rows.append(decisions @ x.raffine[:, t] == 0)
        state, damage = (
            (x if t + 1 < len(rules) else mean)[: model.state_size],
            damage + model.damage[t] @ mean,
        )
    peer.minmax(damage, z >= lowest, z <= highest)
    peer.st(rows)
    peer.solve(display=False)
    return peer.get()


shown = [0, 10, 19]
given = [stages(observations[step]) for step in shown]
print("risk bounds, ours :", np.take(ours(), shown).round(5))
jobs = {"ours": ours}
for name, solve in (("cvxpy", with_cvxpy), ("RSOME", with_rsome)):
    jobs[name] = lambda solve=solve: [solve(*parts) for parts in given]
    print(f"risk bounds, {name}:", np.round(jobs[name](), 5))
seconds = best_seconds(jobs, 3)
each = {name: s / len(observations if name == "ours" else shown) for name, s in seconds.items()}
print(", ".join(f"{name} {1e3 * s:,.1f} ms" for name, s in each.items()))
judge("the faster peer's time over ours", min(each["cvxpy"], each["RSOME"]) / each["ours"], 20)

if "--solvers" in sys.argv:
    month = case.replace({"calendar.steps": 30})
    policy = policies.ADR(mode="fixed", weight=0).fit(month)
    first = gym.make("hydro_env/River-v0", case=month).reset(seed=0)[0]
    problem, reference = policy._problem(policy._look_ahead(first))
    program = problem.expanded(problem.programme(reference)[0]).program
    print(f"a month of rules: {program.matrix.shape[0]:,} rows, {len(program.reward):,} variables")
    for name in ("ipx", "simplex", "PIQP"):
        began = time.perf_counter()
        if name == "PIQP":
            solver = InteriorSolver(program)
        else:
            (solver := Solver(solver=name)).load(program)
        value = program.reward @ solver.solve()
        print(f"{name}: {time.perf_counter() - began:.1f} s, objective {value:.5f}", flush=True)
