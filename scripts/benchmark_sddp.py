"""SDDP against Novomodelo 0.23 on the Brazilian system, in CPU time on one thread.

Both make 100 iterations on 12 stages, in turns, for each of three seeds. Ours is the whole of
`fit`, with its two simulations; the peer's is the whole of `run`, with none. Imports and compiling
are left out. The time to the same bound is that of a fresh fit, just long enough to reach the
peer's last bound. Ten times the stages show how our time and memory grow.

Novomodelo needs Python 3.12. If the one found or given lacks it, it is installed into --venv.

    python scripts/benchmark_sddp.py [--data FOLDER] [--python PATH] [--venv FOLDER]
"""

import argparse
import json
import resource
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from brazil import DATA, brazil
from joblib.externals.loky import ProcessPoolExecutor
from timing import judge

import policies

STAGES, ITERATIONS, SEEDS = 12, 100, range(3)
HERE = Path(__file__).parent


def succeeds(python, code):
    try:
        return not subprocess.run([python, "-c", code], capture_output=True, check=False).returncode
    except OSError:
        return False


def python_with_novomodelo(given, venv):
    """None if there is no Python 3.12."""
    usual = [shutil.which("python3.12"), *Path.home().glob(".pyenv/versions/3.12*/bin/python")]
    is_recent = "import sys; assert sys.version_info >= (3, 12)"
    python = next((p for p in ([given] if given else usual) if p and succeeds(p, is_recent)), None)
    if python is None and given:
        raise SystemExit(f"{given} is not Python 3.12 or later, which Novomodelo needs.")
    if python is None or succeeds(python, "import novomodelo, numpy, pyarrow"):
        return python
    own = venv / "bin" / "python"
    if not succeeds(own, "import novomodelo, numpy, pyarrow"):
        subprocess.run([python, "-m", "venv", venv], check=True)
        packages = "novomodelo-python==0.23.*", "numpy", "pyarrow"
        subprocess.run([own, "-m", "pip", "install", "--quiet", *packages], check=True)
    return own


def with_novomodelo(python, data, seed):
    command = [python, HERE / "novomodelo_brazil.py", data, *map(str, (STAGES, ITERATIONS, seed))]
    done = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return done["seconds"], done["bound"]


def with_ours(case, iterations, seed):
    """The CPU seconds, and the bound on the cost after each iteration."""
    began = time.process_time()
    policy = policies.SDDP(iterations=iterations, patience=iterations, simulations=2)
    bounds = -np.array(policy.fit(case, seed).training.bounds)
    return time.process_time() - began, bounds


def against_novomodelo(python, data):
    case, rows = brazil(data, STAGES), []
    for seed in SEEDS:
        theirs, their_bound = with_novomodelo(python, data, seed)
        ours, bounds = with_ours(case, ITERATIONS, seed)
        longer = bounds if bounds[-1] >= their_bound else with_ours(case, 10 * ITERATIONS, seed)[1]
        needed = int(np.searchsorted(longer, their_bound)) + 1
        to_their_bound = with_ours(case, needed, seed)[0] if needed <= len(longer) else np.inf
        print(
            f"seed {seed}: Novomodelo {theirs:.1f} s to {their_bound:,.0f}; ours {ours:.1f} s to "
            f"{bounds[-1]:,.0f}, and {to_their_bound:.1f} s ({needed} iterations) to Novomodelo's",
            flush=True,
        )
        rows.append((theirs, ours, to_their_bound, bounds[-1] / their_bound))
    theirs, ours, to_their_bound, shares = np.array(rows).T
    judge(
        f"Novomodelo's time over ours, for {ITERATIONS} iterations", theirs.sum() / ours.sum(), 10
    )
    judge("our bound in percent of Novomodelo's, at the worst seed", 100 * shares.min(), 99)
    judge("Novomodelo's time over ours, to the same bound", theirs.sum() / to_their_bound.sum(), 10)


def measured(data, stages):
    with_ours(brazil(data, 2), 2, 0)
    seconds, _ = with_ours(brazil(data, stages), ITERATIONS, 0)
    peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{stages} stages: {seconds:.1f} s, and {peak_kb / 1e6:.2f} GB for the whole process"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--python", help="a Python 3.12, if it is not python3.12 or in pyenv")
    parser.add_argument("--venv", type=Path, default=HERE.parent / ".venv" / "novomodelo")
    arguments = parser.parse_args()
    if not (arguments.data / "hydro.csv").exists():
        print(f"NOT MEASURED: the Brazilian data are not in {arguments.data}. Give --data.")
        return
    for stages in (STAGES, 10 * STAGES):
        with ProcessPoolExecutor(1) as process:
            print(process.submit(measured, arguments.data, stages).result(), flush=True)
    if python := python_with_novomodelo(arguments.python, arguments.venv):
        with_ours(brazil(arguments.data, 2), 2, 0)
        against_novomodelo(python, arguments.data)
    else:
        print("NOT MEASURED: Novomodelo needs Python 3.12, and none was found. Give --python.")


if __name__ == "__main__":
    main()
