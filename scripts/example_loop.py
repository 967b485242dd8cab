"""A bare `env.step()` loop: keep Folsom Lake under 60% full, and meet the demand."""

import gymnasium as gym

import hydro_env

env = hydro_env.wrappers.NamedObservations(gym.make("hydro_env/Folsom-v1"))
codec = env.unwrapped.codec
(lake,), (outlet, *_) = codec.names["storage_hm3"], codec.controls
observation, _ = env.reset(seed=0)
score, ended = 0.0, False
while not ended:
    excess_hm3 = (
        observation[f"storage_hm3:{lake}"].item() - 0.6 * codec.case.lakes[lake].capacity_hm3
    )
    action = codec.to_action({outlet: 60 + max(excess_hm3, 0)})
    observation, reward, ended, _, info = env.step(action)
    score += reward
print(f"score {score:.2f}")
