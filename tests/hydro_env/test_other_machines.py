"""Machines unlike ours: with many cores, with little memory, or with nowhere to write."""

import runpy
import subprocess
import sys
import zipfile

import gymnasium
import pytest

import evaluation
import policies
from evaluation.agents.files import load_agent
from hydro_env.wrappers import DiscreteActions, ForecastObservations

# The first fork comes before hydro_env is imported, and the second after.
FORKING = """
import os, signal, highspy

def solve_with_threads_then_fork():
    highspy.Highs.resetGlobalScheduler(True)
    solve(threads=4)
    if child := os.fork():
        os._exit(bool(os.waitpid(child, 0)[1]))
    signal.alarm(200)

def solve(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.setOptionValue("presolve", "off")
    x, y = (highs.addIntegral(lb=0, ub=9) for _ in "xy")
    highs.addConstr(2 * x + 3 * y <= 7.5)
    highs.maximize(3 * x + 4 * y)
    print(round(highs.getObjectiveValue()), flush=True)

for _ in range(2):
    solve_with_threads_then_fork()
    import hydro_env
    solve(threads=0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_highs_solves_in_a_process_forked_after_it_started_threads():
    assert subprocess.check_output([sys.executable, "-c", FORKING]).split() == [b"10"] * 4


def test_a_kernel_compiles_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "__pycache__").touch()  # a file stops even root from making the folder
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(blocked))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    source = "from hydro_env.arrays import compiled\n@compiled\ndef twice(x):\n    return 2 * x"
    (tmp_path / "kernel.py").write_text(source)
    twice = runpy.run_path(str(tmp_path / "kernel.py"))["twice"]
    assert twice(21) == 42 and twice.stats.cache_path is None


TOO_LARGE = {
    "environments": lambda: gymnasium.make_vec("hydro_env/Gatineau-v0", 50_000_000),
    "environments by steps": lambda: gymnasium.make_vec("hydro_env/Folsom-v1", 100_000),
    "dps": lambda: policies.DPS(population=1024, episodes=4096).fit("folsom-v0"),
    "generations": lambda: policies.DPS(generations=10**9).fit("firm-energy"),
    "tuning": lambda: policies.SOP(generations=10**9).fit("firm-energy"),
    "layers": lambda: policies.PPO(layers=(4096,) * 9).fit("firm-energy"),
    "sac": lambda: policies.SAC(envs=65_536).fit("folsom-v0"),
    "smpc": lambda: policies.SMPC(scenarios=100_000, window=365).fit("folsom-v0"),
    "contract": lambda: evaluation.design_contract("firm-energy", search_episodes=10**6),
    "episodes": lambda: evaluation.compare("gatineau", "random", 10**7),
    "policies by paths": lambda: evaluation.compare(
        "folsom-v0", dict.fromkeys(range(999), "random")
    ),
    "levels": lambda: DiscreteActions(gymnasium.make("hydro_env/Ain-v0"), 10**10),
    "forecast": lambda: ForecastObservations(gymnasium.make("hydro_env/Ain-v0"), 10**10),
    "workers": lambda: evaluation.compare("firm-energy", "random", workers=5000),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_what_would_not_fit_in_memory_is_refused(what, monkeypatch):
    monkeypatch.setattr("hydro_env.memory.free_bytes", lambda: 2e9)
    with pytest.raises(ValueError, match=r"would need .* GB of memory"):
        TOO_LARGE[what]()


def test_sizes_that_multiply_are_refused(monkeypatch):
    monkeypatch.setattr("hydro_env.memory.free_bytes", lambda: 1e12)
    with pytest.raises(ValueError, match="over the limit"):
        evaluation.assess("firm-energy", "dps", training_seeds=10**6)
    sweep = {"inflows.model.scale": [1, 2, 3]}
    design = {"cases": ["firm-energy"], "policies": ["random"], "episodes": 10**7, "sweep": sweep}
    with pytest.raises(ValueError, match="30,000,000 episodes"):
        evaluation.run_experiment(design)


def test_an_agent_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("evaluation.agents.files.MAX_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "agent.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", "{}")
        archive.writestr("policy.pth", bytes(200_000))
    with pytest.raises(ValueError, match="unpacks to over the limit"):
        load_agent("agent.zip", tmp_path)
