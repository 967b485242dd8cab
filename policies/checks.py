"""The checks that every built-in method passes, for the authors of other methods."""

import copy
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import CaseLike, load_case
from policies.core.base import Clairvoyant, Policy
from policies.core.registry import load, make
from policies.oracle import Oracle

_ROUNDING = 1e-5  # actions are float32, so a score can pass its bound by about this share
_FLOOD = 6  # how many times wetter the second of two futures is


def check_policy(policy: Policy | str, case: CaseLike | None = None, seed: int = 0) -> None:
    """Raise `AssertionError` if a policy lacks something on which a fair comparison relies.

    The message names every check that failed:

    - "action space": its actions lie in the action space.
    - "bound": it earns no more than the oracle's proven bound.
    - "future": it acts alike on two futures until their inflows, or its forecasts, differ.
    - "reset": an episode does not depend on the one before.
    - "batch": if it `acts_on_batches`, a batch gets the actions of its members.
    - "saving": it acts alike after `save` and `load`, for which it must be registered.
    - "copying": it acts alike after being sent to a worker.
    - "seed": fitting it again with the same seed gives the same actions.

    It fits twice and plays about ten episodes, so a short case and quick settings save time.

    Args:
        policy: A policy or a method's name. A copy is checked, and yours is left as it is.
        case: By default the case that the policy is fitted to, or else "firm-energy".
        seed: For fitting, unless the policy is fitted already.
    """
    if not isinstance(policy, Policy | str):
        raise ValueError(f"check_policy takes a method's name or a Policy instance, not {policy!r}")
    policy = make(policy) if isinstance(policy, str) else copy.copy(policy)
    if not policy.is_fitted:
        policy.fit(load_case("firm-energy" if case is None else case).without_source(), seed)
    elif case is not None:
        policy.check_case(case)
    if failures := list(_Checks(policy).failures()):
        raise AssertionError("\n- ".join([f"{type(policy).__name__} fails:", *failures]))


class _Episode(NamedTuple):
    actions: Array
    score: float


class _Checks:
    """Each check returns what is wrong and what to do about it, or None."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.case = policy, policy.case.without_source()
        self.env = gym.make("hydro_env/River-v0", case=self.case)
        self.first = self.play(policy)

    def failures(self) -> Iterator[str]:
        checks: dict[str, Callable[[], str | None]] = {
            "reset": self.forgets_the_last_episode,
            "action space": self.stays_in_the_action_space,
            "bound": self.stays_under_the_bound,
            "future": self.is_blind_to_the_future,
            "batch": self.treats_a_batch_as_its_members,
            "saving": self.survives_saving,
            "copying": self.survives_copying,
            "seed": self.fits_alike_again,
        }
        for name, check in checks.items():
            if fault := check():
                yield f"{name}: {fault}"
                if name == "reset":  # the other checks compare episodes, and would fail with it
                    return

    def play(self, policy: Policy, seed: int = 0, **options: Any) -> _Episode:
        observation, _ = self.env.reset(seed=seed, options=options)
        policy.reset()
        if foresee := getattr(policy, "foresee", None):
            foresee(self.env.get_wrapper_attr("reveal_future")())
        actions, score = [], 0.0
        for step in range(self.case.calendar.steps):
            actions.append(np.array(policy.act(observation)))
            observation, reward, *_ = self.env.step(actions[-1])
            score += self.case.discount**step * float(reward)
        return _Episode(np.array(actions), score)

    def acts_alike(self, twin: Policy) -> bool:
        return np.array_equal(self.play(twin).actions, self.first.actions)

    def forgets_the_last_episode(self) -> str | None:
        self.play(self.policy, seed=1)
        if self.acts_alike(self.policy):
            return None
        return (
            "it acts differently when an episode is played again; let `reset` clear its memory "
            "and warm starts, and seed its random numbers"
        )

    def stays_in_the_action_space(self) -> str | None:
        if (largest := np.abs(self.first.actions).max(initial=0)) <= 1:
            return None
        return f"an action has the size {largest:g}, above 1; make it with `codec.to_action`"

    def stays_under_the_bound(self) -> str | None:
        oracle = Oracle(iterations=0).fit(self.case)
        self.play(oracle)
        assert oracle.bound is not None
        if self.first.score <= oracle.bound + _ROUNDING * max(abs(oracle.bound), 1):
            return None
        return f"it earns {self.first.score:.8g}, though no policy can beat {oracle.bound:.8g}"

    def is_blind_to_the_future(self) -> str | None:
        advice = "decide from the observation alone"
        calendar, leads = self.case.calendar, self.case.process().inflows.leads
        half = min((calendar.steps + leads) // 2, calendar.steps)
        if self.case.inflows.shares:
            model = self.case.inflows.model
            (usual,) = model.sample(calendar.start, calendar.steps, step=str(calendar.step))
            wetter = np.vstack([usual[:half], _FLOOD * (np.abs(usual[half:]) + 1)])
            shared = max(half + (not calendar.sees_inflow) - leads, 0)
            one, other = (
                self.play(self.policy, inflows_m3s=flows).actions[:shared]
                for flows in (usual, wetter)
            )
            if not np.array_equal(one, other):
                return f"its actions depend on inflows that have not come yet; {advice}"
        if self.case.market.price_model:
            written = self.case.market_models[0].written.on(calendar.timeline)
            known = max(calendar.steps // 2, 1)
            dearer = np.r_[written[:known], _FLOOD * written[known:]]
            one, other = (
                self.play(self.policy, price_per_mwh=prices).actions[:known]
                for prices in (written, dearer)
            )
            if not np.array_equal(one, other):
                return f"its actions depend on prices that have not come yet; {advice}"
        if isinstance(self.policy, Clairvoyant):
            return f"it is handed each episode's future, so it is a yardstick; {advice}"
        return None

    def treats_a_batch_as_its_members(self) -> str | None:
        if not self.policy.acts_on_batches:
            return None
        starts = np.array([self.env.reset(seed=seed)[0] for seed in range(3)])
        singles = [self.first_action(start) for start in starts]
        if np.allclose(self.first_action(starts), singles, rtol=0, atol=_ROUNDING):
            return None
        return "an episode's action depends on the other episodes in its batch"

    def first_action(self, observation: Array) -> Array:
        self.policy.reset()
        return np.array(self.policy.act(observation))

    def survives_saving(self) -> str | None:
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.policy.save(Path(folder, "policy.npz"))
                if self.acts_alike(load(Path(folder, "policy.npz"), self.case)):
                    return None
                fault = "it acts differently after loading"
            except ValueError as error:
                return str(error)
            except (AttributeError, KeyError) as error:
                fault = f"after loading it raises {error!r}"
        return f"{fault}; `to_arrays` and `from_arrays` must carry all that fitting found"

    def survives_copying(self) -> str | None:
        try:
            twin = cloudpickle.loads(cloudpickle.dumps(self.policy))
        except TypeError as error:
            return f"it cannot be pickled ({error}); leave that out in `__getstate__`"
        return None if self.acts_alike(twin) else "a pickled copy acts differently"

    def fits_alike_again(self) -> str | None:
        if self.acts_alike(copy.copy(self.policy).fit(self.case, self.policy.seed)):
            return None
        return "it acts differently when fitted again; draw its random numbers from `self.seed`"
