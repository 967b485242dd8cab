"""Default progressive hedging against the extensive form, on `quebec`'s tree of 1,019 nodes.

Each runs in a fresh process on one core, and is measured in CPU time and peak memory. `--large`
takes a tree of ten times the size instead.
"""

import resource
import sys
import time

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from timing import judge

import policies
from evaluation.studies.progressive_hedging import BRANCHES, SECTIONS, quebec_tree


def measured(branches, hedging, seed):
    case, tree = quebec_tree(seed, SECTIONS, branches)
    began = time.process_time()
    plan = policies.solve_tree(case, tree, hedging=hedging)
    seconds, peak_kb = (
        time.process_time() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    return len(tree), seconds, peak_kb / 1e6, plan.value, plan.bound, len(plan.history)


def against_the_extensive_form(branches, seed=0):
    found = []
    for hedging in (None, policies.Hedging(workers=1)):
        with ProcessPoolExecutor(1) as process:
            found.append(process.submit(measured, branches, hedging, seed).result())
    (nodes, seconds, gigabytes, optimum, *_), (_, ours, our_gigabytes, value, bound, count) = found
    print(
        f"{nodes:,} nodes\n  extensive form: {seconds:.0f} s, {gigabytes:.2f} GB\n"
        f"  hedging: {ours:.0f} s, {our_gigabytes:.2f} GB, {count} iterations, "
        f"{1 - value / optimum:.1e} from the optimum and {1 - value / bound:.1e} from its own bound"
    )
    is_close = 1 - value / optimum <= 1e-4
    judge(
        "  hedging's time to 1e-4 over the other's", ours / seconds if is_close else np.inf, most=3
    )
    judge("  hedging's memory over the other's", our_gigabytes / gigabytes, most=1)


if __name__ == "__main__":
    against_the_extensive_form((1, 4, 4, 12) if "--large" in sys.argv else BRANCHES)
