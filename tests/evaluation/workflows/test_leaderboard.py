import copy
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import evaluation
import hydro_env
import policies
from evaluation.results.certificate import GAPS
from evaluation.store.checkpoints import Checkpoints
from evaluation.store.identity import METHODS_VERSION
from evaluation.workflows import leaderboard
from evaluation.workflows.leaderboard import SHIPPED, read_board

pytestmark = pytest.mark.usefixtures("without_pictures")
CASE, COMMIT = "firm-energy", "abc1234" + 33 * "0"
SMALL = {"episodes": {CASE: 12}, "seed": 5, "fitting_seeds": 2, "bound": False}
STORE = ("leaderboard", "--store", "--cases", CASE, "--scores", "s", "--out", "o", "--workers", 1)


@pytest.fixture
def tables(monkeypatch):
    """A protocol that takes seconds. A test may change it."""
    small = leaderboard._tables()
    small["protocol"] |= SMALL
    small["policies"] = ["random", "sop"]
    small["by_case"] = {CASE: {"changes": {"sop.generations": 2}}}
    monkeypatch.setattr(leaderboard, "_tables", lambda: copy.deepcopy(small))
    monkeypatch.setattr("evaluation.cli.experiment.code_commit", lambda: COMMIT)
    monkeypatch.setattr("evaluation.engine.sampling._USUAL_POOL", 200)
    return small


def steady(_):
    return [-0.2]


def test_a_placed_agent_stands_where_one_comparison_of_all_would_put_it(cli, tables, monkeypatch):
    named = {"sop": policies.SOP(generations=2), "random": "random", "steady (yours)": steady}
    whole = evaluation.compare(
        CASE, named, 12, 5, sampling="stratified", fitting_seeds=2, workers=1
    )
    printed = cli(*STORE, "--policies", "random")
    assert "random to run" in printed and "Not stored yet: sop." in printed
    # From here on the stored episodes must be used, though others would now be chosen.
    monkeypatch.setattr("evaluation.engine.sampling._USUAL_POOL", 300)
    assert ": sop to run" in cli(*STORE)
    monkeypatch.setattr(policies.SOP, "prepare", None)
    printed = cli(*STORE)
    assert "nothing to run" in printed and "Not stored yet" not in printed
    assert "sop ran with generations=2" in Path("o/leaderboard.md").read_text()

    Path("mine.py").write_text("def steady(_):\n    return [-0.2]\n")
    printed = cli(
        "place", CASE, "--policies", "mine.py:steady", "--scores", "s", "--out", "p", "--workers", 1
    )
    placed, expected = pd.read_csv("p/standings.csv"), whole.summary
    columns = ["policy", "mean", "ci_low", "ci_high", "standing", "margin", "reliability"]
    pd.testing.assert_frame_equal(placed[columns], expected[columns], rtol=1e-5)
    lead = whole.differences.set_index(["policy", "other"]).loc[
        expected["policy"][0], "steady (yours)"
    ]
    own = placed.set_index("policy").loc["steady (yours)"]
    assert own[["behind", "behind_low", "behind_high"]].tolist() == pytest.approx(
        lead[:3].tolist(), abs=1e-4
    )
    assert f"steady (yours) is number {own['rank']} of 3" in printed and "abc1234" in printed
    assert "steady (yours)" in Path("p/standings.html").read_text("utf-8")
    assert set(read_board(CASE, "s").methods) == {"random", "sop"}


@pytest.mark.slow
def test_the_certificate_is_stored_and_is_the_same_for_a_placed_policy(cli, tables, monkeypatch):
    hydro_env.load_case(CASE, {"calendar.steps": 4}).save(f"short/{CASE}.toml")
    monkeypatch.setattr("hydro_env.case.loading.BUILT_IN", Path("short").absolute())
    tables["protocol"]["bound"] = True
    assert "gap to the certificate" in cli(*STORE)
    again = policies.SOP(generations=2)
    placed = evaluation.place(CASE, {"again": again}, bound=True, scores="s", workers=1).summary
    gaps = placed.set_index("policy")[list(GAPS)]
    assert gaps.loc["again (yours)"].tolist() == pytest.approx(gaps.loc["sop"].tolist())
    assert 0 < gaps.loc["sop", "gap_to_optimum"] < gaps.loc["random", "gap_to_optimum"]


def test_an_interrupted_part_stores_nothing_and_then_resumes(cli, tables, monkeypatch):
    monkeypatch.setattr("evaluation.store.checkpoints._WORTH_SAVING_SECONDS", 0)
    keep = Checkpoints.keep

    def keep_then_stop(*given):
        keep(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "keep", keep_then_stop)
        assert "the same command resumes" in cli(*STORE, status=130)
    assert read_board(CASE, "s") is None
    monkeypatch.setattr("evaluation.engine.job._attempt", None)  # every fit was kept
    cli(*STORE)
    assert len(read_board(CASE, "s").methods["sop"].scores) == 2


def test_a_method_that_fails_is_not_stored(cli, tables, monkeypatch):
    monkeypatch.setattr(policies.Oracle, "foresee", lambda *_: 1 / 0)
    cli(*STORE, "--policies", "random,oracle", status=1)
    board = read_board(CASE, "s")
    assert set(board.methods) == {"random"} and not board.left_out


def test_results_that_are_absent_outdated_or_damaged_are_refused(cli, tables):
    def refusal(case=CASE):
        with pytest.raises(ValueError) as error:
            evaluation.place(case, steady, scores="s", workers=1)
        return str(error.value)

    assert "takes no --episodes" in cli(*STORE, "--episodes", 20, status=2)
    assert "not a folder" in refusal()
    cli(*STORE, "--policies", "random")
    assert "no results are stored for ain, only for firm-energy" in refusal("ain")
    assert "only built-in cases" in refusal("mine.toml")
    file, board = Path(f"s/{CASE}.toml"), read_board(CASE, "s")
    text = file.read_text()
    for old, new, message in [
        (board.case_sha256, "0", "has changed since"),
        (str(board.check_scores[0]), "1.5", "now give other scores"),
        (f"{board.methods['random'].scores[0][0]},", "", "random.scores does not match"),
        ("format = 1", "format = 2", "format"),
    ]:
        file.write_text(text.replace(old, new))
        assert message in refusal()

    file.write_text(text.replace(f"methods_version = {METHODS_VERSION}", "methods_version = 1"))
    assert "another version" in str(evaluation.Standings.stored(CASE, "s"))
    tables["protocol"]["seed"] = 6
    assert "their protocol was 12 stratified episodes of seed 5" in cli(*STORE, status=2)
    cli(*STORE, "--policies", "sop", "--overwrite")
    assert set(read_board(CASE, "s").methods) == {"sop"}


def test_the_commit_is_that_of_the_code_and_must_be_clean(tmp_path):
    def commit(file):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text("1")
        git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], ["commit", "-m", file], ["rev-parse", "HEAD"]):
            printed = subprocess.run([*git, *words], check=True, capture_output=True, text=True)
        return printed.stdout.strip()

    with pytest.raises(ValueError, match="needs git and a checkout"):
        leaderboard.code_commit(tmp_path)
    of_code = commit("policies/a.py")
    commit("evaluation/workflows/scores/ain.toml")
    assert leaderboard.code_commit(tmp_path) == of_code
    (tmp_path / "policies/a.py").write_text("2")
    with pytest.raises(ValueError, match=r"policies/a\.py differs"):
        leaderboard.code_commit(tmp_path)


@pytest.mark.parametrize("case", hydro_env.case.newest_case_names())
def test_what_is_shipped_follows_todays_protocol_and_case(case):
    stated = leaderboard.protocol_of(case)
    assert (stated.sampling, stated.fitting_seeds, stated.bound) == ("stratified", 3, True)
    if board := read_board(case, SHIPPED):
        assert board.protocol == stated and not board.why_outdated(hydro_env.load_case(case))


@pytest.mark.parametrize(
    ("margin", "words"), [(0.1, "is behind by more"), (2, "is undecided"), (9, "is leading too")]
)
def test_a_placed_agent_is_told_its_standing(margin, words):
    board = read_board("gatineau", SHIPPED)
    board = board.with_entries({"mine": board.methods["sac"]}, {})
    assert words in evaluation.Standings.of(board, ["mine"], margin).verdict


def test_a_method_far_behind_does_not_set_the_margin():
    board = read_board("gatineau", SHIPPED)
    leader, poor = board.methods["tree"].with_keys(margin=None), board.methods["constant"]
    board = board.with_keys(methods={"tree": leader, "constant": poor})
    summary = evaluation.Standings.of(board).summary
    assert summary["margin"][0] == pytest.approx(0.005 * summary["mean"][0])


def test_on_gatineau_the_near_method_leads_and_the_far_ones_are_behind():
    standing = evaluation.Standings.stored("gatineau", SHIPPED).summary.set_index("policy").standing
    assert standing[["sdp", "sop", "sac"]].tolist() == ["leading", "behind", "behind"]
