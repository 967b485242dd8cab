import subprocess
import sys

import numpy as np
import pytest

import hydro_env
from hydro_env import memory
from hydro_env.uncertainty import process as model_module

UNDER_A_CAP = """
import resource
import numpy as np
import hydro_env

models = [hydro_env.load_case(name).inflows.model for name in ("folsom-v0", "folsom-v1")]
processes = [model.process("2001-01-01", 36_500) for model in models]
for model in models:
    model.sample("2001-01-01", 3)  # compiles, which takes memory of its own
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for model, process in zip(models, processes):
    forecast = process.forecast(np.zeros(process.state_size), 0, 36_500)
    for call in (
        lambda: model.sample("2001-01-01", 36_500, 100_000),
        lambda: model.sample("2001-01-01", 36_500, 2_000),
        lambda: model.sample("2001-01-01", 1, 10**12),
        lambda: model.process("2001-01-01", 10**9),
        lambda: forecast.covariance,
        lambda: forecast.head(365).sample(10**7),
    ):
        try:
            call()
        except ValueError as error:
            print(error)
print(models[0].sample("2001-01-01", 365, 30_000).shape)  # too large without batches
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.slow
def test_requests_are_refused_before_they_exhaust_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    *refusals, shape = run.stdout.splitlines() or [run.stderr]
    assert shape == "(30000, 365, 1)", run.stderr
    assert len(refusals) == 12 and all("GB of memory" in line for line in refusals)
    assert refusals[0].startswith("100,000 paths of 36,500 steps would need 29.4 GB")


def test_a_container_s_limit_counts(tmp_path, monkeypatch):
    limit = tmp_path / "memory.max"
    monkeypatch.setattr(memory, "_CGROUP_FILES", (limit, tmp_path / "absent"))
    limit.write_text("max\n")
    memory.check_memory(10**7, "an array")
    limit.write_text("70000000\n")
    with pytest.raises(ValueError, match=r"an array would need 0\.1 GB"):
        memory.check_memory(10**7, "an array")


def test_batches_do_not_change_the_paths(monkeypatch):
    model = hydro_env.load_case("folsom-v0").inflows.model
    whole = model.sample("2001-01-01", 30, 25, seed=3)
    monkeypatch.setattr(model_module, "_NUMBERS_PER_BATCH", 3000)
    np.testing.assert_array_equal(model.sample("2001-01-01", 30, 25, seed=3), whole)
