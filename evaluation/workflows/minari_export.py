"""Any policy's episodes as a Minari data set, for offline RL and imitation."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from evaluation.agents.contenders import as_policy
from evaluation.engine.sampling import episode_seeds, with_independent_episodes
from hydro_env.arrays import Array
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.noise import keys_of
from policies.core.base import Clairvoyant, Policy


def export_minari(
    case: CaseLike, policy: Any, dataset_id: str, episodes: int | None = None, seed: int = 0
) -> Any:
    """Play the episodes that `compare` would, and store them where Minari keeps its data sets.

    Learn from the data of one seed, and score on another. The data set remembers its case, so
    `recover_environment()` works wherever `hydro_env` has been imported.

    Args:
        policy: Anything that `compare` takes as one policy.
        dataset_id: Such as "gatineau/mpc-v0". It must not exist yet.
    """
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise ValueError('this needs Minari: pip install "hydro-env[offline]"') from None
    case, played = load_case(case), as_policy("the policy", policy)
    case = with_independent_episodes(case, "an export to Minari")
    seeds = episode_seeds(case, episodes, seed)
    _check_size(case, len(seeds))
    if dataset_id in minari.list_local_datasets():
        raise ValueError(f"the data set {dataset_id!r} already exists")
    if not played.is_fitted:
        played.fit(case, seed)
    played.check_case(case)
    env = gymnasium.make("hydro_env/River-v0", case=case.to_dict())
    launcher = Launcher(case)
    buffers = [EpisodeBuffer(**_episode(launcher, played, s)) for s in seeds]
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
        )


def _check_size(case: Case, episodes: int) -> None:
    """All episodes are held until Minari writes them."""
    codec, steps = Codec(case), case.calendar.steps
    per_step = codec.observation_space().shape[0] + len(codec.controls) + 8
    what = f"{episodes:,} episodes of {steps:,} steps"
    check_memory(episodes * (steps * per_step + 200), what, "export fewer, under several seeds")


def _episode(launcher: Launcher, policy: Policy, seed: int) -> dict[str, Any]:
    keys, observations, actions = keys_of([seed]), [], []
    (episode,) = launcher.launch(keys)

    def act(observation: Array) -> Array:
        observations.append(observation)
        actions.append(np.array(policy.act(observation)))
        return actions[-1]

    policy.reset()
    if isinstance(policy, Clairvoyant):
        policy.foresee(episode.future(0, launcher.starts(keys)[0]))
    rewards = episode.trace(acting(act, on_batches=False)).results[:, REWARD, 0].tolist()
    never = [False] * len(rewards)
    return {
        "seed": seed,
        "observations": np.array([*observations, episode.observe()[0]]),
        "actions": np.clip(actions, -1, 1).astype(np.float32),
        "rewards": rewards,
        "terminations": [*never[1:], True],
        "truncations": never,
    }
