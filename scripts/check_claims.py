"""What `adr` and `chance` state about themselves, beside Monte Carlo in the simulator.

The river is a nearly full lake above a town, for six days. Its inflows start from a calm past, so
that every episode has the same first forecast, and one rule or schedule serves them all.
"""

import gymnasium
import numpy as np

import hydro_env
import policies

EPISODES, STEPS = 100_000, 6
LAWS = {
    "Gaussian": ("arma", {"mean_m3s": 100, "spread_m3s": 20, "ar": [0.6], "noise": 0.8}),
    "skewed": ("log-arma", {"log_mean": 4.4, "log_spread": 0.5, "ar": [0.6], "noise": 0.8}),
}


def river(kind, site):
    lake = {"capacity_hm3": 100, "initial_hm3": 90, "final_value_per_hm3": 0.2}
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-01-01", "step": "1 day", "steps": STEPS},
            "reservoirs": {"lake": lake | {"flood": {"volume_hm3": [1], "damage": [3]}}},
            "outlets": {"dam": {"from": "lake", "to": "town", "spillway_m3s": 400}},
            "reaches": {"town": {"limits": {"max_m3s": 130, "price_per_hm3": 4}}},
            "inflows": {
                "shares": {"river": {"lake": 0.9, "town": 0.1}},
                "model": {"kind": kind, "start": "mean", "sites": {"river": site}},
            },
        }
    )


def simulate(case, settings, inflows=None):
    """Each episode's inflows, damage and broken limits, for `settings(step, inflows so far)`."""
    envs = gymnasium.make_vec("hydro_env/River-v0", num_envs=EPISODES, case=case)
    envs.reset(seed=0, options={} if inflows is None else {"inflows_m3s": inflows})
    codec, seen, damage, broken = hydro_env.Codec(case), np.zeros((EPISODES, 0, 1)), 0, []
    for step in range(STEPS):
        info = envs.step(codec.to_action(settings(step, seen)))[-1]
        seen = np.hstack([seen, info["inflow_m3s"][:, None]])
        damage -= info["reward_flood"] + info["reward_limits"] + info["reward_shortage"]
        broken += [*(info["violation_hm3"] > 1e-5).T, *(abs(info["adjustment_hm3"]) > 1e-5).T]
    return seen, damage, np.array(broken)


def started(policy, case):
    policy.fit(case).reset()
    policy.act(gymnasium.make("hydro_env/River-v0", case=case).reset(seed=0)[0])
    return policy


def risk(damages, tail):
    return np.sort(damages)[-max(round(tail * len(damages)), 1) :].mean()


def check_guarantees(case, uncertainty):
    policy = started(policies.ADR(mode="fixed", uncertainty=uncertainty), case)
    rule = policy._rule
    flows = simulate(case, rule.settings)[0]
    inside = ((flows >= rule.lowest) & (flows <= rule.highest)).all((1, 2))
    if uncertainty == "residual":
        process = case.process()
        forecast = process.forecast(np.zeros(process.state_size), 0, STEPS)
        sizes = abs(np.linalg.solve(forecast.residual_form, (flows - forecast.mean)[..., 0].T))
        inside = (sizes.max(0) <= policy.width) & (sizes.sum(0) <= policy.width * STEPS**0.5)
    stated = "{gaussian:.4f}, and {any_law:.4f} for any law".format(**policy.guarantees)
    print(f"  guarantees, {uncertainty}: {stated}; simulated {inside.mean():.4f}")


def check_risk_bound(case, tail):
    policy = started(policies.ADR(mode="fixed", tail=tail), case)
    rule = policy._rule
    flows, damages, _ = simulate(case, rule.settings)
    in_the_set = simulate(case, rule.settings, np.clip(flows, rule.lowest, rule.highest))[1]
    simulated = f"{risk(in_the_set, tail):.4g} in the set, {risk(damages, tail):.4g} on all inflows"
    print(f"  risk_bound, tail {tail}: {policy.risk_bound:.4g}; simulated {simulated}")


def check_level(case, kind, level):
    policy = policies.Chance(kind=kind, level=level).fit(case)
    broken = simulate(case, lambda step, _: np.tile(policy.schedule[step], (EPISODES, 1)))[2]
    simulated = f"{1 - broken.any(0).mean():.4f}, and {1 - broken.mean(1).max():.4f} for each limit"
    print(f"  {kind} at {level}: {policy.outcome.probability:.4f}; simulated {simulated}")


if __name__ == "__main__":
    for name, law in LAWS.items():
        print(f"{name} inflows")
        case = river(*law)
        for uncertainty in ("static", "dynamic", "residual"):
            check_guarantees(case, uncertainty)
        for tail in (1, 0.1, 0):
            check_risk_bound(case, tail)
        for kind in ("joint", "individual"):
            check_level(case, kind, 0.8)
