"""A folder is reused only for the same run, and no stale result passes for a new one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import evaluation
import hydro_env
import policies
from evaluation.report.experiment import markdown
from evaluation.report.page import Page
from evaluation.store.checkpoints import Checkpoints
from evaluation.store.identity import METHODS_VERSION, case_digest
from evaluation.studies import STUDIES
from policies.core import settings as method_settings

HERE = Path(__file__).parent
EXPERIMENT = ("experiment", "x.toml", "--out", "o", "--workers", 1)
TWO_CELLS = {
    "cases": ["valley.toml"],
    "episodes": 2,
    "policies": ["random"],
    "sweep": {"inflows.model.scale": [1, 2]},
}


@pytest.fixture(autouse=True)
def valley(cli, monkeypatch):
    """The files of `changed-agent` in the working folder; and no reports, which are slow."""
    shutil.copytree(HERE / "changed-agent", ".", dirs_exist_ok=True)
    blank = Page("", "")
    monkeypatch.setattr("evaluation.report.comparison.comparison_page", lambda _: blank)
    monkeypatch.setattr("evaluation.report.experiment.experiment_page", lambda _: blank)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def interrupted(monkeypatch):
    """Make a call that is stopped as by Ctrl-C, once so many parts have been stored."""

    def call(parts, function, *arguments, **options):
        keep, stored = Checkpoints.keep, []

        def keep_then_stop(*given):
            stored.append(keep(*given))
            if len(stored) == parts:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoints, "keep", keep_then_stop)
            function(*arguments, **options)

    return call


def compare(contenders, **options):
    return evaluation.compare("valley.toml", contenders, 3, **{"out": "o", "workers": 1} | options)


def experiment(design="x.toml", **options):
    return evaluation.run_experiment(design, out="o", workers=1, **options)


def first_mean():
    return round(pd.read_csv("o/summary.csv")["mean"][0])


def edit_record(folder, **changes):
    file = Path(folder, "run.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def spoil(part):
    """Give a stored part's first episode another score."""
    arrays = dict(np.load(part))
    column = json.loads(arrays["header"].tobytes())["columns"].index("score")
    arrays[f"arr_{column}"][0] = -1
    np.savez(part, **arrays)


AGENTS = {
    "on loading": Path(HERE, "changed-agent/wagent.py").read_text(),
    "in a neighbour": "from neighbour import WEIGHT\ndef act(seen):\n    return [WEIGHT]",
    "as it plays": "import pathlib\n"
    "def act(seen):\n    return [float(pathlib.Path('weights.txt').read_text())]",
}


@pytest.mark.parametrize("reads", AGENTS)
def test_an_agent_whose_weights_changed_is_refused_or_computed_afresh(cli, reads):
    Path("neighbour.py").write_text(AGENTS["on loading"])
    Path("wagent.py").write_text(AGENTS[reads])
    for _ in range(2):
        cli(*EXPERIMENT)
        assert first_mean() == 2_397_686
    Path("weights.txt").write_text("-0.9")
    cause = "mine acted otherwise" if reads == "as it plays" else "mine's file weights.txt"
    assert cause in cli(*EXPERIMENT, status=2) and first_mean() == 2_397_686
    cli(*EXPERIMENT, "--overwrite")
    assert first_mean() == 1_781_261 and not list(Path("o").rglob("unfinished"))


def test_an_interrupted_experiment_resumes_only_with_the_same_agent(interrupted):
    interrupted(8, experiment)
    Path("weights.txt").write_text("-0.20")  # the same number, so that no replay could tell
    with pytest.raises(ValueError, match=r"mine's file weights\.txt"):
        experiment()
    shutil.copy(HERE / "changed-agent/weights.txt", ".")
    result = experiment()
    assert "2 of mine's episodes come from an interrupted run" in result.remarks["valley.toml"][0]
    assert first_mean() == 2_397_686 and len(result.episodes) == 12


def test_an_interrupted_overwrite_resumes_without_reading_old_results(interrupted):
    experiment()
    Path("weights.txt").write_text("-0.9")
    interrupted(2, experiment, overwrite=True)
    assert first_mean() == 2_397_686
    assert experiment().summary["mean"].tolist() == pytest.approx([1_781_261] * 2, rel=1e-5)


def test_overwrite_takes_nothing_from_an_interrupted_run(interrupted):
    mine = {"mine": lambda _: [0.0]}
    interrupted(2, compare, mine)
    spoil("o/unfinished/0-1-1.npz")
    assert compare(mine, overwrite=True).episodes["score"].min() > 0


def test_code_that_changed_behind_its_name_is_refused(interrupted):
    def agent(rare):
        names = {}
        source = f"def guard(seen): return {rare} * (seen[0] > 9)\ndef act(s): return [guard(s)]"
        exec(source, names)
        return names["act"]

    interrupted(1, compare, agent(0.5))
    with pytest.raises(ValueError, match="change to act's code"):
        compare(agent(0.7))
    assert len(compare(agent(0.5)).episodes) == 3


def test_a_registered_method_is_replayed_before_its_results_are_reused(monkeypatch):
    class Steady(policies.Policy):
        level = -0.2

        def act(self, observation):
            return [self.level]

    monkeypatch.setitem(method_settings.registered, "steady", Steady)
    design = TWO_CELLS | {"policies": ["steady", "random"]}
    computed, read = (experiment(design).episodes["score"].tolist() for _ in range(2))
    assert read == computed
    Steady.level = -0.9
    with pytest.raises(ValueError, match="steady acted otherwise"):
        experiment(design)


def test_a_policy_fitted_otherwise_is_another_run():
    policy = policies.SOP(tune=False)
    for _ in range(2):  # the second time, it comes fitted
        compare(policy)
    policy.from_arrays({"parameters": policy.to_arrays()["parameters"] * 0.9})
    with pytest.raises(ValueError, match="change to sop's fit"):
        compare(policy)


def test_a_file_that_the_case_reads_is_part_of_the_run_and_a_remark_is_not():
    case = hydro_env.load_case("valley.toml")
    remarked = case.replace({"inflows.model.failed_checks": ["Floods are too rare."]})
    assert case_digest(remarked) == case_digest(case)
    design = TWO_CELLS | {"changes": {"market.price_per_mwh": {"file": "prices.csv"}}}
    days = pd.date_range("2001-04-01", periods=30, name="date")
    pd.DataFrame({"price": 50.0}, days).to_csv("prices.csv")
    experiment(design)
    pd.DataFrame({"price": 60.0}, days).to_csv("prices.csv")
    with pytest.raises(ValueError, match="another run, with other settings"):
        experiment(design)


@pytest.mark.parametrize(
    ("version", "spoiled", "why"),
    [(METHODS_VERSION, 0, "now acts otherwise"), (1, 1, "an earlier version")],
)
def test_a_built_in_policy_that_may_have_changed_is_computed_again(
    interrupted, version, spoiled, why
):
    def run(**options):
        return compare(policies.MPC(window=2, final_value="case"), **options)

    interrupted(2, run)
    edit_record("o/unfinished", methods_version=version)
    spoil(f"o/unfinished/0-{spoiled}-1.npz")
    result = run()
    assert result.episodes.equals(run(out=None).episodes)
    assert any("mpc's episodes were all computed again" in n and why in n for n in result.notes)


def test_older_results_are_read_with_a_caution_and_never_joined_with_new_ones():
    experiment(TWO_CELLS)
    for folder in ("o/run-1", "o/run-2"):
        edit_record(folder, methods_version=1)
    (caution,) = experiment(TWO_CELLS).cautions["valley.toml"]
    assert "stored results of an earlier version" in caution
    assert json.loads(Path("o/run.json").read_text())["methods_version"] == 1
    shutil.rmtree("o/run-2")
    result = experiment(TWO_CELLS)
    assert not result.cautions["valley.toml"] and "replace" in result.remarks["valley.toml"][0]
    assert json.loads(Path("o/run-1/run.json").read_text())["methods_version"] == METHODS_VERSION


def test_results_that_are_only_read_say_so_and_name_other_packages():
    design = {"cases": "valley.toml", "policies": "random", "episodes": 2}
    assert experiment(design).runs_read == []
    result = experiment(design)
    assert result.runs_read == [1] and not result.cautions["valley.toml"]
    edit_record("o/run-1", versions={"highspy": "1.2.3"})
    assert "stored results of highspy 1.2.3" in experiment(design).cautions["valley.toml"][0]
    assert experiment(design, overwrite=True).runs_read == []


def test_a_stored_gap_without_a_certificate_is_that_to_a_mean_bound():
    design = {"cases": "valley.toml", "policies": "random", "episodes": 2}
    experiment(design)
    file = "o/run-1/summary.csv"
    pd.read_csv(file).assign(gap_to_optimum=7.0).to_csv(file, index=False)
    summary = experiment(design).summary
    assert summary["gap_to_mean_bound"][0] == 7 and "gap_to_optimum" not in summary


def test_a_finished_experiment_takes_neither_fewer_nor_more_comparisons():
    experiment(TWO_CELLS)
    for scales in ([1], [1, 2, 3]):
        with pytest.raises(ValueError, match="another run, with other settings"):
            experiment(TWO_CELLS | {"sweep": {"inflows.model.scale": scales}})


def test_a_finished_comparison_is_safe_from_a_changed_agent_even_if_interrupted(cli):
    command = ("compare", "valley.toml", "--policies=wagent.py:act", "--episodes=2", "--out=o")
    Path("wagent.py").write_text(
        "import pathlib\ncalls = []\ndef act(seen):\n    calls.append(1)\n"
        "    if len(calls) > 40 and pathlib.Path('stop').exists(): raise KeyboardInterrupt\n"
        "    return [float(pathlib.Path('weights.txt').read_text())]"
    )
    cli(*command, "--workers=1")
    before = first_mean()
    Path("weights.txt").write_text("-0.9")
    Path("stop").touch()
    cli(*command, "--workers=1", status=130)
    Path("stop").unlink()
    assert "act acted otherwise" in cli(*command, "--workers=1", status=2)
    assert first_mean() == before and not Path("o/unfinished").exists()


def test_a_study_holds_its_folder(cli, monkeypatch):
    monkeypatch.setitem(STUDIES, "firm-energy", lambda _: compare("random", overwrite=True))
    assert "in use" in cli("reproduce", "firm-energy", "--out", "o", status=2)


def test_a_folder_in_use_is_refused_until_its_holder_dies():
    Path("o").mkdir()
    hold = "import filelock; (lock := filelock.FileLock('o/.lock')).acquire(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold], **pipes) as holder:
        holder.stdout.readline()
        for run in (
            lambda: compare("random", overwrite=True),
            lambda: experiment(TWO_CELLS),
            lambda: evaluation.assess("valley.toml", "random", ["sop"], out="o"),
            lambda: evaluation.design_contract("firm-energy", "random", out="o"),
        ):
            with pytest.raises(ValueError, match="in use by another run"):
                run()
        holder.kill()
    assert Path("o/.lock").exists()

    def rival(observation):
        compare("random", overwrite=True)

    result = compare([rival, "random"])
    assert "in use" in result.failures["cause"][0] and not Path("o/.lock").exists()


QUITTERS = """import sys, policies
def acting(seen): sys.exit(0)
class Fitting(policies.Policy):
    def prepare(self): sys.exit("no licence")
    def act(self, seen): return [0.0]
"""


def test_a_policy_that_exits_has_failed_and_the_others_finish(cli):
    Path("q.py").write_text(QUITTERS)
    command = ["compare", "valley.toml", "--episodes=2", "--workers=1", "--overwrite", "--out=o"]
    cli(*command, "--policies", "q.py:acting,q.py:Fitting,random", "--time-limit", 9, status=1)
    assert pd.read_csv("o/summary.csv")["mean"].notna().tolist() == [True, False, False]
    assert pd.read_csv("o/failures.csv")["cause"].str.contains("sys.exit").all()
    assert "sys.exit(0)" in cli(*command, "--policies", "q.py:acting", status=1)
    Path("script.py").write_text("raise SystemExit(0)")
    assert "while it was loaded" in cli(*command, "--policies", "script.py:agent", status=2)


def test_a_policy_that_exits_never_ends_a_plan_as_a_success(cli):
    Path("q.py").write_text(QUITTERS)
    days = pd.date_range("2001-01-01", "2001-04-09", name="date")
    pd.DataFrame({"flow_m3s": 50.0}, days).to_csv("gauge.csv")
    state = ("--date=2001-04-10", "--inflows=gauge.csv", "--storage=upper=100", "--flow=plant=30")
    printed = cli("plan", "valley.toml", "--policy=q.py:acting", *state, "--workers=1", status=1)
    assert "sys.exit(0)" in printed


def test_an_experiment_goes_on_after_a_case_on_which_every_policy_failed():
    Path("q.py").write_text(QUITTERS)
    result = experiment(
        {
            "cases": ["valley.toml", "firm-energy"],
            "episodes": 2,
            "policies": {"random": {}, "quits": {"file": "q.py:acting"}},
            "by_case": {"valley.toml": {"leave_out": {"random": "not here"}}},
        }
    )
    assert result.summary["mean"].notna().tolist() == [False, False, True, False]
    assert result.summary["failures"].sum() == 4 and markdown(result).count("sys.exit") == 2


def test_names_stay_text_in_markdown():
    names = [
        "a|b",
        "<img src=x>",
        "[x](http://h)",
        "*b* _i_ `c` ~~s~~",
        "1. \\| &amp;",
        "- www.a.b",
    ]
    design = {
        "cases": ["valley.toml"],
        "episodes": 2,
        "policies": {f"{name}{end}": {"method": "random"} for name in names for end in ("", "!")},
        "by_case": {"valley.toml": {"leave_out": {f"{name}!": "why\n# so" for name in names}}},
    }
    tokens = MarkdownIt("js-default", {"html": True}).parse(markdown(experiment(design)))
    pieces = [piece for token in tokens for piece in token.children or ()]
    assert {piece.type for piece in pieces} == {"text"}
    assert {*names, *(f"{name}!: why # so." for name in names)} <= {p.content for p in pieces}
