"""SDDP with a few outcomes in each step, and one pool of cuts on the river and the inflow state."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from policies.model.final_value import ValuesWithInflows, WaterValues
from policies.model.head import Reference
from policies.model.multi_period import Plan
from policies.model.stage import StageModel
from policies.sddp.backend import Backend, Prospects
from policies.sddp.cuts import Pool
from policies.sddp.effort import TEXTBOOK_ITERATIONS, iterations_on_outcomes
from policies.sddp.noise import Noise
from policies.sddp.problem import Problem
from policies.sddp.training import Trainer
from policies.solvers.highs import Solver


class PooledCuts(Backend):
    """`pools[t]` holds the cuts on what follows step t, in the money of that step."""

    def __init__(self, noise: Noise, layout: Layout, seed: int, textbook: bool) -> None:
        self.noise, self._layout, self._seed, self._textbook = noise, layout, seed, textbook
        size = layout.state_size + noise.starts.shape[1]
        self.pools = [Pool(np.zeros((0, size + 1)), np.zeros((0, size))) for _ in noise.steps[1:]]

    @property
    def is_random(self) -> bool:
        return any(len(step.probabilities) > 1 for step in self.noise.steps)

    @property
    def _explores(self) -> bool:
        """Listed outcomes are the case's own, and need nothing beyond the textbook."""
        return self.is_random and not self._textbook and self.noise.kind != "listed"

    @property
    def lowest_flows(self) -> Array:
        return self.noise.lowest

    @property
    def approximations(self) -> list[str]:
        count = max(len(step.probabilities) for step in self.noise.steps)
        return {
            "listed": [],
            "linear": [
                f"the residuals of its inflows are reduced to {count} outcomes in each step"
            ],
            "multiplicative": [
                f"each site's flow is taken as linear in the last, times one of {count} outcomes"
            ],
        }[self.noise.kind]

    @property
    def water_values(self) -> WaterValues:
        size, noise = self._layout.state_size, self.noise
        chosen = [pool.for_acting for pool in self.pools]
        shape = len(chosen) + 1, max(map(len, chosen), default=1), 1 + size + noise.means.shape[1]
        cuts = np.zeros(shape)
        for step, own in enumerate(chosen):
            cuts[step] = own[np.arange(shape[1]) % len(own)]
        heights, slopes, on_inflows = np.split(cuts, [1, 1 + size], axis=2)
        intercepts = (heights + on_inflows @ noise.means[..., None])[..., 0]
        if self._textbook or not on_inflows.size:
            return WaterValues(intercepts, slopes)
        units = np.zeros(0) if noise.units is None else noise.units
        return ValuesWithInflows(intercepts, slopes, on_inflows, noise.means, units)

    @property
    def points(self) -> list[Array]:
        return [pool.points for pool in self.pools]

    def usual_iterations(self, model: StageModel) -> int:
        outcomes = float(np.mean([len(step.probabilities) for step in self.noise.steps]))
        return iterations_on_outcomes(model, outcomes) if self._explores else TEXTBOOK_ITERATIONS

    def trainer(self, problem: Problem, usual: Reference, follows_the_head: bool) -> Trainer:
        heads = usual if follows_the_head else None
        return Trainer(problem, self.noise, self.pools, self._seed, self._explores, heads)

    def prospects(self, step: int, inflows: Array, model_state: Array) -> Prospects:
        state, outcomes = self.noise.state(inflows, model_state), self.noise.steps[step]
        if self._layout.case.calendar.sees_inflow:
            return Prospects(inflows[None], state[None], np.ones(1))
        flows, states = np.split(outcomes.at(state), [outcomes.sites], axis=1)
        return Prospects(flows, states, outcomes.probabilities)

    def decide(
        self, problem: Problem, step: int, model: StageModel, river: Array, prospects: Prospects
    ) -> Plan:
        """From a fresh programme that keeps the switches."""
        chain = problem.chain(step, model, river, prospects.flows, prospects.odds)
        if step < len(self.pools):
            cuts, nodes = self.pools[step].for_acting / problem.money, np.arange(len(chain.model))
            on_river, on_inflows = np.split(cuts[:, 1:], [len(river)], axis=1)
            # For each cut and node: future value - slopes @ next state <= height.
            rows = np.zeros((len(cuts), len(nodes), chain.width))
            rows[:, nodes[:, None], chain.states[1:]] = -on_river[:, None]
            rows[:, nodes, chain.finals[:, 0]] = 1
            heights = cuts[:, :1] + on_inflows @ prospects.states.T
            flat = rows.reshape(-1, chain.width)
            chain.extend(chain.program.with_rows(flat, -np.inf, heights.ravel()))
        solver = Solver(presolve="off")
        solver.load(chain.program)
        return chain.enforced(Plan(chain, solver.solve(chain.ties)), solver)

    def to_arrays(self) -> dict[str, Array]:
        cuts = np.array([pool.cuts for pool in self.pools])
        return {"cuts": cuts, "points": np.array(self.points)}

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        self.pools = list(map(Pool, arrays["cuts"], arrays["points"]))
