"""Affine and lifted decision rules, after Gauvin, Delage and Gendreau 2015 and 2017."""

from policies.adr.policy import ADR

__all__ = ["ADR"]
