"""Scoring policies on common inflows."""

from evaluation.comparison import Comparison
from evaluation.harness import compare

__all__ = ["Comparison", "compare"]
