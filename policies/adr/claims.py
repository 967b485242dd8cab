"""A solved rule as it acts, and what it states: how likely its set is, and a bound on its risk.

For n inflows and a set of width w, the set's probability is at least

    1 - n / w**2           by Markov's inequality, for a set that is centred on the forecast
    1 - 2 n Phi(-w)        by the union bound, for a box between the forecast's exact quantiles

Every other figure here comes from fresh paths of the inflow model, and is moved to the safe end of
its confidence interval. An inflow model is Gaussian in its scores and not in its flows, so a normal
formula would be wrong for any set that is drawn in flows. The sets are those of Gauvin, Delage and
Gendreau 2015 and 2017.
"""

import math
from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np
from scipy.special import betaincinv

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Future
from hydro_env.simulator.layout import FLOOD, LIMITS, SHORTAGE
from policies.adr.programme import Rules
from policies.adr.sets import Features, UncertaintySet
from policies.model.big_m import falls_back
from policies.model.builder import stage_model
from policies.rolling.window import Outlook

_DOUBT = 1e-3  # the chance that a sampled figure errs on the wrong side
_ROUNDING = 1e-6  # actions are float32, and may misplace this share of a lake in each step


@dataclass(frozen=True)
class Rule:
    """Settings as functions of the inflows seen so far."""

    features: Features
    controls: Array  # (steps, controls, features)
    lowest: Array  # the set's flows (steps, sites)
    highest: Array
    risk: float  # the programme's own figure
    falls_back: bool  # whether it breaks a hard limit

    @classmethod
    def of(cls, rules: Rules) -> "Rule":
        features, extremes = rules.lifting.features, rules.lifting.set.extremes
        return cls(features, rules["controls"], *extremes, rules.risk, falls_back(rules.mean))

    def settings(self, step: int, seen: Array) -> Array:
        """What to set in a step, for each path of inflows (paths, steps, sites) seen so far.

        Only overflow can depend on a step's unseen inflow. It comes about by itself, so the
        setting is the flow that the rule has either way.
        """
        known, used = min(seen.shape[1], len(self.lowest)), self.controls[step].any(0)
        features, controls = self.features.only(used), self.controls[step][:, used]
        is_unseen, either_way = features.steps >= known, []
        for rest in (self.lowest, self.highest):
            flows = np.repeat(rest[None], len(seen), axis=0)
            flows[:, :known] = seen[:, :known]
            values = features(flows.reshape(len(seen), rest.size))
            values[:, is_unseen] = np.clip(values[:, is_unseen], 0, 1)
            either_way.append(values @ controls.T)
        return np.minimum(*either_way)

    def is_outside(self, step: int, inflows: Array) -> bool:
        """Whether a step's inflows lie outside the range that the set allows them."""
        if step >= len(self.lowest):
            return False
        low, high = self.lowest[step, : len(inflows)], self.highest[step, : len(inflows)]
        rounding = 1e-6 * np.abs(inflows)
        return bool(((inflows < low - rounding) | (inflows > high + rounding)).any())

    def arrays(self) -> dict[str, Array]:
        own = {"controls": self.controls, "lowest": self.lowest, "highest": self.highest}
        own |= vars(self.features) | {"risk_bound": np.array(self.risk)}
        return own | ({"falls_back": np.array(True)} if self.falls_back else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Rule":
        features = Features(*(arrays[field.name] for field in fields(Features)))
        own = arrays["controls"], arrays["lowest"], arrays["highest"]
        return cls(features, *own, float(arrays["risk_bound"]), "falls_back" in arrays)


def by_markov(size: int, width: float) -> float:
    return max(1 - size / width**2, 0.0) if width else 0.0


def by_quantiles(size: int, width: float) -> float:
    return max(1 - 2 * size * NormalDist().cdf(-width), 0.0)


def by_chebyshev(box: UncertaintySet, paths: Array, floors: Array) -> float:
    """The least probability of any box, for flows with the paths' means and variances."""
    (lowest, highest), mean, variance = box.extremes, paths.mean(0), paths.var(0)
    room = np.minimum(highest - mean, np.where(lowest > floors, mean - lowest, np.inf))
    misses = np.where(room > 0, variance / np.maximum(room, 1e-100) ** 2, 1.0)
    is_certain = np.isclose(box.sampled_flows, mean).all(0) & np.isclose(paths, mean).all(0)
    return max(1 - float(misses[~is_certain].sum()), 0.0)


def are_inside(given: UncertaintySet, paths: Array) -> Array:
    """For the paths that a set was built with: which of them it did not have to cut."""
    return np.asarray(np.isclose(given.sampled_flows, paths).all((1, 2)))


def by_sampling(inside: Array) -> float:
    """Clopper and Pearson's lower confidence limit on a probability, from independent trials."""
    hits = int(inside.sum())
    return float(betaincinv(hits, len(inside) - hits + 1, _DOUBT)) if hits else 0.0


def checked_risk(
    codec: Codec, start: Outlook, rule: Rule, given: UncertaintySet, tail: float
) -> float:
    """The programme's bound on a fixed rule's risk, held against the simulator on the set.

    The programme takes its means from the samples that it was fitted to, and may pass water in ways
    that the simulator does not. Where the simulated mean or CVaR may be higher, its upper
    confidence limit is the bound. No sample can prove a worst case, so a beaten one is withheld.
    """
    paths = given.sampled_flows if given.sites else np.zeros((1, start.count, 0))
    if not tail and given.sites and np.isinf(given.budget):
        paths = np.concatenate([paths, given.extremes])  # the driest and the wettest corner
    damages = _damages(codec, start, rule, paths)
    largest = max(lake.capacity_hm3 for lake in codec.layout.lakes.values())
    rounding = _ROUNDING * largest * stage_model(codec, start.timeline).damage.max(1).sum()
    found = _most_risk(damages, tail) if tail else float(damages.max())
    if found <= rule.risk + rounding:
        return rule.risk
    return found if tail else math.inf


def _most_risk(damages: Array, tail: float) -> float:
    """An upper confidence limit on CVaR, which any threshold overestimates (see `risk`)."""
    threshold = np.quantile(damages, 1 - tail)
    terms = threshold + np.maximum(damages - threshold, 0) / tail
    error = terms.std() / math.sqrt(len(terms))
    return float(terms.mean() - NormalDist().inv_cdf(_DOUBT) * error)


def _damages(codec: Codec, start: Outlook, rule: Rule, paths: Array) -> Array:
    """A fixed rule's discounted damage on each of the paths (paths, steps, series)."""
    before_the_start = np.zeros((start.step, paths.shape[2]))
    future = Future(start.timeline, start.state, np.vstack([before_the_start, paths[0]]))
    episodes = Episodes.of(codec, future).select(np.zeros(len(paths), dtype=int))
    episodes.step, episodes.realisations[start.step + 1 :] = start.step, paths.transpose(1, 2, 0)

    def decide(now: Episodes) -> Array:
        settings = rule.settings(now.step - start.step, paths[:, : now.seen - start.step])
        return codec.requests(codec.to_action(settings), settings.shape)

    lost = [results[[FLOOD, SHORTAGE, LIMITS]].sum(0) for *_, results in episodes.run(decide)]
    return np.asarray(-(codec.case.discount ** np.arange(len(lost))) @ lost)
