"""What users stored with a release still opens. The files in `stored` are never made again.

Each folder has a case, and policies with the actions that they took and the scores that they
earned. `format-1` also has an experiment, a finished comparison and an interrupted one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import play

import evaluation
import hydro_env
import policies

STORED = Path(__file__).parent / "stored"
FIRST = STORED / "format-1"


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("*/*.npz")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_a_saved_policy_acts_as_it_did(file):
    case = hydro_env.load_case(file.with_name("case.toml"))
    earned, acted = (
        json.loads(file.with_name(name).read_text())[file.stem]
        for name in ("scores.json", "actions.json")
    )
    score, actions, _ = play(case, policies.load(file, case))
    assert score == pytest.approx(earned, rel=1e-4)
    np.testing.assert_allclose(actions, acted, atol=1e-3)


def scores_in(folder):
    return pytest.approx(pd.read_csv(folder / "episodes.csv")["score"].tolist())


def test_a_finished_experiment_is_read_and_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr("evaluation.workflows.compare.Run.play", None)
    out = shutil.copytree(FIRST / "run", tmp_path / "run")
    result = evaluation.run_experiment(FIRST / "experiment.toml", out=out)
    assert result.episodes["score"].tolist() == scores_in(FIRST / "run")


@pytest.mark.parametrize("folder", ["comparison", "interrupted"])
def test_a_comparison_goes_on_in_its_folder(folder, tmp_path, monkeypatch):
    if folder == "interrupted":  # it holds the fitted rule
        monkeypatch.setattr(policies.SOP, "prepare", None)
    out = shutil.copytree(FIRST / folder, tmp_path / "run")
    evaluation.compare(FIRST / "case.toml", ["sop", "mpc", "oracle"], 3, 1, out=out, workers=1)
    now, then = (pd.read_csv(place / "episodes.csv") for place in (out, FIRST / "comparison"))
    # The defaults of mpc and sop are stronger now, but a rule that was fitted stays.
    is_same = then["policy"].isin(["oracle", *["sop"] * (folder == "interrupted")])
    assert now["score"][is_same].tolist() == pytest.approx(then["score"][is_same].tolist())
    assert now["score"].notna().all() and len(now) == len(then)
    assert not (out / "unfinished").exists()


@pytest.mark.parametrize("name", ["mpc", "smpc", "tree", "adr", "sdp"])
def test_a_saved_policy_is_the_textbook_one(name):
    stored = policies.load(FIRST / f"{name}.npz")
    assert stored.textbook and not policies.make(name).textbook
