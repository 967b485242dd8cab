"""Perfect information: the best plan for an episode's own inflows."""

from pydantic import Field

from hydro_env.simulator.episodes import Future
from policies.base import Clairvoyant, with_settings
from policies.planning.foresight import Foresight


@with_settings
class Oracle(Clairvoyant):
    """Plans the whole episode once, knowing its inflows.

    At fixed head the plan is optimal. With variable head, or a spillway curve that is not concave,
    successive linear programming finds a local optimum: its score is achieved, not a ceiling.

    After `foresee`, `score` is what the plan earns and `bound` what provably no policy can beat.

    Args:
        iterations: The most linear programmes for one episode.
    """

    iterations: int = Field(default=40, ge=0)

    def foresee(self, future: Future) -> None:
        planner = Foresight(self.codec, future)
        self.bound, best = planner.relaxation()
        if not planner.model.is_linear:
            start = max(best, planner.at_fixed_head(), key=lambda plan: plan.score)
            best = planner.improve(start, self.iterations)
        self.score, self._actions = float(best.score), best.actions
