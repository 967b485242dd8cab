"""The manual's code runs: each page from top to bottom, in an empty folder.

Python blocks are executed. A TOML block that starts with `# name.toml` is saved under that name.
`bash` blocks hold `hydro-env` commands, which are run; `sh` blocks are too slow for that, and only
have their options checked.
"""

import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
import typer
from rivers import synthetic_record

import evaluation
import hydro_env
import policies
from evaluation.cli import app
from evaluation.report.standings import standings_markdown
from evaluation.workflows.leaderboard.board import SHIPPED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(block):
    lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]
    return [words[1:] for words in lines if words[:1] == ["hydro-env"]]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page, cli):
    text, names = page.read_text("utf-8"), {}
    if page.parent.name != "tutorials":  # which must run with nothing but the package
        synthetic_record().round(2).to_csv("gauge.csv")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", block)):
            Path(named[1]).write_text(block, "utf-8")
        for words in commands(block):
            if language == "bash":
                cli(*words)
            else:
                typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])


@pytest.mark.parametrize("name", hydro_env.case_names())
def test_a_cases_page_has_its_spaces(name):
    text = (ROOT / f"docs/cases/{name}.md").read_text("utf-8")
    env = gym.make(re.search(r'gym.make\("(.*?)"', text)[1])
    assert env.unwrapped.codec.case.name == name
    assert f"`Box(-1, 1, {env.action_space.shape})`" in text
    assert f"of shape `{env.observation_space.shape}`" in text


@pytest.mark.parametrize("name", hydro_env.case_names())
def test_the_leaderboards_page_has_the_stored_results(name):
    """If not, run `python scripts/draw_pictures.py leaderboard`."""
    stored = evaluation.Standings.stored(name, SHIPPED)
    page = (ROOT / "docs/leaderboard.md").read_text("utf-8")
    assert standings_markdown(name, stored.summary, stored.notes) in page


def test_the_pictures_are_small():
    assert max(picture.stat().st_size for picture in (ROOT / "docs/pictures").iterdir()) < 100_000


def test_the_api_page_has_every_public_name():
    words = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    public = {*hydro_env.__all__, *policies.__all__, *evaluation.__all__}
    assert not (public | set(typer.main.get_command(app).commands)) - words
