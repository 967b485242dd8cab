"""Moved."""

from evaluation.report.experiment import standings_markdown as standings_markdown
from evaluation.report.experiment import standings_page as standings_page
from evaluation.report.experiment import standings_table as standings_table
