"""Perfect information: the best plan for an episode's own inflows q.

    score(q) = max over x_0..x_T of  sum_t discount^t reward(x_t) + discount^T final value

No policy can earn more on q, so the mean of score(q) bounds the mean of every policy. It is the
"wait and see" value of stochastic programming, and Sahu and McLaughlin's perfect-information case.
"""

from pydantic import Field

from hydro_env.simulator.episodes import Future
from policies.core.base import Clairvoyant
from policies.core.settings import with_settings
from policies.model.foresight import Foresight, replay
from policies.values.tables.known import best_on_grid, grid_for


@with_settings
class Oracle(Clairvoyant):
    """Plans the whole episode once, knowing its inflows.

    At fixed head the plan is optimal. With variable head, or a spillway curve that is not concave,
    successive linear programming finds a local optimum: its score is achieved, not a ceiling.
    Where the whole state is one reservoir's storage, it also starts from the optimum of dynamic
    programming, and so is globally optimal up to the error of that grid.

    After `foresee`, `score` is what the plan earns and `bound` what provably no policy can beat.

    Args:
        iterations: The most linear programmes from one start.
        storage_points: The grid of storages, and of releases, for a single reservoir.
    """

    iterations: int = Field(default=40, ge=0)
    storage_points: int = Field(default=101, ge=2, le=4001)

    def foresee(self, future: Future) -> None:
        planner = Foresight(self.codec, future)
        self.bound, best = planner.relaxation()
        if not planner.model.is_linear:
            starts = [max(best, planner.at_fixed_head(), key=lambda plan: plan.score)]
            if grid := grid_for(self.codec, self.storage_points):
                starts.append(replay(self.codec, future, best_on_grid(grid, future)))
            found = [planner.improve(start, self.iterations) for start in starts]
            best = max(found, key=lambda plan: plan.score)
        self.score, self._actions = float(best.score), best.actions
