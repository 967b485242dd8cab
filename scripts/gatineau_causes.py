"""Experiments on why the Gatineau studies differ from their papers."""

import argparse
from unittest import mock

import policies
from evaluation.studies import flood_forecasts, freshets, risk_averse
from evaluation.studies.study import Request
from policies.model import ties

REQUEST = Request(quick=False, seed=0, workers=1)


def report(what, case, policy, episodes=None):
    found = freshets.score(REQUEST, case, {"policy": policy}, episodes).episodes
    lake = found["violation_hm3:baskatong.flood"].mean()
    town = found.filter(like="violation_hm3:maniwaki").sum(axis=1).mean()
    print(
        f"{what}: damage {found['damage'].mean():.3f}; Baskatong {lake:.1f} hm3, "
        f"Maniwaki {town:.2f} hm3; a limit is broken in {freshets.years_failed(found)} years",
        flush=True,
    )


def room_upstream_first():
    """The rule for ties, with the lakes weighed as on a river that puts no price on floods."""
    by_need = ties.lake_weights.__wrapped__

    def by_place(layout):
        with mock.patch.object(ties, "_flood_prone", lambda _: set()):
            return by_need(layout)

    return mock.patch.object(ties, "lake_weights", by_place)


def lead_of_sddp(case, flows):
    """The rolling rules with a narrower set, with room made upstream first, and with both."""
    logs = flood_forecasts.contenders(REQUEST, case, flows)["log-arma"][0]
    for width in (3, 1.5):
        report(f"width {width}", logs, policies.ADR(width=width, **freshets.ROLLING))
        with room_upstream_first():
            rules = policies.ADR(width=width, **freshets.ROLLING)
            report(f"room upstream first, width {width}", logs, rules)


def rolling_plans(case, flows):
    """Policies of `risk-averse`, with room made upstream first."""
    with room_upstream_first():
        fixed = risk_averse.fixed_rule(case, "affine", "cvar-0.5", REQUEST.seed)
        report("affine, room upstream first", case, fixed)
        for name in ("rolling", "mpc"):
            report(f"{name}, room upstream first", case, risk_averse.rolling_policies()[name])


def worst_case(case, flows):
    """The set's wettest month, known in advance. No rule's worst case can be below its damage."""
    rule = risk_averse.fixed_rule(case, "affine", "worst", REQUEST.seed)
    (site,), wettest = case.inflows.shares, rule.to_arrays()["highest"]
    model = {"kind": "outcomes", "sites": {site: wettest.tolist()}}
    known = case.replace(
        {"inflows": {"shares": case.to_dict()["inflows"]["shares"], "model": model}}
    )
    print(f"the affine rule's worst-case bound: {rule.risk_bound:.3f}")
    report(
        "the wettest month",
        known,
        policies.MPC(textbook=True, window=30, hard_limits=freshets.HARD_LIMITS),
        1,
    )


def wet_autumn(_, flows):
    """The autumns of 1964 to 1966 with wider sets. The last is the wettest on record."""
    case = freshets.flood_month(REQUEST, flows, flood_forecasts.AUTUMN, 0.98)
    logs = flood_forecasts.contenders(REQUEST, case, flows)["log-arma"][0]
    for width in (3, 4, 5):
        report(f"autumns, width {width}", logs, policies.ADR(width=width, **freshets.ROLLING), 3)


EXPERIMENTS = {
    "autumn": wet_autumn,
    "sddp": lead_of_sddp,
    "rolling": rolling_plans,
    "worst-case": worst_case,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--fill", type=float, default=0.65, help="how full the freshets start")
    given, record = parser.parse_args(), freshets.record(REQUEST)[0]
    month = freshets.flood_month(REQUEST, record, freshets.FRESHET, given.fill)
    for name in given.only:
        EXPERIMENTS[name](month, record)
