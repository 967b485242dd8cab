"""Each check must fail for a policy that has its fault, and only that check."""

import itertools
import re
import threading

import numpy as np
import pytest
from rivers import textbook

import policies
from policies.core import settings as method_settings

COUNTER = itertools.count()


class Sound(policies.Policy):
    def prepare(self):
        self.level = np.random.default_rng(self.seed).uniform(-1, 1, len(self.codec.controls))

    def act(self, observation):
        return self.level.astype(np.float32)

    def to_arrays(self):
        return {"level": self.level}

    def from_arrays(self, arrays):
        self.level = arrays["level"]


class Remembers(Sound):
    def act(self, observation):
        self.level = self.level * 0.9
        return super().act(observation)


class OutOfRange(Sound):
    def act(self, observation):
        return super().act(observation) + 3


class Peeks(Sound):
    def foresee(self, future):
        self.coming = future.inflows_m3s.sum()

    def act(self, observation):
        return super().act(observation) / (1 + np.float32(self.coming))


class MixesItsBatch(Sound):
    acts_on_batches = True

    def act(self, observation):
        count = len(np.atleast_2d(observation))
        return np.tile(super().act(observation) / count, (*np.shape(observation)[:-1], 1))


class SavesTooLittle(Sound):
    def to_arrays(self):
        return {"level": self.level.round(1)}


class HoldsALock(Sound):
    def reset(self):
        self.lock = threading.Lock()


class Unseeded(Sound):
    def prepare(self):
        super().prepare()
        self.level /= 1 + next(COUNTER)


@pytest.fixture(autouse=True)
def registry():
    before = dict(method_settings.registered)
    yield
    method_settings.registered.clear()
    method_settings.registered.update(before)


def failed_checks(policy):
    with pytest.raises(AssertionError) as failure:
        policies.check_policy(policy, textbook("first-steps"))
    return re.findall(r"^- ([\w ]+):", str(failure.value), re.M)


@pytest.mark.parametrize(
    ("cls", "check"),
    [
        (Remembers, "reset"),
        (OutOfRange, "action space"),
        (Peeks, "future"),
        (MixesItsBatch, "batch"),
        (SavesTooLittle, "saving"),
        (HoldsALock, "copying"),
        (Unseeded, "seed"),
    ],
)
def test_a_fault_is_named(cls, check):
    policies.register("faulty", cls)
    assert failed_checks(cls()) == [check]


def test_a_score_above_the_bound_is_named(monkeypatch):
    def too_low(oracle, future, foresee=policies.Oracle.foresee):
        foresee(oracle, future)
        oracle.bound -= 1e6

    monkeypatch.setattr(policies.Oracle, "foresee", too_low)
    assert failed_checks("random") == ["bound"]


def test_a_sound_method_passes_once_it_is_registered_and_is_left_unfitted():
    policy = Sound()
    assert failed_checks(policy) == ["saving"]
    policies.register("sound", Sound)
    policies.check_policy(policy)
    assert not policy.is_fitted
