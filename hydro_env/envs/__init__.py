"""The Gymnasium environments and their ids."""

import gymnasium

from hydro_env.case.loading import case_names, split_version


def _id_of(case: str) -> str:
    family, version = split_version(case)
    return f"{family.title().replace('-', '')}-v{version or 0}"


CASE_IDS = {_id_of(case): case for case in case_names()}


def register() -> None:
    for name, case in {"River-v0": None, **CASE_IDS}.items():
        gymnasium.register(
            f"hydro_env/{name}",
            entry_point="hydro_env.envs.single:RiverEnv",
            vector_entry_point="hydro_env.envs.vector:RiverVectorEnv",
            kwargs={"case": case} if case else {},
            # The environment checks its calls itself. These wrappers would add a tenth to a step.
            order_enforce=False,
            disable_env_checker=True,
        )
