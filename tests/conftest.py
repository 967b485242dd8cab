from pathlib import Path

import pytest

from evaluation.cli import main
from policies.core.settings import registered

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--write-printed", action="store_true", help="see tests/test_docs.py")


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real records are not in ../shared/data")
    return DATA


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, check its status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


@pytest.fixture(autouse=True)
def only_built_in_methods():
    """What one test registers is gone for the next."""
    before = dict(registered)
    yield
    registered.clear()
    registered.update(before)
