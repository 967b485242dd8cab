"""Moved."""

from evaluation.report.workflows import contract_page as contract_page
from evaluation.report.workflows import contract_ranking as contract_ranking
