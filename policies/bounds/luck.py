"""Moved to `policies.values.control_variate`."""

from policies.values.control_variate import ControlVariate as Luck

__all__ = ["Luck"]
