"""What import-linter does not check: crowded folders, circles of files, the tests' folders."""

import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]
PACKAGES = ("hydro_env", "policies", "evaluation")


def test_no_folder_has_over_fifteen_files():
    folders = Counter(path.parent for name in PACKAGES for path in (ROOT / name).rglob("*.py"))
    assert {folder.name for folder, files in folders.items() if files > 15} == set()


def test_no_method_is_made_by_name_inside_the_policies():
    """What several methods need lies below them, and is imported."""
    sources = (ROOT / "policies").rglob("*.py")
    assert not [
        path for path in sources if re.search(r'(?<![.\w])make\("', path.read_text("utf-8"))
    ]


def test_no_file_imports_itself_through_others():
    """Imports inside functions, and those for type checking, count too."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_the_tests_folders_mirror_the_sources():
    tests = [path for name in PACKAGES for path in (ROOT / "tests" / name).rglob("test_*.py")]
    assert tests and all(
        (ROOT / path.parent.relative_to(ROOT / "tests")).is_dir() for path in tests
    )
