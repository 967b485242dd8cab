"""The operating rule as a policy, with parameters that can be tuned by simulation."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.schedule import Amount
from hydro_env.spec import unknown
from hydro_env.timeline import YEAR_DAYS, Timeline
from policies.core.base import BatchPolicy
from policies.core.settings import with_settings
from policies.sop.kernel import DRAWDOWN, HEDGING, RELEASE, RULE_CURVE
from policies.sop.load import LoadFollower, is_large
from policies.sop.load_parameters import first_parameters
from policies.sop.prices import Thresholds, first_thresholds, has_a_price_to_follow
from policies.sop.rule import Rule
from policies.sop.tuning import tune

_KNOTS = 6
_RESTARTS = 3  # of the search for thresholds, which has many local optima
_NEAR, _FAR = 0.12, 0.25  # the search's first spread
_LARGEST_RELEASE = 3.0
# A reservoir's parameters run from 0 to 1, in the kernel's order. Its rule curve has several knots.
_SIZE = RULE_CURVE + _KNOTS
_TUNED = {"plain": 1, "hedged": 2, "curves": _SIZE}


@with_settings
class SOP(BatchPolicy):
    """The standard operating policy and its refinements. It uses no forecast.

    Args:
        rule: "plain" releases a target while there is water. "hedged" cuts the target in a low
            lake. "curves" also draws the lake down to a seasonal rule curve and keeps a flood pool.
            By default it is "curves" with price thresholds where the price varies, and with the
            large lakes drawn down together where there is a grid.
        tune: Whether to tune the rule on sampled inflows. The next three are then only the start.
        release: The target, as a multiple of the mean flow or of the contract's flow.
        hedging: The share of live storage below which the target is cut.
        rule_curves_hm3: Given rule curves by reservoir, written like any schedule of a case.
        generations: The length of the tuning.
    """

    rule: Literal["plain", "hedged", "curves"] | None = None
    tune: bool = True
    release: float = Field(default=1.0, ge=0, le=_LARGEST_RELEASE)
    hedging: float = Field(default=0.5, ge=0, le=1)
    rule_curves_hm3: dict[str, Amount] = Field(default_factory=dict)
    generations: int = Field(default=60, ge=1)

    def prepare(self) -> None:
        reservoirs, ponds = self.case.reservoirs, len(self.case.ponds)
        for name in self.rule_curves_hm3.keys() - reservoirs.keys():
            raise ValueError(f"rule_curves_hm3: {unknown('reservoir', name, reservoirs)}")
        if self.rule_curves_hm3 and self.rule not in (None, "curves"):
            raise ValueError('rule_curves_hm3 needs rule="curves"')
        firsts = [self._first_parameters(name) for name in reservoirs]
        start = np.concatenate([*firsts, np.full(ponds, 0.9), self._first_extras()])
        self.from_arrays({"parameters": start})
        if self.tune:
            kinds = np.array([self._kind(name) for name in reservoirs], dtype=int)[:, None]
            own, counts = np.arange(_SIZE), np.array([self._count(name) for name in reservoirs])
            tuned = np.where(own < counts[:, None], kinds * _SIZE + own, -1)
            ties = np.r_[tuned.ravel(), _SIZE + np.arange(tuned.size, len(start))]
            decide = partial(self._apply, timeline=self.codec.timeline)
            rounds = [ties]
            if self._follows_prices:  # among all the others, the thresholds would be lost
                is_threshold = np.arange(len(start)) >= tuned.size + ponds
                rounds = [np.where(is_threshold, ties, -1)] * _RESTARTS
                rounds.append(np.where(is_threshold, -1, ties))
            # The rule for a load starts near its best, and has many small corrections to find.
            spread, length = (_NEAR, 2) if self._follows_load else (_FAR, 1)
            for done, moved in enumerate(rounds):
                self._parameters: Array = tune(
                    self.codec,
                    decide,
                    self._parameters,
                    moved,
                    self.seed + done * 2**32,
                    length * self.generations,
                    spread,
                )

    @property
    def _follows_prices(self) -> bool:
        return self.rule is None and has_a_price_to_follow(self.codec)

    @property
    def _follows_load(self) -> bool:
        return self.rule is None and bool(self.case.grid) and not self.rule_curves_hm3

    def _first_parameters(self, name: str) -> Array:
        one = np.r_[self.release / _LARGEST_RELEASE, self.hedging, 0.5, 1.0, np.full(_KNOTS, 0.8)]
        one[HEDGING] *= self.rule != "plain"
        one[DRAWDOWN] *= self.rule in (None, "curves")
        has_a_plant = bool(self.codec.layout.turbines_of(name))
        is_priced = self._follows_prices and has_a_plant and not self.case.market.contract
        if is_priced or self._follows_load:
            one[[RELEASE, DRAWDOWN]] = 0
        return one

    def _first_extras(self) -> Array:
        """The parameters of the price thresholds, or of following the load."""
        if self._follows_prices:
            return first_thresholds(self.case)
        if self._follows_load:
            return first_parameters(
                sum(is_large(self.codec, name) for name in self.case.reservoirs)
            )
        return np.zeros(0)

    def _count(self, name: str) -> int:
        """How many of a reservoir's parameters are tuned."""
        if self._follows_load:
            return 0
        return _TUNED[self.rule or "curves"]

    @property
    def depends_on_seed(self) -> bool:
        return self.tune

    def shorter_fit(self, share: float) -> dict[str, Any]:
        return {"generations": math.ceil(share * self.generations)} if self.tune else {}

    def _kind(self, name: str) -> int:
        """Reservoirs of one kind share a rule. Few episodes on a grid can settle only two rules."""
        if not self.case.grid:
            return list(self.case.reservoirs).index(name)
        return int(is_large(self.codec, name))

    def to_arrays(self) -> dict[str, Array]:
        return {"parameters": self._parameters}

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        self._parameters = arrays["parameters"]
        self._rules: dict[Timeline, tuple[Rule, Array, dict[str, Array]]] = {}
        self._extras: dict[Timeline, Thresholds | LoadFollower] = {}

    def _decide(
        self, step: int, timeline: Timeline, river: Array, inflows: Array, model_states: Array
    ) -> Array:
        return self._apply(self._parameters[:, None], step, river, inflows, timeline)

    def _apply(
        self, parameters: Array, step: int, river: Array, inflows: Array, timeline: Timeline
    ) -> Array:
        """`parameters` has a column for each episode, or one for all."""
        if timeline not in self._rules:
            given = {name: curve.on(timeline) for name, curve in self.rule_curves_hm3.items()}
            self._rules[timeline] = Rule(self.codec, timeline), self._knot_places(timeline), given
            if self._follows_prices or self._follows_load:
                kind = Thresholds if self._follows_prices else LoadFollower
                self._extras[timeline] = kind(self.codec, timeline)
        rule, places, given = self._rules[timeline]
        knot, onward = int(places[step]), places[step] % 1
        lakes, size = self.case.reservoirs, _SIZE
        own = parameters[: len(lakes) * size].reshape(len(lakes), size, parameters.shape[1])
        levels, knots = own[:, : RULE_CURVE + 1].copy(), own[:, RULE_CURVE:]
        levels[:, RELEASE] *= _LARGEST_RELEASE
        levels[:, DRAWDOWN] **= 2
        levels[:, RULE_CURVE] = (
            knots[:, knot] * (1 - onward) + knots[:, (knot + 1) % _KNOTS] * onward
        )
        for level, (name, lake) in zip(levels[:, RULE_CURVE], lakes.items(), strict=True):
            if name in given:
                live = lake.capacity_hm3 - lake.minimum_hm3
                level[:] = (given[name][step] - lake.minimum_hm3) / live
        ponds, others = np.split(parameters[len(lakes) * size :], [len(self.case.ponds)])
        extra = self._extras.get(timeline)
        if not isinstance(extra, LoadFollower):
            priced = extra.flows(step, river, others) if extra else {}
            return rule.decide(step, river, inflows, levels, ponds, priced)[0]
        carry_out = partial(rule.decide, step, river, inflows, levels, ponds)
        return extra.settings(step, river, inflows, others, carry_out)

    def _knot_places(self, timeline: Timeline) -> Array:
        """Knots span the case's season, or go round the year where an episode is longer."""
        own = self.codec.timeline
        days = (timeline.season[:, 0] - own.season[0, 0]) % YEAR_DAYS
        length = own.steps * own.step.days
        if length > YEAR_DAYS + 1:
            return days / YEAR_DAYS * _KNOTS
        return np.minimum(days / length, 1) * (_KNOTS - 1)
