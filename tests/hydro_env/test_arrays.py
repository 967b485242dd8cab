import os
import subprocess
import sys

import pytest

KERNELS = {
    "a constant": "from settings import DRY\n@compiled\ndef kernel(): return DRY",
    "a function": "from middle import dry\n@compiled\ndef kernel(): return dry()",
}
HEADER = "from hydro_env.arrays import compiled\n"


@pytest.mark.parametrize("source", KERNELS.values(), ids=KERNELS)
@pytest.mark.slow
def test_the_cache_notices_a_change_in_another_file(source, tmp_path):
    (tmp_path / "top.py").write_text(HEADER + source)
    (tmp_path / "middle.py").write_text(HEADER + KERNELS["a constant"].replace("kernel", "dry"))
    script = """
import importlib, pathlib, sys
for value in (1, 1, 22):
    pathlib.Path("settings.py").write_text(f"DRY = {value}")
    for name in ("top", "middle", "settings"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    kernel = importlib.import_module("top").kernel
    print(kernel(), sum(kernel.stats.cache_hits.values()))
"""
    run = [sys.executable, "-B", "-c", script]
    plain = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    printed = subprocess.check_output(run, cwd=tmp_path, text=True, env=plain)
    assert printed.split("\n")[:3] == ["1 0", "1 1", "22 0"]
