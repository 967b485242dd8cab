"""TEMPORARY."""

from policies.values.tables.grid import kinks as kinks
