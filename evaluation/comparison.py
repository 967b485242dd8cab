"""The result of a comparison."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from evaluation import statistics
from evaluation.contenders import describe, is_foreign
from evaluation.folder import RunFolder, case_digest
from evaluation.rollout import Failure, Rollout
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.files import PathLike
from hydro_env.simulator.codec import Codec
from policies import Oracle, Policy
from policies.base import Clairvoyant

TABLES = ("summary", "episodes", "differences", "violations", "failures")


def run_settings(
    case: Case, named: dict[str, Policy], episodes: int, seed: int, cvar_tail: float
) -> dict[str, Any]:
    """What decides a comparison's results."""
    return {
        "command": "compare",
        "case": case.name,
        "case_sha256": case_digest(case),
        "policies": {name: describe(policy, seed) for name, policy in named.items()},
        "episodes": episodes,
        "seed": int(seed),
        "cvar_tail": cvar_tail,
    }


def _why_unranked(failures: Iterable[Failure]) -> dict[str, str]:
    found: dict[str, list[Failure]] = {}
    for failure in failures:
        found.setdefault(failure.policy, []).append(failure)
    return {
        name: f"{own[0].account}. It is not ranked"
        + ("." if pd.isna(own[0].seed) else f"; {len(own):,} of its episodes failed.")
        for name, own in found.items()
    }


@dataclass(repr=False)
class Comparison:
    """Policies scored on common inflows. docs/comparing.md defines every column.

    Attributes:
        summary: A row for each policy, best first.
        episodes: A row for each policy and episode. `env.reset(seed=row.seed)` replays it.
        differences: The paired difference of every two policies, with its interval.
        violations: How often, and how far, each policy breaks each limit.
        failures: For each failed episode, the policy, the seed and step that replay it, and why.
            Such a policy's summary has no figures.
        paths: For each policy, each array of `info` as (episodes, steps, entries), for up to the
            first 200 episodes.
        notes: What a reader of the results should know.
        left_out: By name, why a policy did not suit the case.
    """

    case: Case
    summary: pd.DataFrame
    episodes: pd.DataFrame
    differences: pd.DataFrame
    violations: pd.DataFrame
    failures: pd.DataFrame
    paths: dict[str, dict[str, Array]]
    settings: dict[str, Any]
    notes: list[str]
    yardsticks: list[str] = field(default_factory=list)  # the policies that knew the future
    left_out: dict[str, str] = field(default_factory=dict)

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
    ) -> "Comparison":
        counts = Counter(failure.policy for failure in failures)
        notes = notes + [f"{name} {why}" for name, why in _why_unranked(failures).items()]
        frames = {name: rollout.rows for name, rollout in rollouts.items()}
        every = episodes = pd.concat(frames, names=["policy", "episode"]).reset_index()
        named = {name: policy for name, policy in named.items() if name not in counts}
        if counts:
            episodes = every[every["policy"].isin(named)]
        steps, count, cvar_tail = codec.timeline.steps, settings["episodes"], settings["cvar_tail"]
        oracle = next((name for name, p in named.items() if isinstance(p, Oracle)), None)
        summary = statistics.summarise(episodes, steps, cvar_tail, oracle)
        bounds = [p.mean_bound for p in named.values() if p.mean_bound is not None]
        if bounds and case.inflows.source is None:
            for column, end in (("", "mean"), ("_low", "ci_high"), ("_high", "ci_low")):
                summary[f"gap_to_optimum{column}"] = min(bounds) - summary[end]
        fitting = {name: np.nan if is_foreign(p) else p.fit_seconds for name, p in named.items()}
        summary["fit_seconds"] = [fitting[name] for name in summary["policy"]]
        summary["decision_ms"] = [
            1e3 * rollouts[n].seconds / steps / count for n in summary["policy"]
        ]
        summary = summary.reindex(range(len(named) + len(counts)))
        summary["policy"] = [*summary["policy"][: len(named)], *counts]
        summary["failures"] = [counts[name] for name in summary["policy"]]
        paths = {
            name: {q: rollout.results[..., rows] for q, rows in codec.layout.blocks.items()}
            for name, rollout in rollouts.items()
            if name in named
        }
        return cls(
            case=case,
            summary=summary,
            episodes=every,
            differences=statistics.paired_differences(episodes),
            violations=statistics.violations(episodes, codec.names["violation_hm3"], steps),
            paths=paths,
            failures=pd.DataFrame(failures, columns=Failure._fields).astype(
                {"seed": "Int64", "step": "Int64"}
            ),
            settings=settings,
            notes=notes + [f"{name}: {note}" for name, p in named.items() for note in p.notes],
            yardsticks=[name for name, p in named.items() if isinstance(p, Clairvoyant)],
        )

    @property
    def inflows(self) -> str:
        """In words, what the policies were fitted on and scored on."""
        model, source = self.case.inflows.model, self.case.inflows.source
        known = f"the {model.kind} inflow model" + f" ({model.origin})" * bool(model.origin)
        count = self.settings["episodes"]
        if "year" in self.episodes:
            from hydro_env.fitting.replay import describe_years

            years = describe_years(set(self.episodes["year"]))
            return f"Scored on {count} recorded years: {years}. Policies know only {known}."
        if source:
            return (
                f"Scored on {count} episodes from the {source.kind} source; policies know {known}."
            )
        return f"Scored on {count} episodes sampled from {known}, none of them used in fitting."

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the tables, the case, the run's record and the report."""
        self._write(RunFolder(folder, self.settings, overwrite))

    def _write(self, folder: RunFolder) -> None:
        from evaluation.report.comparison import comparison_page

        tables = {name: getattr(self, name) for name in TABLES}
        seeds = self.episodes["seed"].agg(["min", "max"]).tolist()
        facts = {"episode_seeds": dict(zip(("first", "last"), seeds, strict=True))} | self._facts
        folder.write(tables, comparison_page(self._ranked).html(), facts, self.case)

    @property
    def _unranked(self) -> dict[str, str]:
        return _why_unranked(map(Failure._make, self.failures.itertuples(index=False)))

    @property
    def _facts(self) -> dict[str, Any]:
        """What the tables do not say. `reasons` has the policies without a score."""
        reasons = self.left_out | self._unranked
        return {"inflows": self.inflows, "notes": self.notes, "reasons": reasons}

    @property
    def _ranked(self) -> "Comparison":
        """The result without the policies that failed."""
        failed = set(self.failures["policy"])
        summary, episodes = (t[~t["policy"].isin(failed)] for t in (self.summary, self.episodes))
        return replace(self, summary=summary, episodes=episodes) if failed else self

    def __repr__(self) -> str:
        shown = ["policy", "mean", "ci_low", "ci_high", "cvar", "gap_to_oracle"]
        table = self.summary.filter(shown).to_string(index=False)
        failed = [f"{name} {why}" for name, why in self._unranked.items()]
        return "\n".join([f"{self.case.name}. {self.inflows}", table, *failed])
