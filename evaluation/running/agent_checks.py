"""Whether an agent is about to see and do what it saw and did in training."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from evaluation.running.trained_view import View
from hydro_env.arrays import Array
from hydro_env.files import PathLike, read_bytes
from hydro_env.scaling import scaling_of
from hydro_env.simulator.codec import Codec
from policies.core.base import UnsuitableCaseError
from policies.core.policy_file import MAX_BYTES

_ADVICE = (
    "pass evaluation.as_trained(agent, env), with an environment that has the wrappers of its "
    "training; on the command line, name that in a Python file as FILE.py:NAME"
)
_STATISTICS = (
    "it was trained on changed observations, as under VecNormalize; give the statistics, as "
    "evaluation.as_trained(agent, statistics=FILE) or AGENT.zip:FILE.pkl, or else "
)


def read_statistics(path: PathLike) -> Any:
    try:
        content = read_bytes(path, MAX_BYTES)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    try:
        found = pickle.load(io.BytesIO(content))
    except Exception:  # a damaged pickle can raise anything
        found = None
    if not hasattr(type(found), "normalize_obs"):
        raise ValueError(f"{path}: was not saved by VecNormalize, or is damaged or cut short")
    return found


def checked_view(agent: Any, codec: Codec, trained: View | None, statistics: View) -> View:
    """What goes between the agent and this case. `trained` is None if nothing is known of that."""
    view = View(spaces=(codec.observation_space(), codec.action_space()))
    theirs = [getattr(agent, side, None) for side in ("observation_space", "action_space")]
    clocks: Callable[[Array], Array] | None = codec.clocks
    if trained:
        assert trained.codec
        _check_names(trained.codec, codec)
        view = View(list(trained.observing), list(trained.acting), trained.spaces)
        clocks = None if view.observing else clocks
    elif theirs[1] is not None and theirs[0] == scaling_of(codec).observation_space:
        view.add_scaling(scaling_of(codec))
        clocks = scaling_of(codec).clocks
    assert view.spaces
    for side, own, offered in zip(("observation", "action"), theirs, view.spaces, strict=True):
        if own is not None and (how := _difference(own, offered, side == "action")):
            raise UnsuitableCaseError(f"its {side}_space {how}; {_ADVICE}")
    is_known = statistics.observing or (trained and trained.is_normalised)
    if not is_known and _saw_changed_observations(agent, clocks):
        raise UnsuitableCaseError(_STATISTICS + _ADVICE)
    view.observing += statistics.observing
    return view


def _check_names(theirs: Codec, ours: Codec) -> None:
    if theirs.controls != ours.controls or theirs.names["storage_hm3"] != ours.names["storage_hm3"]:
        raise UnsuitableCaseError(
            f"it was trained on {theirs.case.name!r}, whose lakes or controls are not this case's"
        )


def _difference(theirs: Any, ours: Any, bounds_matter: bool) -> str | None:
    """An observation's bounds may be looser or tighter. An action's say what it means."""
    if getattr(theirs, "shape", None) != ours.shape:
        return f"has the shape {getattr(theirs, 'shape', None)}, not {ours.shape}"
    is_space = hasattr(theirs, "contains")
    if is_space and (type(theirs) is not type(ours) or (bounds_matter and not _same(theirs, ours))):
        return f"is {theirs}, not {ours}"
    return None


def _same(theirs: Any, ours: Any) -> bool:
    if not hasattr(ours, "low"):
        return bool(theirs == ours)
    return np.allclose(theirs.low, ours.low) and np.allclose(theirs.high, ours.high)


def _saw_changed_observations(agent: Any, clocks: Callable[[Array], Array] | None) -> bool:
    """Stable-Baselines3 saves an agent's last observation, and beside it any unnormalised one."""
    last, original = (getattr(agent, name, None) for name in ("_last_obs", "_last_original_obs"))
    if original is not None and not hasattr(agent, "replay_buffer"):  # which keeps one anyway
        return True
    if not (isinstance(last, np.ndarray) and clocks):
        return False
    sines, cosines = clocks(last)[:, 1:3].T  # of the season
    return not np.allclose(np.hypot(sines, cosines), 1, atol=1e-2)
