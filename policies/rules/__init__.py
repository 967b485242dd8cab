"""The operating rule, which `sop` tunes and other methods start from."""

from policies.rules.operating_rule import OperatingRule

__all__ = ["OperatingRule"]
