"""Fitting a policy on several seeds. The scheduler sees each fit as a policy of its own."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from evaluation.engine.fitting import Fit
from evaluation.engine.rollout import Rollout
from evaluation.results.failures import Failure
from policies.core.base import Policy

_Value = TypeVar("_Value")
MOST_FITTING_SEEDS = 100


class Refits:
    """Every fit of a run, by its label. A policy's first fit is itself, under its own name.

    Attributes:
        labels: For each policy, those of its fits.
        notes: Which policies are not fitted again.
    """

    def __init__(self, named: dict[str, Policy], seed: int, fitting_seeds: int) -> None:
        if not (isinstance(fitting_seeds, int) and 1 <= fitting_seeds <= MOST_FITTING_SEEDS):
            raise ValueError(
                f"fitting_seeds must be from 1 to {MOST_FITTING_SEEDS}, not {fitting_seeds!r}"
            )
        self.fits = {name: Fit(policy, seed) for name, policy in named.items()}
        self.labels = {name: [name] for name in named}
        self.notes: list[str] = []
        for name, policy in named.items():
            if fitting_seeds == 1 or not policy.depends_on_seed:
                continue
            if policy.is_fitted:
                self.notes.append(f"{name} came fitted, so the luck of its fit is not counted.")
                continue
            for other in range(seed + 1, seed + fitting_seeds):
                if (label := f"{name}, seed {other}") in named:
                    raise ValueError(f"two policies are named {label!r}")
                self.fits[label] = Fit(copy.copy(policy), other)
                self.labels[name].append(label)
        self.owners = {label: name for name, own in self.labels.items() for label in own}

    def policies(self, names: list[str]) -> dict[str, Policy]:
        """Every fit of these policies."""
        return {label: self.fits[label].policy for name in names for label in self.labels[name]}

    def by_name(self, by_label: dict[str, _Value]) -> dict[str, _Value]:
        """What is said of any fit is said of its policy."""
        return {self.owners[label]: value for label, value in by_label.items()}

    def failures(self, of_fits: list[Failure]) -> list[Failure]:
        def of_policy(failure: Failure) -> Failure:
            if (name := self.owners[failure.policy]) == failure.policy:
                return failure
            cause = f"{failure.cause} (fitted with seed {self.fits[failure.policy].seed})"
            return failure._replace(policy=name, cause=cause)

        return [of_policy(failure) for failure in of_fits]

    def merged(self, rollouts: dict[str, Rollout]) -> dict[str, Rollout]:
        """One rollout for each policy, with the rows of every fit and the paths of the first."""
        found = {}
        for name, labels in self.labels.items():
            if not rollouts.keys() >= set(labels):
                continue
            found[name] = rollouts[name]
            if len(labels) > 1:
                rows = [rollouts[n].rows.assign(fitting_seed=self.fits[n].seed) for n in labels]
                seconds = sum(rollouts[label].seconds for label in labels)
                requests = np.concatenate([rollouts[label].requests for label in labels], axis=1)
                found[name] = replace(
                    rollouts[name], rows=pd.concat(rows), seconds=seconds, requests=requests
                )
        return found
