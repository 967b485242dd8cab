"""OLD NAME."""

from policies.model.head import largest_flows

__all__ = ["largest_flows"]
