"""Methods from outside the package: registered by a call, or by an installed package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import Field
from rivers import one_lake, play

import evaluation
import policies
from policies.core import settings as method_settings

PLUGIN = Path(__file__).with_name("plugin")
EXPERIMENT = """
format = 1
cases = ["firm-energy"]
episodes = 3
[policies.steady]
method = "{}"
share = 0.25
"""


@policies.with_settings
class Steady(policies.Policy):
    share: float = Field(default=0.5, ge=0, le=1)
    fits = 0

    def prepare(self):
        Steady.fits += 1
        self.action = np.full(len(self.codec.controls), 2 * self.share - 1, np.float32)

    def act(self, observation):
        return self.action

    def to_arrays(self):
        return {"action": self.action}

    def from_arrays(self, arrays):
        self.action = arrays["action"]


@pytest.fixture(autouse=True)
def steady():
    policies.register("steady", Steady)


def test_it_is_made_saved_and_loaded_without_fitting_again(tmp_path):
    assert "steady" in policies.names()
    policy = policies.make("steady", share=0.25).fit(one_lake())
    policy.save(tmp_path / "steady.npz")
    fits, loaded = Steady.fits, policies.load(tmp_path / "steady.npz")
    assert (type(loaded), loaded.share, Steady.fits) == (Steady, 0.25, fits)
    assert play(one_lake(), loaded)[0] == play(one_lake(), policy)[0]
    with pytest.raises(ValueError, match="steady: share"):
        policies.make("steady", share=2)


def test_it_runs_in_experiments_in_the_command_and_on_workers(cli):
    expected = evaluation.compare("firm-energy", [Steady(share=0.25)], 3, workers=1).summary
    Path("x.toml").write_text(EXPERIMENT.format("steady"))
    result = evaluation.run_experiment("x.toml", workers=2)
    assert result.summary["mean"].tolist() == expected["mean"].tolist()
    options = ("--set", "steady.share=0.25", "--episodes", 3, "--workers", 1, "--out", "o")
    cli("compare", "firm-energy", "--policies", "steady", *options)
    assert pd.read_csv("o/summary.csv")["mean"][0] == pytest.approx(expected["mean"][0])


def test_loading_never_imports_the_name_in_a_file(tmp_path, monkeypatch):
    path = tmp_path / "steady.npz"
    Steady().fit(one_lake()).save(path)
    del method_settings.registered["steady"]
    with pytest.raises(ValueError, match="'steady' is not registered"):
        policies.load(path)

    (tmp_path / "bystander.py").write_text("raise AssertionError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    header = json.loads(np.load(path)["header"].tobytes())
    for name in ("bystander", "bystander:Steady", "bystander.Steady"):
        text = json.dumps(header | {"policy": name}).encode()
        np.savez(path, header=np.frombuffer(text, np.uint8))
        with pytest.raises(ValueError, match="is not registered"):
            policies.load(path)


class WithArguments(Steady):
    def __init__(self, gain):
        self.gain = gain


@pytest.mark.parametrize(
    ("name", "cls", "message"),
    [
        ("mpc", Steady, "is taken by policies.mpc.MPC"),
        ("a,b", Steady, "letters, digits"),
        ("other", dict, "subclass of policies.Policy"),
        ("other", policies.Policy, "lacks act"),
        ("other", WithArguments, "with_settings"),
    ],
)
def test_what_cannot_be_registered(name, cls, message):
    with pytest.raises(ValueError, match=message):
        policies.register(name, cls)


@pytest.mark.slow
def test_an_installed_package_registers_through_its_entry_point(tmp_path):
    source = shutil.copytree(PLUGIN, tmp_path / "source")
    install = ("-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index")
    subprocess.run([sys.executable, *install, "--target", tmp_path / "site", source], check=True)
    paths = os.pathsep.join([str(tmp_path / "site"), *sys.path])
    script = """
import evaluation, policies
policies.check_policy("half-open")
result = evaluation.compare("firm-energy", ["half-open", "random"], 4, workers=2)
assert not result.failures.size and result.summary["mean"].notna().all()
try:
    policies.make("broken")
except ValueError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "'broken' is installed as half_open:Missing" in done.stdout
