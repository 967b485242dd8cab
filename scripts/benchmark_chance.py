"""A rectangle's probability and gradient in 48 dimensions, against 97 calls of scipy's Genz code.

The vector is the storage error of two reservoirs with AR(1) inflows over 24 steps. Even at a loose
tolerance scipy reaches a standard error of 2e-4, so we take enough directions to match that.
Then the joint model is solved for two days and for a week.
"""

import numpy as np
from scipy.stats import multivariate_normal, norm
from timing import best_seconds, judge

import hydro_env
import policies

lags = np.subtract.outer(np.arange(24), np.arange(24))
factor = np.tri(24) @ np.tril(0.9 ** np.abs(lags))
covariance = np.kron(np.eye(2), factor @ factor.T)
upper = 2.1 * np.sqrt(np.diag(covariance))
lower, others = -1.1 * upper, ~np.eye(48, dtype=bool)


def ours(seed=0):
    """A new object each time; only the directions on the sphere are kept between calls."""
    found = policies.Gaussian(covariance, directions=2**17, seed=seed).probability(lower, upper)
    return found.value, np.r_[found.by_lower, found.by_upper]


error = np.std([ours(seed)[0] for seed in range(20)], ddof=1)


def genz(mean, matrix, low, high, seed):
    return multivariate_normal.cdf(high, mean, matrix, abseps=1e-2, lower_limit=low, rng=seed)


their_error = np.std([genz(np.zeros(48), covariance, lower, upper, s) for s in range(20)], ddof=1)


def paper(seed=0):
    gradient = []
    for sign, limits in ((-1, lower), (1, upper)):
        for i, (face, rest) in enumerate(zip(limits, others, strict=True)):
            slopes = covariance[i] / covariance[i, i]
            given = (covariance - np.outer(slopes, covariance[i]))[rest][:, rest]
            inside = genz(slopes[rest] * face, given, lower[rest], upper[rest], seed)
            gradient.append(sign * norm.pdf(face, 0, covariance[i, i] ** 0.5) * inside)
    return genz(np.zeros(48), covariance, lower, upper, seed), np.array(gradient)


(value, gradient), (theirs, their_gradient) = ours(), paper()
apart = np.linalg.norm(gradient - their_gradient) / np.linalg.norm(their_gradient)
print(f"value {value:.4f} (sd {error:.1e}), scipy {theirs:.4f} (sd {their_error:.1e})")
print(f"the gradients differ by {apart:.1%} of their length")
seconds = best_seconds({"ours": ours, "scipy": paper}, 1)
print(f"ours {1e3 * seconds['ours']:.1f} ms, scipy {seconds['scipy']:.1f} s")
judge("scipy's time over ours", seconds["scipy"] / seconds["ours"], 500)

ain = hydro_env.load_case("ain")
week = {
    "calendar.steps": 84,
    "market.price_per_mwh": np.resize(ain.market.price_per_mwh.values, 84),
}
for name, case in (("two days", ain), ("a week", ain.replace(week))):
    joint = policies.Chance(mode="fixed").fit(case)
    print(f"{name}: {joint.fit_seconds:.1f} s, {joint.outcome}")
