"""OLD NAME."""

from policies.model.big_m import falls_back, harden, limit_rows

__all__ = ["falls_back", "harden", "limit_rows"]
