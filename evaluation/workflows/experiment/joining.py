"""Joining the results of an experiment's comparisons into tidy tables."""

import pandas as pd

from evaluation.results.workflows import Experiment
from evaluation.workflows.experiment.design import Design, Heading
from evaluation.workflows.experiment.outcome import Outcome


def joined(design: Design, outcomes: list[tuple[Heading, Outcome]]) -> Experiment:
    """If no policy has a score on any case, the first failure is raised."""
    errors = [outcome.error for _, outcome in outcomes if outcome.error]
    if len(errors) == len(outcomes):
        raise errors[0]
    summaries, episodes = [], []
    for number, (heading, outcome) in enumerate(outcomes, 1):
        summaries.append(_labelled(_summary_with_reasons(outcome, heading), heading, number))
        if not outcome.error:
            episodes.append(_labelled(outcome.episodes, heading, number))
    keys = ["case", "policy", *design.sweep]
    result = Experiment(
        design.name,
        _stacked(summaries, keys),
        _stacked(episodes, keys),
        list(design.sweep),
        notes={},
        runs_read=[number for number, (_, outcome) in enumerate(outcomes, 1) if outcome.was_read],
    )
    # A case's inflows are those of its first comparison that has a score.
    for heading, outcome in sorted(outcomes, key=lambda pair: pair[1].error is not None):
        if not outcome.error or heading.case not in result.inflows:
            _add_notes(result, heading, outcome)
    return result


def _add_notes(result: Experiment, heading: Heading, outcome: Outcome) -> None:
    """Add a comparison's notes to those of its case, each once and under its kind."""
    case, inflows = heading.case, outcome.inflows
    if heading.changes:
        inflows += f" Changed: {', '.join(heading.changes)}."
    other_inflows = [] if result.inflows.setdefault(case, inflows) == inflows else [inflows]
    for by_case, new in (
        (result.notes, [inflows, *outcome.notes]),
        (result.cautions, outcome.cautions),
        (result.remarks, [*other_inflows, *outcome.remarks]),
    ):
        by_case[case] = list(dict.fromkeys([*by_case.get(case, []), *new]))


def _summary_with_reasons(outcome: Outcome, heading: Heading) -> pd.DataFrame:
    """With a row for each policy that did not run, and the `reason` for each without a score."""
    ran, reasons = outcome.summary["policy"].tolist(), heading.left_out | outcome.reasons
    absent = [name for name in heading.labels if name not in ran]
    summary = outcome.summary.set_index("policy").reindex(ran + absent).reset_index()
    return summary.assign(reason=[reasons.get(name) for name in summary["policy"]])


def _labelled(table: pd.DataFrame, heading: Heading, number: int) -> pd.DataFrame:
    """With the case, the policy, the swept values and the run in place of a policy's long name."""
    labels = pd.DataFrame.from_dict(heading.labels, orient="index").loc[table["policy"]]
    labels = labels.reset_index(drop=True).assign(run=number)
    return pd.concat([labels, table.drop(columns="policy")], axis=1)


def _stacked(tables: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    table = pd.concat(tables, ignore_index=True)
    return table.reindex(columns=[*keys, *(column for column in table if column not in keys)])
