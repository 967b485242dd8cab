"""Moved."""

from evaluation.report.text import print_table as print_table
