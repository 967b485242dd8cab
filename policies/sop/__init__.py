"""Operating rules: the standard operating policy, hedging, and seasonal rule curves."""

from policies.sop.policy import SOP

__all__ = ["SOP"]
