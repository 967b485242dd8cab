"""Solved rules in the form that acts: settings as functions of the inflows seen so far."""

from dataclasses import dataclass, fields

import numpy as np

from hydro_env.arrays import Array
from policies.adr.lifting import Features
from policies.adr.planner import Rules


@dataclass(frozen=True)
class Rule:
    """`controls` has the shape (steps, controls, features); the set's flows, (steps, sites)."""

    features: Features
    controls: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, rules: Rules) -> "Rule":
        return cls(rules.lifting.features, rules["controls"], *rules.lifting.set.extremes)

    def settings(self, step: int, seen: Array) -> Array:
        """What to set in a step, given the inflows (steps, sites) from the rule's start.

        Only overflow can depend on a step's unseen inflow. It comes about by itself, so the
        setting is the flow that the rule has either way.
        """
        flows = np.array([self.lowest, self.highest])
        flows[:, : len(seen)] = seen[: flows.shape[1]].reshape(flows[0, : len(seen)].shape)
        features = self.features(flows.reshape(2, -1))
        unseen = self.features.steps >= len(seen)
        features[:, unseen] = np.clip(features[:, unseen], 0, 1)
        return (features @ self.controls[step].T).min(0)

    def is_outside(self, step: int, inflows: Array) -> bool:
        if step >= len(self.lowest):
            return False
        low, high = self.lowest[step], self.highest[step]
        return bool(((inflows < low * (1 - 1e-6)) | (inflows > high * (1 + 1e-6))).any())

    def arrays(self) -> dict[str, Array]:
        own = {name: value for name, value in vars(self).items() if name != "features"}
        return own | vars(self.features)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Rule":
        features = Features(*(arrays[field.name] for field in fields(Features)))
        return cls(features, arrays["controls"], arrays["lowest"], arrays["highest"])
