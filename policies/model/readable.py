"""OLD NAME."""

from policies.model.foresight import cvxpy_model

__all__ = ["cvxpy_model"]
