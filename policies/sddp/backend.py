"""What SDDP needs of a way to hold its inflows and its cuts: see pooled.py and markov.py."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from hydro_env.arrays import Array
from policies.model.final_value import WaterValues
from policies.model.head import Reference
from policies.model.multi_period import Plan
from policies.model.stage import StageModel
from policies.sddp.problem import Problem


class Iterates(Protocol):
    def iterate(self, most: int) -> list[float]:
        """Make at most so many iterations, and give the bound after each."""

    @property
    def solver_seconds(self) -> float: ...


@dataclass(frozen=True)
class Prospects:
    """What a decision may meet: flows (outcomes, sites), the inflow states after them, and odds."""

    flows: Array
    states: Array
    odds: Array

    def given(self, chosen: Array) -> "Prospects":
        """Those of them that a mask chooses, with odds that add up to one again."""
        odds = self.odds[chosen]
        return Prospects(self.flows[chosen], self.states[chosen], odds / odds.sum())


class Backend(ABC):
    """The cuts on every step's future, which training adds to and decisions read."""

    steps_ahead = 1  # that a decision plans
    asks_beyond_the_driest = False  # whether a decision may be more than some outcomes deliver

    @property
    @abstractmethod
    def is_random(self) -> bool: ...

    @property
    @abstractmethod
    def lowest_flows(self) -> Array:
        """The flows (steps, sites) that training never goes below."""

    @property
    @abstractmethod
    def approximations(self) -> list[str]:
        """In words, how its inflows differ from the model's own."""

    @property
    @abstractmethod
    def water_values(self) -> WaterValues: ...

    @property
    @abstractmethod
    def points(self) -> list[Array]:
        """For each step but the last, the states at which its cuts were made."""

    @abstractmethod
    def usual_iterations(self, model: StageModel) -> int: ...

    @abstractmethod
    def trainer(self, problem: Problem, usual: Reference, follows_the_head: bool) -> Iterates:
        """`usual` is the trajectory about which the head is first linearised."""

    @abstractmethod
    def prospects(self, step: int, inflows: Array, model_state: Array) -> Prospects: ...

    @abstractmethod
    def decide(
        self, problem: Problem, step: int, model: StageModel, river: Array, prospects: Prospects
    ) -> Plan:
        """One decision for all the prospects. `model` has the steps ahead, at the present head."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]: ...

    @abstractmethod
    def from_arrays(self, arrays: dict[str, Array]) -> None: ...
