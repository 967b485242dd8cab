"""A comparison as users get it: made from the episodes played, and able to save itself."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from evaluation.agents.contenders import is_foreign
from evaluation.engine.rollout import Rollout
from evaluation.results.certificate import GAPS, Certificate, gaps
from evaluation.results.comparison import ComparisonResult
from evaluation.results.failures import Failure, why_unranked
from evaluation.results.intervals import is_continuous
from evaluation.results.leaders import leading_group, tie_margin
from evaluation.results.matching import matched, untilted_notes
from evaluation.results.notes import cautions, left_out_notes, remarks_on_record, unranked_notes
from evaluation.results.tables import paired_differences, summarise, violations
from evaluation.statistics.designs import Design
from evaluation.statistics.estimates import Sample
from evaluation.store.folder import RunFolder
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.files import PathLike
from hydro_env.simulator.codec import Codec
from policies import Oracle, Policy
from policies.core.base import Clairvoyant

TABLES = ("summary", "episodes", "differences", "violations", "failures")
_LUCK = "An estimate of each episode's `luck`, whose mean is zero, narrows the intervals."


class Comparison(ComparisonResult):
    """Policies scored on common inflows. `ComparisonResult` describes the tables."""

    @classmethod
    def of(
        cls,
        codec: Codec,
        case: Case,
        named: dict[str, Policy],
        rollouts: dict[str, Rollout],
        settings: dict[str, Any],
        notes: list[str],
        failures: Sequence[Failure] = (),
        left_out: dict[str, str] | None = None,
        design: Design | None = None,
        certificate: Certificate | None = None,
    ) -> "Comparison":
        """Without a `design`, all played the same equally likely episodes."""
        failed = Counter(failure.policy for failure in failures)
        finished = {name: policy for name, policy in named.items() if name not in failed}
        yardsticks = [name for name, p in finished.items() if isinstance(p, Clairvoyant)]
        design = design or Design(0, [])
        frames = {name: design.weighted(rollout.rows) for name, rollout in rollouts.items()}
        controls = [name for name in finished if name not in yardsticks]
        frames |= matched({name: frames[name] for name in finished}, controls)
        notes = notes + untilted_notes({name: frames[name] for name in finished})
        if certificate:
            frames |= certificate.added_to({name: frames[name] for name in finished})
        every = pd.concat(frames, names=["policy", "episode"]).reset_index()
        if "fitting_seed" in every:
            every["fitting_seed"] = every["fitting_seed"].astype("Int64")
        ranked = every[every["policy"].isin(finished)] if failed else every
        count = every["episode"].nunique()
        # The years of a continuous run have their own lengths.
        lengths = ranked["steps"] if "steps" in ranked else pd.Series([codec.timeline.steps])
        steps = float(lengths.mean())

        summary = _summary(case, finished, ranked, steps, settings["cvar_tail"])
        if certificate:
            summary[list(GAPS)] = [
                gaps(frames[name], design.weighted) for name in summary["policy"]
            ]
            notes = [*notes, certificate.note]
        notes = notes + [_LUCK] * ("luck" in every)
        seconds = summary["policy"].map(lambda name: rollouts[name].seconds / len(frames[name]))
        summary["decision_ms"] = 1e3 * seconds / steps
        results = {name: rollouts[name].results for name in rollouts if name in finished}
        in_every_year = {name: own[:, : int(lengths.min())] for name, own in results.items()}
        contenders = [name for name in summary["policy"] if name not in yardsticks]
        best_score = summary["mean"][summary["policy"].isin(contenders)].max()
        margin = tie_margin(settings, best_score)
        summary["among_best"] = summary["policy"].isin(leading_group(frames, contenders, margin))
        warned = cautions(case, named, count)
        return cls(
            case=case,
            summary=_with_failed(summary, failed),
            episodes=every,
            differences=paired_differences(ranked),
            violations=violations(ranked, codec.names["violation_hm3"], steps),
            paths=_by_quantity(codec, in_every_year),
            whole_years=_by_quantity(codec, results) if is_continuous(ranked) else {},
            path_weights=_path_weights(design, frames, results),
            failures=pd.DataFrame(failures, columns=Failure._fields).astype(
                {"seed": "Int64", "step": "Int64"}
            ),
            settings=settings,
            left_out=left_out or {},
            cautions=warned,
            notes=[
                *warned,
                *left_out_notes(left_out or {}),
                *notes,
                *unranked_notes(why_unranked(failures)),
                *remarks_on_record(case, count),
                *(case.caveats or ()),
                *(f"{name}: {note}" for name, policy in finished.items() for note in policy.notes),
            ],
            yardsticks=yardsticks,
        )

    @property
    def verdict(self) -> str:
        """In words: who is best, by how much, how sure that is, and who ties."""
        from evaluation.report.verdict import verdict  # loads matplotlib

        return verdict(self.ranked)

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the tables, the case, the run's record and the report."""
        self.write_into(RunFolder(folder, self.settings, overwrite))

    def write_into(self, folder: RunFolder) -> None:
        from evaluation.report.comparison import comparison_page  # loads matplotlib

        tables = {name: getattr(self, name) for name in TABLES}
        seeds = self.episodes["seed"].agg(["min", "max"]).tolist()
        facts = {"episode_seeds": dict(zip(("first", "last"), seeds, strict=True))} | self.facts
        folder.write(tables, comparison_page(self.ranked).html(), facts, self.case)


def _path_weights(
    design: Design, frames: dict[str, pd.DataFrame], results: dict[str, Array]
) -> dict[str, Array]:
    weights = {name: Sample.of(frames[name]).weights for name in results}
    return {
        name: design.first_weights(own, len(results[name]))
        for name, own in weights.items()
        if np.ptp(own)
    }


def _summary(
    case: Case, named: dict[str, Policy], episodes: pd.DataFrame, steps: float, cvar_tail: float
) -> pd.DataFrame:
    oracle = next((name for name, policy in named.items() if isinstance(policy, Oracle)), None)
    summary = summarise(episodes, steps, cvar_tail, oracle)
    bounds = [policy.mean_bound for policy in named.values() if policy.mean_bound is not None]
    if bounds and case.inflows.source is None:  # a bound holds only on the model's own inflows
        summary["gap_to_optimum"] = min(bounds) - summary["mean"]
        summary["gap_to_optimum_low"] = min(bounds) - summary["ci_high"]
        summary["gap_to_optimum_high"] = min(bounds) - summary["ci_low"]
    fitting = {name: np.nan if is_foreign(p) else p.fit_seconds for name, p in named.items()}
    summary["fit_seconds"] = [fitting[name] for name in summary["policy"]]
    return summary


def _with_failed(summary: pd.DataFrame, failed: Counter[str]) -> pd.DataFrame:
    """A last row without figures for each policy that failed, and everyone's count of failures."""
    names = [*summary["policy"], *failed]
    longer = summary.reindex(range(len(names)))
    longer["among_best"] = longer["among_best"].eq(True)
    return longer.assign(policy=names, failures=[failed[name] for name in names])


def _by_quantity(codec: Codec, results: dict[str, Array]) -> dict[str, dict[str, Array]]:
    blocks = codec.layout.blocks
    return {
        name: {quantity: own[..., rows] for quantity, rows in blocks.items()}
        for name, own in results.items()
    }
