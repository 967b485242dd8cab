"""Moved."""

from evaluation.report.workflows import assessment_page as assessment_page
from evaluation.report.workflows import assessment_verdict
from evaluation.report.workflows import wide as wide

verdict = assessment_verdict
