"""The certified gap of the best of a few methods, and the time and memory that it takes.

    python scripts/benchmark_certificate.py [CASE ...] [--episodes 300] [--workers N] [--out DIR]

Without cases it takes a short `firm-energy`, so that `make bench` stays quick.
"""

import argparse
import resource
import time
from pathlib import Path

import evaluation
import hydro_env

SEED = 11  # no setting of the certificate was chosen on its episodes


def used() -> tuple[float, float]:
    """The CPU seconds so far, and the peak memory in GB of this process."""
    own = resource.getrusage(resource.RUSAGE_SELF)
    return own.ru_utime + own.ru_stime, own.ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--policies", default="sdp,gradient")
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--workers", type=int, default=1, help="CPU time counts only with 1")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    short = [hydro_env.load_case("firm-energy", {"calendar.steps": 12})]
    for case in map(hydro_env.load_case, given.cases or short):
        began, cpu = time.monotonic(), used()[0]
        result = evaluation.compare(
            case,
            given.policies.split(","),
            given.episodes,
            SEED,
            sampling="stratified",
            bound=True,
            workers=given.workers,
            out=given.out and given.out / case.name,
            progress=False,
        )
        print(f"{case.name}: {next(note for note in result.notes if 'certificate' in note)}")
        for row in result.summary.itertuples():
            gap, most = (
                100 * x / abs(row.mean) for x in (row.gap_to_optimum, row.gap_to_optimum_high)
            )
            print(f"  {row.policy}: {row.mean:.5g}, gap {gap:.3f}%, upper end {most:.3f}%")
        minutes = (time.monotonic() - began) / 60, (used()[0] - cpu) / 60
        print(
            f"  {minutes[0]:.1f} minutes, {minutes[1]:.1f} of CPU, {used()[1]:.2f} GB", flush=True
        )


if __name__ == "__main__":
    main()
