"""Properties that hold for every method. A new name in the registry joins them by itself."""

import io
import json
import pickle
import zipfile
from functools import cache

import numpy as np
import pytest
from rivers import make_env, one_lake, quick, random_grid, random_river

import policies
from policies.core import fitting
from policies.core.base import Clairvoyant, UnsuitableCaseError

NAMES = policies.names()
OPERABLE = [name for name in NAMES if not isinstance(policies.make(name), Clairvoyant)]


@pytest.fixture(autouse=True)
def shared_fits_of_every_river(monkeypatch):
    """The planners share their terminal values, which the checks of sdp and sddp fit twice."""
    monkeypatch.setattr(fitting, "_KEPT", 4)


@cache
def fitted(name):
    """The method on four random rivers that suit it, half of them with variable head."""
    found = []
    for seed in range(name == "sdp", 100):  # the first has ten controls, and would take it minutes
        case = (random_grid if seed == 2 else random_river)(seed, len(found) % 2, steps=5)
        try:
            found.append((case, quick(name).fit(case, seed)))
        except UnsuitableCaseError:
            continue
        if len(found) == 4:
            return found
    raise AssertionError(f"{name} suits hardly any river")


@pytest.mark.parametrize("name", OPERABLE)
def test_every_method_passes_the_checks(name):
    for _, policy in fitted(name):
        policies.check_policy(policy)


def test_the_oracle_fails_only_for_seeing_the_future():
    reasons = set()
    for _, oracle in fitted("oracle"):
        with pytest.raises(AssertionError, match=r"^Oracle fails:\n- future: [^\n]*$") as failure:
            policies.check_policy(oracle)
        reasons.add("have not come yet" in str(failure.value))
    assert True in reasons


@pytest.mark.parametrize("name", [name for name in NAMES if policies.make(name).acts_on_batches])
def test_a_batch_may_stand_at_different_steps(name):
    for case, policy in fitted(name):
        env = make_env(case)
        batch = [env.reset(seed=1)[0], env.reset(seed=2)[0], env.step(env.action_space.sample())[0]]
        singles = [policy.reset() or policy.act(observation) for observation in batch]
        policy.reset()
        np.testing.assert_array_equal(policy.act(np.array(batch)), singles)


@pytest.mark.parametrize("name", NAMES)
def test_another_case_is_refused(name, tmp_path):
    case, policy = fitted(name)[0]
    policy.save(tmp_path / "policy.npz")
    with pytest.raises(ValueError, match=r"another case.*market\.discount"):
        policies.load(tmp_path / "policy.npz", case.replace({"market.discount": 0.5}))
    with pytest.raises(ValueError, match="entries"):
        policy.act(np.zeros(2))
    with pytest.raises(ValueError, match="not fitted"):
        policies.make(name).act(np.zeros(2))


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "policy.npz"
    policies.Random().fit(one_lake()).save(path)
    whole = path.read_bytes()
    header = json.loads(np.load(path)["header"].tobytes()) | {"format": 99}
    foreign, newer = io.BytesIO(), io.BytesIO()
    zipfile.ZipFile(foreign, "w").close()
    np.savez(newer, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    for content in (whole[:-30], b"", pickle.dumps({}), foreign.getvalue(), newer.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"policy.npz: (is not a policy|has format 99)"):
            policies.load(path)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("mcp", {}, "did you mean 'mpc'"),
        ("mpc", {"windw": 3}, "'window'"),
        ("mpc", {"window": 0}, "window: must be"),
    ],
)
def test_bad_names_and_settings(name, settings, message):
    with pytest.raises(ValueError, match=message):
        policies.make(name, **settings)
