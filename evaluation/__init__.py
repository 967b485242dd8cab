"""Scoring policies on common inflows."""

from evaluation.comparison import Comparison
from evaluation.contract import ContractDesign, design_contract
from evaluation.harness import compare

__all__ = ["Comparison", "ContractDesign", "compare", "design_contract"]
