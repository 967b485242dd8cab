"""Forecasts of a set skill: the martingale model of forecast evolution (Heath and Jackson 1994).

A step's shock is the end B(1) of a Brownian motion. At a lead of k steps, B(known_k) has been
revealed: it is the shock's expected value, and has the share known_k of its variance. From step to
step, news moves it:

    revealed'_k = revealed_(k+1) + sqrt(known_k - known_(k+1)) * news_k

An episode draws its shocks first, as it does without a forecast, and then works outwards along the
Brownian bridge. Its inflows are so the same at every skill. With c = known_k / known_(k-1),

    B(known_k) = c B(known_(k-1)) + sqrt(known_k (1 - c)) * draw

A real forecast is not issued every day. At an age of a steps, the share at lead k is known_(k+a).
"""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.uncertainty.noise import next_keys, normals
from hydro_env.uncertainty.process import Forecast, Process
from hydro_env.uncertainty.shocks import ShockProcess

# They give the bridge and the choice among like shocks random streams of their own.
_BRIDGE, _CHOICE = np.uint64(0xB5AD4ECEDA1CE2A9), np.uint64(0x6A09E667F3BCC908)


class RevealedProcess(Process):
    """A process, and what is known of its coming shocks. Lead 0 is the first step not yet seen.

    The state is that of `base`, then the revealed shocks lead by lead, and last the forecast's age
    as a share of its `leads`. The shocks of `one_step` are the unknown rest of the step's own, and
    then the news lead by lead.
    """

    def __init__(self, base: ShockProcess, known: tuple[float, ...]) -> None:
        self.base, self.known, self.leads = base, np.array(known), len(known)
        self.timeline, self.floors = base.timeline, base.floors
        self.state_size = base.state_size + self.leads * base.shock_size + 1
        self.is_finite = base.is_finite and min(known) == 1

    @property
    def shock_size(self) -> int:
        return (1 + self.leads) * self.base.shock_size

    @property
    def usual_flows(self) -> Array:
        return self.base.usual_flows

    def split(self, states: Array) -> tuple[Array, Array, Array]:
        """The base's states, the revealed shocks (leads, shocks, ...), and the age in steps."""
        own, revealed = states[: self.base.state_size], states[self.base.state_size : -1]
        shape = self.leads, self.base.shock_size, *states.shape[1:]
        return own, revealed.reshape(shape), np.rint(states[-1] * self.leads).astype(int)

    def issued(self, states: Array, revealed: Array) -> Array:
        """The states (state, episodes) with a new forecast. The base's own states will do, too."""
        count = states.shape[1]
        flat = revealed.reshape(self.leads * self.base.shock_size, count)
        return np.vstack([states[: self.base.state_size], flat, np.zeros((1, count))])

    def known_at(self, ages: Array | int) -> Array:
        """The shares (leads, ...) that forecasts of these ages still know."""
        return self._known_by_age[:, np.clip(ages, 0, self.leads)]

    @cached_property
    def _known_by_age(self) -> Array:
        leads = np.arange(self.leads)[:, None] + np.arange(self.leads + 1)
        return np.r_[self.known, np.zeros(self.leads)][leads]

    def draw(self, keys: Array) -> tuple[Array, Array]:
        realisations, states = self.base.draw(keys)
        return realisations, self.with_forecasts(states, self.base.shocks_of(keys), keys)

    def reveal(
        self, realisations: Array, first_step: int, keys: Array, state: Array | None = None
    ) -> Array:
        own = self._or_blank(state, len(keys))[: self.base.state_size]
        shocks = self.base.shocks_behind(realisations, first_step, own, keys ^ _CHOICE)
        return self.with_forecasts(self.base.filter(realisations, first_step, own), shocks, keys)

    def with_forecasts(self, states: Array, shocks: Array, keys: Array) -> Array:
        """The base's states after each row of shocks, with forecasts of the later rows."""
        whole = np.empty((len(states), self.state_size, len(keys)))
        whole[:, : self.base.state_size], whole[:, -1] = states, 0
        shocks = np.ascontiguousarray(shocks)
        _bridge(shocks, self.known, keys ^ _BRIDGE, self.base.state_size, whole)
        return whole

    def filter(self, realisations: Array, first_step: int, state: Array | None = None) -> Array:
        """No news comes. What is left of the forecast in `state` serves until it runs out."""
        rows, _, count = realisations.shape
        own, revealed, age = self.split(self._or_blank(state, count))
        states = np.zeros((rows, self.state_size, count))
        states[:, : len(own)] = self.base.filter(realisations, first_step, own)
        for row in range(min(rows, self.leads - 1)):
            left = revealed[row + 1 :].reshape(-1, count)
            states[row, len(own) : len(own) + len(left)] = left
        states[:, -1] = np.minimum((age + np.arange(1, rows + 1)[:, None]) / self.leads, 1)
        return states

    def _or_blank(self, states: Array | None, count: int) -> Array:
        """By default the past was average, and the last forecast has run out."""
        if states is None:
            states = np.zeros((self.state_size, count))
            states[-1] = 1
        return states

    def first_guess(self, realisations: Array, step: int) -> Array:
        states = self._or_blank(None, realisations.shape[1])
        states[: self.base.state_size] = self.base.first_guess(realisations, step)
        return states

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        (moved,) = self._moved(states, shocks[None])
        realisations, after = self.base.one_step(self.split(states)[0], moved[0], step)
        return realisations, self.issued(after, moved[1:])

    def _moved(self, states: Array, news: Array) -> Array:
        """Each step's own shocks and then those revealed, (steps, 1 + leads, shocks, episodes)."""
        _, revealed, age = self.split(states)
        news = news.reshape(len(news), 1 + self.leads, *revealed.shape[1:])
        wanted, moved = np.r_[1, self.known], np.empty(news.shape)
        at_first = wanted[:, None] - np.pad(self.known_at(age), ((0, 1), (0, 0)))
        moved[:1] = np.sqrt(at_first)[:, None] * news[:1]
        moved[1:] = np.sqrt(wanted - np.r_[self.known, 0])[:, None, None] * news[1:]
        moved[:1, :-1] += revealed
        for lead in reversed(range(self.leads)):
            moved[1:, lead] += moved[:-1, lead + 1]
        return moved

    def spread_over_leads(self, shocks: Array) -> None:
        """Reflect the shocks of `one_step` in place, which keeps their law.

        The first of them then tells how much wetter all coming steps together have become.
        """
        by_lead = shocks[: self.shock_size : self.base.shock_size]
        mirror = np.sqrt(-np.diff(np.r_[1, self.known, 0])) - np.eye(1, 1 + self.leads)[0]
        along = sum(weight * own for weight, own in zip(mirror, by_lead, strict=True))
        by_lead -= np.multiply.outer(2 * mirror / (mirror @ mirror), along)

    def onward(
        self, states: Array, step: int, steps: int, seed: int | np.random.Generator = 0
    ) -> tuple[Array, Array]:
        own, count = self.split(states)[0], states.shape[1]
        news = np.random.default_rng(seed).standard_normal((steps, self.shock_size, count))
        moved = self._moved(states, news)
        realisations = self.base.following(own, moved[:, 0], step)
        revealed = moved[:, 1:].reshape(steps, self.leads * self.base.shock_size, count)
        after = self.base.filter(realisations, step, own), revealed, np.zeros((steps, 1, count))
        return realisations, np.concatenate(after, axis=1)

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        own, revealed, age = self.split(state)
        blind = self.base._forecast(own, step, horizon)
        return replace(blind, revealed=revealed, known=self.known_at(age))

    def ensemble(self, states: Array, step: int, horizon: int, members: int = 16) -> Array:
        own, revealed, age = self.split(states)
        known = self.known_at(age)[:, None]
        return self.base.ensemble_given(own, step, horizon, members, revealed, known)

    def first_branches(self) -> tuple[Array, Array]:
        odds, shocks = zip(*map(self._outcomes, range(self.leads)), strict=True)
        revealed = np.array(list(itertools.product(*shocks))).T
        chances = np.prod(list(itertools.product(*odds)), axis=1)
        return chances, self.issued(np.zeros((0, len(chances))), revealed)

    def branches(self, state: Array, step: int) -> tuple[Array, Array, Array]:
        """The only news is the outcome of the step that comes into view."""
        if self.split(state)[2]:
            raise ValueError("the tree of outcomes needs a new forecast in every step")
        odds, news = self._outcomes(step + self.leads)
        shocks = np.vstack([np.zeros((self.leads, len(news))), news])
        return odds, *self.one_step(state[:, None].repeat(len(news), 1), shocks, step)

    def _outcomes(self, step: int) -> tuple[Array, Array]:
        """The probabilities of a step's outcomes, and a shock for each."""
        if not self.is_finite:
            raise ValueError("only listed outcomes that are known in full or not at all are a tree")
        if step >= self.timeline.steps:
            return np.ones(1), np.zeros(1)
        odds, realisations, states = self.base.branches(np.zeros(0), step)
        return odds, self.base.shocks_behind(realisations[None], step, states)[0, 0]


@compiled
def _bridge(shocks: Array, known: Array, keys: Array, first: int, states: Array) -> None:
    """Fill the revealed shocks of each row from those of the next. They start at entry `first`."""
    rows, size, count = shocks.shape
    for row in range(rows - 1, -1, -1):
        keys = next_keys(keys)
        draws = normals(keys, len(known) * size)
        later = min(row + 1, rows - 1)
        for lead, share in enumerate(known):
            # The last row tells of steps that are not drawn, and so is bound by none.
            kept = 0.0 if row == later else share / known[lead - 1] if lead else share
            spread = np.sqrt(share * (1 - kept))
            for j in range(lead * size, (lead + 1) * size):
                nearer = states[later, first + j - size] if lead else shocks[later, j]
                for i in range(count):
                    states[row, first + j, i] = kept * nearer[i] + spread * draws[j, i]
