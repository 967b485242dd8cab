"""Scoring policies on common inflows."""

from evaluation.assessment import Assessment, assess
from evaluation.comparison import Comparison
from evaluation.contract import ContractDesign, design_contract
from evaluation.experiment import Experiment, run_experiment
from evaluation.harness import compare
from evaluation.offline import export_minari

__all__ = [
    "Assessment",
    "Comparison",
    "ContractDesign",
    "Experiment",
    "assess",
    "compare",
    "design_contract",
    "export_minari",
    "run_experiment",
]
