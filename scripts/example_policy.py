"""A policy of your own, scored beside the built-in ones.

It also runs as: hydro-env compare firm-energy --policies scripts/example_policy.py:Proportional,sdp
"""

import evaluation
import policies


class Proportional(policies.Policy):
    """Release the mean flow from a lake that is 80% full, and less from an emptier one."""

    def prepare(self):
        self.per_hm3 = 100 / (0.8 * self.case.reservoirs["lake"].capacity_hm3)

    def act(self, observation):
        storage = self.codec.decode(observation).storage_hm3["lake"]
        return self.codec.to_action({"plant": self.per_hm3 * storage})


if __name__ == "__main__":
    contenders = {"mine": Proportional(), "plain": policies.SOP(rule="plain", tune=False)}
    print(evaluation.compare("firm-energy", contenders, episodes=20, workers=1))
