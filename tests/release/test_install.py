"""The package as users get it: installed in a clean environment, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pandas as pd
import pytest

import evaluation
import hydro_env

ROOT = Path(__file__).parents[2]
CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
SCRIPT = """
import gymnasium, hydro_env, sys
assert hydro_env.__file__.startswith(sys.prefix)
print(*(hydro_env.load_case(name).name for name in hydro_env.case_names()))
env = gymnasium.make("hydro_env/Gatineau-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, env=CLEAN, text=True, capture_output=True)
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


@pytest.mark.parametrize("package", [wheel, git_url])
def test_a_clean_install_does_the_main_job(package, tmp_path):
    unwanted = shutil.ignore_patterns(".venv", ".git", ".*_cache", "__pycache__", "runs", "dist")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)
    venv.create(tmp_path / "venv", with_pip=True)
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/hydro-env"
    run(tmp_path, python, "-m", "pip", "install", "--no-compile", package(source))
    shutil.rmtree(source)

    assert run(tmp_path, python, "-c", SCRIPT).split() == hydro_env.case_names()
    options = ("--policies", "mpc,oracle", "--episodes", "6")
    run(tmp_path, command, "compare", "ain", *options, "--out", "x")
    expected = evaluation.compare("ain", ["mpc", "oracle"], 6, workers=1).summary["mean"]
    assert pd.read_csv(tmp_path / "x/summary.csv")["mean"].tolist() == pytest.approx(expected)
    assert "<img" in (tmp_path / "x/report.html").read_text("utf-8")

    options = ("--cases", "ain", "--policies", "random,ppo", "--episodes", "2")
    assert "needs Stable-Baselines3" in run(
        tmp_path, command, "leaderboard", *options, "--out", "y"
    )
