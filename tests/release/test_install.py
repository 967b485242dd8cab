"""The package as users get it: installed in a clean environment, and run outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pandas as pd
import pytest

import evaluation
import hydro_env

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = ("hydro_env", "policies", "evaluation")
CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
SCRIPT = """
import gymnasium, hydro_env, sys

assert hydro_env.__file__.startswith(sys.prefix)
print(*(hydro_env.load_case(name).name for name in hydro_env.case_names()))
gymnasium.make("hydro_env/Gatineau-v0")
"""
EXTRAS = ("rl", "offline", "cluster")
# Few, since everything compiles afresh. Between them they reach every method and dependency.
ON_OLD_VERSIONS = (
    "test_stored.py",
    "release/each_method.py",
    "hydro_env/envs/test_envs.py::test_both_checkers_pass_without_a_warning",
    "hydro_env/envs/test_envs.py::test_vector_equals_single",
    "hydro_env/records",
    "hydro_env/test_other_machines.py",
    "policies/learning/test_learning.py::test_an_agent_acts_as_stable_baselines3_would",
    "policies/learning/test_learning.py::test_episodes_become_a_minari_data_set",
    "policies/solvers/test_solvers.py",
    "evaluation/cli/test_cli.py::test_several_gauges_become_a_case",
    "evaluation/store/test_reruns.py::test_a_folder_in_use_is_refused_until_its_holder_dies",
    "evaluation/engine/test_workers.py::test_a_cluster_gives_the_same_results_though_it_loses_a_worker",
)
NEWEST = "3.14"
NEWEST_PYTHON = os.environ.get("HYDRO_ENV_NEWEST_PYTHON") or shutil.which(f"python{NEWEST}")
# The newest Python brings the newest NumPy and pandas, whose dates change most.
ON_NEW_VERSIONS = (
    "hydro_env/records",
    "hydro_env/case",
    "hydro_env/simulator/test_river_features.py::test_a_cap_charges_each_hm3_once_and_resets",
    "hydro_env/envs/test_envs.py::test_reset_sets_storages_date_and_inflows",
    "hydro_env/fitting/test_auto.py::test_a_failed_check_follows_the_model_into_the_report",
    "evaluation/engine/test_rollout.py",
    "evaluation/cli/test_replay.py",
)


def run(folder, *command, **variables):
    done = subprocess.run(
        command, cwd=folder, env=CLEAN | variables, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    run(source, sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".")
    (built,) = source.glob("dist/*.whl")
    return built


def git_url(source):
    author = ("-c", "user.name=hydro-env", "-c", "user.email=hydro-env@example.org")
    for words in (["init"], ["add", "."], [*author, "commit", "--message", "Test"]):
        run(source, "git", *words)
    return f"git+{source.as_uri()}"


@pytest.fixture
def source(tmp_path):
    unwanted = shutil.ignore_patterns(".venv", ".git", ".*_cache", "__pycache__", "runs", "dist")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)


@pytest.fixture
def python(tmp_path):
    venv.create(tmp_path / "venv", with_pip=True)
    return tmp_path / "venv/bin/python"


def run_tests(source, python, names, *options):
    """Run some tests on the installed packages."""
    for package in PACKAGES:
        shutil.rmtree(source / package)
    command = (python, "-m", "pytest", "-q", "--tb=short", "--durations=20", *options)
    # numba's versions differ in the code that they accept, which LLVM's optimiser has no part in.
    print(run(source, *command, *(f"tests/{name}" for name in names), NUMBA_OPT="0"))


def lowest_versions():
    """Every requirement of users, pinned to its lower bound. One without a bound is an error."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    optional = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    for requirement in project["dependencies"] + optional:
        bounded = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        assert bounded, f"{requirement} has no lower bound"
        yield f"{bounded[1]}=={bounded[2]}"


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="old releases lack wheels for this Python")
def test_the_wheel_works_on_the_lowest_declared_versions(source, python):
    (source / "lowest.txt").write_text("\n".join(lowest_versions()))
    wanted = (f"{wheel(source)}[{','.join(EXTRAS)}]", "pytest", "markdown-it-py", "openpyxl")
    pins = ("-c", "lowest.txt", "-c", "constraints-dev.txt")
    run(source, python, "-m", "pip", "install", "--no-compile", *wanted, *pins)
    # Old releases warn of each other's deprecations, which is no fault here.
    run_tests(source, python, ON_OLD_VERSIONS, "-o", "filterwarnings=")


@pytest.mark.skipif(not NEWEST_PYTHON, reason=f"needs python{NEWEST}, or HYDRO_ENV_NEWEST_PYTHON")
def test_the_wheel_works_on_the_newest_python_without_a_warning(source, tmp_path):
    assert run(source, NEWEST_PYTHON, "--version").startswith(f"Python {NEWEST}.")
    run(source, NEWEST_PYTHON, "-m", "venv", tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    wanted = (str(wheel(source)), "pytest", "openpyxl")
    run(source, python, "-m", "pip", "install", "--no-compile", *wanted)
    # Without its optimiser, numba cannot cache a kernel that calls another.
    run_tests(source, python, ON_NEW_VERSIONS, "-W", "ignore:Cannot cache compiled function")


def nowhere_to_write(environment):
    """Block the installed packages' caches, and return the variables of a blocked home folder.

    A file in a folder's place stops even root from writing there.
    """
    for package in PACKAGES:
        (installed,) = environment.glob(f"lib/*/site-packages/{package}")
        for module in installed.rglob("__init__.py"):
            module.with_name("__pycache__").touch()
    (home := environment / "home").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(home))
    return homes | {"NUMBA_CACHE_DIR": ""}


def test_a_clean_install_does_the_main_job_with_nowhere_to_cache(source, python, tmp_path):
    command = python.with_name("hydro-env")
    run(tmp_path, python, "-m", "pip", "install", "--no-compile", git_url(source))
    shutil.rmtree(source)
    blocked = nowhere_to_write(python.parents[1])

    assert run(tmp_path, python, "-c", SCRIPT, **blocked).split() == hydro_env.case_names()
    options = ("--cases", "ain", "--policies", "mpc,oracle,ppo", "--episodes", "6", "--out", "x")
    printed = run(tmp_path, command, "leaderboard", *options, **blocked)
    assert "needs Stable-Baselines3" in printed
    assert not list(tmp_path.rglob("*.nbi"))  # numba's cache
    expected = evaluation.compare("ain", ["mpc", "oracle"], 6, workers=1).summary["mean"]
    assert pd.read_csv(tmp_path / "x/run-1/summary.csv")["mean"].tolist() == pytest.approx(expected)
    assert "<img" in (tmp_path / "x/run-1/report.html").read_text("utf-8")
