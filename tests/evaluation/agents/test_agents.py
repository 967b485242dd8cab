import base64
import json
import os
import pickle
import runpy
import shutil
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3
from rivers import play, synthetic_record

import evaluation
import hydro_env
import policies
from evaluation.agents.files import load_agent
from evaluation.statistics.intervals import Sample, Scores

SCRIPTS = Path(__file__).parents[3] / "scripts"
SHORT = ("firm-energy", "--set", "calendar.steps=6")
DPS = ("--policy", "dps", "--set", "dps.generations=3", "--set", "dps.episodes=4")


def test_files_of_every_kind_are_compared(cli, without_pictures):
    assert "Wrote ours" in cli("train", *SHORT, *DPS, "--out", "ours")
    assert "already exists" in cli("train", *SHORT, *DPS, "--out", "ours", status=2)
    case, env = hydro_env.load_case("firm-energy", {"calendar.steps": 6}), "hydro_env/FirmEnergy-v0"
    agents = {kind: getattr(sb3, kind)("MlpPolicy", env) for kind in ("PPO", "A2C", "SAC", "DDPG")}
    for kind, agent in agents.items():
        agent.save(f"{kind}.zip")
    Path("levels.py").write_text("LOW = -0.3")
    Path("mine.py").write_text("from levels import LOW\ndef low(observation):\n    return [LOW]")
    listed = [
        "ours",
        *(f"{k}.zip" for k in agents),
        "mine.py:low",
        f"{SCRIPTS}/example_policy.py:Proportional",
    ]
    cli("compare", *SHORT, "--policies", ",".join(listed), "--episodes", 1, "--out", "x")
    scores = pd.read_csv("x/summary.csv", index_col="policy")["mean"]
    assert len(scores) == 7 and scores["low"] == pytest.approx(play(case, lambda _: [-0.3])[0])
    expected = play(case, lambda seen: agents["SAC"].predict(seen, deterministic=True)[0])[0]
    assert scores["SAC"] == pytest.approx(expected)


def test_files_that_cannot_be_scored_say_why(cli):
    Path("mine.py").write_text("def agent(observation): ...")
    Path("broken.py").write_text("import absent_module")
    envs = sb3.common.vec_env.VecNormalize(
        sb3.common.env_util.make_vec_env("hydro_env/FirmEnergy-v0")
    )
    sb3.A2C("MlpPolicy", envs).learn(5).save("scaled.zip")
    sb3.A2C("MlpPolicy", gym.make("hydro_env/Gatineau-v0")).save("other.zip")
    Path("cut.zip").write_bytes(Path("other.zip").read_bytes()[:999])
    for listed, message in {
        "mine.py": "mine.py:agent",
        "mine.py:agnt": "did you mean 'agent'",
        "broken.py:agent": "raised ModuleNotFoundError",
        "absent.py:agent": "absent.py: cannot be read",
        "scaled.zip": "VecNormalize",
        "other.zip": "observation_space has the shape",
        "cut.zip": "damaged or cut short",
    }.items():
        assert message in cli("compare", *SHORT, "--policies", listed, "--out", "x", status=2)


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_only_the_documented_endings_run_code(cli):
    sb3.A2C("MlpPolicy", "hydro_env/FirmEnergy-v0").save("plain.zip")
    trap = pickle.dumps(MakesFolder())
    with zipfile.ZipFile("plain.zip") as old, zipfile.ZipFile("agent.npz", "w") as new:
        extra = {"note": {":serialized:": base64.b64encode(trap).decode()}}
        new.writestr("data", json.dumps(json.loads(old.read("data")) | extra))
        for name in set(old.namelist()) - {"data"}:
            new.writestr(name, old.read(name))
    shutil.copy("agent.npz", "agent")
    Path("stats.npz").write_bytes(trap)
    for file, ending in {
        "agent.npz": ".zip",
        "agent": ".zip",
        "plain.zip:stats.npz": ".pkl",
    }.items():
        printed = cli("compare", *SHORT, "--policies", file, "--out", "x", status=2)
        assert f"the ending {ending}" in printed
        with pytest.raises(ValueError, match=f"the ending {ending}"):
            evaluation.run_experiment({"cases": "ain", "policies": {"mine": {"file": file}}})
        for command in (
            ("place", "ain", "--policies"),
            ("contract", *SHORT, "--policies"),
            ("assess", *SHORT, "--policy", "dps", "--baselines"),
            ("plan", *SHORT, "--date", "2001-01-01", "--inflows", "gauge.csv", "--policy"),
        ):
            assert f"the ending {ending}" in cli(*command, file, "--out", "x", status=2)
    with pytest.raises(ValueError, match=r"agent\.npz"):
        policies.load("agent.npz")
    assert not Path("ran").exists()
    load_agent(str(shutil.copy("agent.npz", "agent.zip")))
    assert Path("ran").exists()


def test_a_learner_is_assessed_over_seeds_stresses_and_real_years(cli):
    synthetic_record().to_csv("gauge.csv")
    options = (
        "--baselines",
        "random,sdp",
        "--episodes",
        5,
        "--workers",
        1,
        "--inflows",
        "gauge.csv",
    )
    case = (*SHORT, "--set", "calendar.step=1 month", "--set", "inflows.model.step=none")
    options += ("--model", "log-arma")
    assert "Over 3 training seeds, dps" in cli("assess", *case, *DPS, *options, "--out", "x")
    summary = pd.read_csv("x/summary.csv", index_col=["policy", "inflows"]).sort_index()
    assert set(summary.loc["dps"].index) == {"model", "record", "wet", "dry", "early", "late"}
    assert summary["mean"]["sdp"][["dry", "model", "wet"]].is_monotonic_increasing
    assert (summary.loc["dps", "worst_seed"] < summary.loc["dps", "best_seed"]).all()
    assert set(pd.read_csv("x/curves.csv")["policy"]) == {"dps", "random", "sdp"}
    assert Path("x/seed-2.npz").exists() and "<img" in Path("x/report.html").read_text("utf-8")


def test_the_interval_over_seeds_and_episodes_covers():
    random = np.random.default_rng(0)
    for luck in (0.03, 0.2, 1):
        draws = luck * random.normal(size=(1000, 3, 1)) + random.normal(size=(1000, 1, 50))
        draws = draws + 0.3 * random.normal(size=draws.shape)
        ends = pd.DataFrame(Scores(own, Sample.plain(50)).interval() for own in draws)
        assert 0.9 < ((ends["ci_low"] < 0) & (ends["ci_high"] > 0)).mean() < 0.98


@pytest.mark.parametrize(
    ("name", "word"), [("loop", "score"), ("policy", "mine"), ("agent", "sdp")]
)
@pytest.mark.slow
def test_the_examples_run(name, word, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["example", "100"])
    runpy.run_path(str(SCRIPTS / f"example_{name}.py"), run_name="__main__")
    assert word in capsys.readouterr().out


def holding(level):
    return lambda observation: [level]


def test_a_list_of_agents_counts_as_fitting_seeds(tmp_path, without_pictures):
    case, options = hydro_env.load_case("firm-energy", {"calendar.steps": 6}), {"workers": 1}
    agents = [holding(level) for level in (-0.5, -0.1, 0.0)]
    apart = evaluation.compare(case, dict(enumerate(agents)), 20, **options).summary
    joined = evaluation.compare(case, {"mine": agents}, 20, out=tmp_path / "a", **options)
    (row,) = joined.summary.itertuples()
    assert row.mean == pytest.approx(apart["mean"].mean())
    assert row.ci_high - row.ci_low > (apart["ci_high"] - apart["ci_low"]).max()
    assert joined.episodes["fitting_seed"].unique().tolist() == [0, 1, 2]
    assessed = evaluation.assess(
        case, {"mine": agents}, ["constant"], 20, stress=False, out=tmp_path / "b", **options
    ).summary.set_index("policy")
    assert assessed.loc["mine", "mean"] == pytest.approx(row.mean)
    assert assessed.loc["mine", "worst_seed"] == pytest.approx(apart["mean"].min())


def test_a_list_of_agents_is_placed_as_one_method():
    agents = [policies.Random().fit("firm-energy", seed) for seed in (5, 6, 7)]
    placed = evaluation.place("firm-energy", {"mine": agents}, workers=1).summary
    assert placed.set_index("policy").loc["mine (yours)", "fits"] == 3
    with pytest.raises(ValueError, match="a list of 3 or more"):
        evaluation.place("firm-energy", {"mine": agents[:2]})


@pytest.mark.parametrize(
    ("agents", "cause"),
    [([], "empty"), ([holding(0)] * 2, "one agent twice"), (["sop", "sdp"], "SDP and SOP")],
)
def test_a_list_that_is_no_set_of_fits_is_refused(agents, cause):
    with pytest.raises(ValueError, match=cause):
        evaluation.compare("firm-energy", {"mine": agents})
