"""Any policy's episodes as a Minari data set, for offline RL and imitation."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

from evaluation.agents.contenders import as_policy
from evaluation.engine.sampling import episode_seeds, with_independent_episodes
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from policies.core.base import Clairvoyant, Policy

_REFERENCE_EPISODES = 100


def export_minari(
    case: CaseLike,
    policy: Any,
    dataset_id: str,
    episodes: int | None = None,
    seed: int = 0,
    references: tuple[Any, Any] | None = ("constant", "oracle"),
) -> Any:
    """Play sampled episodes or a record's years, and store them where Minari keeps its data sets.

    They are those of `compare` with plain sampling, so learn from the data of one seed, and score
    on another. The data set remembers its case, so `recover_environment()` works wherever
    `hydro_env` has been imported. Its `infos` are the environment's. Their first entry is the
    reset's, which has the storages and zeros.

    Args:
        policy: Anything that `compare` takes as one policy.
        dataset_id: Such as "gatineau/mpc-v0". It must not exist yet.
        references: The policies whose mean returns, on the first 100 of these episodes, are 0 and 1
            to `minari.get_normalized_score`. Like Minari's own, those returns are not discounted.
    """
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise ValueError('this needs Minari: pip install "hydro-env[offline]"') from None
    case = with_independent_episodes(load_case(case), "an export to Minari")
    seeds = episode_seeds(case, episodes, seed)
    _check_size(case, len(seeds))
    if dataset_id in minari.list_local_datasets():
        raise ValueError(f"the data set {dataset_id!r} already exists")
    env = gymnasium.make("hydro_env/River-v0", case=case.to_dict())
    buffers = [EpisodeBuffer(**episode) for episode in _played(env, policy, seed, seeds)]
    scored = _reference_scores(env, references, seed, seeds) if references else {}
    with warnings.catch_warnings():
        # Minari asks for an author and a link, which are the user's to add.
        warnings.filterwarnings("ignore", ".*is set to None")
        return minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=env,
            algorithm_name=policy if isinstance(policy, str) else type(policy).__name__,
            description=f"Episodes of {case.name}, with a discount of {case.discount:g}.",
            requirements=["hydro-env"],
            **scored,
        )


def _check_size(case: Case, episodes: int) -> None:
    """All episodes are held until Minari writes them."""
    codec, steps = Codec(case), case.calendar.steps
    per_step = codec.observation_space().shape[0] + len(codec.controls) + codec.layout.result_size
    what = f"{episodes:,} episodes of {steps:,} steps"
    check_memory(episodes * (steps * per_step + 200), what, "export fewer, under several seeds")


def _reference_scores(
    env: Any, references: tuple[Any, Any], seed: int, seeds: range
) -> dict[str, Any]:
    first = seeds[:_REFERENCE_EPISODES]
    low, high = (
        float(np.mean([sum(episode["rewards"]) for episode in _played(env, policy, seed, first)]))
        for policy in references
    )
    if not low < high:
        raise ValueError(
            f"the second reference must earn more than the first, but they earn {low:g} and "
            f"{high:g}; give other references, or None"
        )
    return {"ref_min_score": low, "ref_max_score": high, "num_episodes_average_score": len(first)}


def _played(env: Any, given: Any, seed: int, seeds: range) -> Iterator[dict[str, Any]]:
    policy = as_policy("the policy", given)
    if not policy.is_fitted:
        policy.fit(env.unwrapped.case, seed)
    policy.check_case(env.unwrapped.case)
    return (_episode(env, policy, own) for own in seeds)


def _episode(env: Any, policy: Policy, seed: int) -> dict[str, Any]:
    observation, start = env.reset(seed=seed)
    policy.reset()
    if isinstance(policy, Clairvoyant):
        policy.foresee(env.unwrapped.reveal_future())
    observations, actions, steps = [observation], [], []
    for _ in range(env.unwrapped.case.calendar.steps):
        actions.append(np.clip(policy.act(observation), -1, 1))
        observation, *outcome = env.step(actions[-1])
        observations.append(observation)
        steps.append(outcome)
    rewards, terminations, truncations, infos = map(list, zip(*steps, strict=True))
    first = {key: start.get(key, 0 * value) for key, value in infos[0].items() if np.size(value)}
    return {
        "seed": seed,
        "observations": np.array(observations),
        "actions": np.array(actions, np.float32),
        "rewards": rewards,
        "terminations": terminations,
        "truncations": truncations,
        "infos": {key: np.array([info[key] for info in (first, *infos)]) for key in first},
    }
