import gymnasium as gym
import numpy as np
import pytest
import torch
from rivers import random_river

import hydro_env
import policies

SHORT = {"calendar.steps": 4}


@pytest.mark.parametrize("name", ["gatineau", "firm-energy", "ain", "quebec"])
def test_a_step_passes_gradcheck(name):
    river = policies.make_differentiable(
        hydro_env.load_case(name, SHORT), 2, initial_fill=(0.4, 0.6)
    )
    river.reset(seed=0)
    shape = (2, len(river.codec.controls))
    actions = torch.tensor(np.random.default_rng(0).uniform(-0.3, -0.1, shape), requires_grad=True)
    states = (river.state + 0.01 * torch.tensor(river.codec.state_units)).requires_grad_()
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(river.transition, (states, actions), fast_mode=name == "quebec")


@pytest.mark.parametrize("seed", range(4))
def test_it_gives_what_the_vector_environment_gives(seed):
    case, random = random_river(seed), np.random.default_rng(seed)
    river, envs = (
        policies.make_differentiable(case, 3),
        gym.make_vec("hydro_env/River-v0", 3, case=case),
    )
    np.testing.assert_allclose(river.reset(7), envs.reset(seed=7)[0], 1e-6)
    for _ in range(case.calendar.steps):
        actions = random.uniform(-1.2, 1.2, envs.action_space.shape)
        ours, theirs = river.step(torch.tensor(actions)), envs.step(actions)
        np.testing.assert_allclose(ours[0], theirs[0], 1e-6, 1e-9)
        np.testing.assert_allclose(ours[1], theirs[1], 1e-9, 1e-9)
        assert ours[2] == theirs[2].all()
    with pytest.raises(ValueError, match="call reset"):
        river.step(torch.tensor(actions))


def test_the_gradient_of_a_whole_episode_passes_through_its_observations():
    river = policies.make_differentiable(hydro_env.load_case("firm-energy", SHORT), 2)

    def score(weights):
        observations, total = river.reset(0), 0
        for _ in range(4):
            observations, rewards, _ = river.step(torch.tanh(observations @ weights))
            total = total + rewards.sum()
        return total

    size = river.codec.observation_size
    weights = torch.tensor(np.random.default_rng(1).normal(0, 0.1, (size, 1)), requires_grad=True)
    assert torch.autograd.gradcheck(score, weights)
