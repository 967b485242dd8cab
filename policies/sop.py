"""The operating rule of `policies.rules`, tuned by simulation."""

from policies.core.settings import with_settings
from policies.rules import OperatingRule


@with_settings
class SOP(OperatingRule):
    """The standard operating policy and its refinements. It uses no forecast.

    Args:
        rule: "plain" releases a target while there is water. "hedged" cuts the target in a low
            lake. "curves" also draws the lake down to a seasonal rule curve and keeps a flood pool.
            By default it is "curves" with price thresholds where the price varies, and with the
            large lakes drawn down together where there is a grid.
        tune: Whether to tune the rule on sampled inflows. The next three are then only the start.
            Tuning keeps the untuned rule unless it surely beats it, and by default it must beat a
            constant release too.
        release: The target, as a multiple of the mean flow or of the contract's flow.
        hedging: The share of live storage below which the target is cut.
        rule_curves_hm3: By reservoir, as schedules, the storage above which it releases more than
            its target. The target still draws a lake below that: `RuleCurve` follows a curve.
        generations: The length of the tuning.
    """

    tune: bool = True
