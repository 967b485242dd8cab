"""What users stored with a release still opens. The files in `stored` are never made again.

Each folder has a case, a policy of every method with the score that it earned, and an experiment
with its finished run. A new format adds a folder.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from rivers import play

import evaluation
import hydro_env
import policies

FOLDERS = sorted((Path(__file__).parent / "stored").iterdir())
SAVED = [file for folder in FOLDERS for file in sorted(folder.glob("*.npz"))]


@pytest.mark.parametrize("file", SAVED, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_saved_policy_earns_what_it_did(file):
    case = hydro_env.load_case(file.with_name("case.toml"))
    earned = json.loads(file.with_name("scores.json").read_text())[file.stem]
    assert play(case, policies.load(file, case))[0] == pytest.approx(earned, rel=1e-4)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_finished_run_is_read_and_not_run_again(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("evaluation.harness.Run.play", None)
    out = shutil.copytree(folder / "run", tmp_path / "run")
    result = evaluation.run_experiment(folder / "experiment.toml", out=out)
    stored = pd.read_csv(folder / "run/episodes.csv")
    assert result.episodes["score"].tolist() == pytest.approx(stored["score"].tolist())
